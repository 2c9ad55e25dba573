"""What is kept of a chain as it runs. The fields are summarised, so memory stays flat."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unbleed.compiled import run_bands
from unbleed.custom_steps.kernels.sources import chunks, update_running_mean
from unbleed.custom_steps.label_fields import frozen
from unbleed.models.lattice import agreement
from unbleed.models.parameter import Point
from unbleed.models.pointwise import PixelSample
from unbleed.models.problem import Problem

LOO_PIXELS = 4000
_LOO_DRAWS = 100  # for each chain; at most twice as many are held
_CHUNKS_A_THREAD = 500

type Series = dict[str, list[Any]]


def loo_stride(draws: int) -> int:
    """Draws between two log-likelihoods: a power of two, so that a longer run keeps a subset."""
    return 1 << max((draws // _LOO_DRAWS).bit_length() - 1, 0)


@dataclass
class RunningMean:
    """The mean of the sources' draws, and their summed squares about it."""

    mean: np.ndarray
    squares: np.ndarray
    count: int = 0

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "RunningMean":
        return cls(np.zeros(shape, np.float32), np.zeros(shape, np.float32))

    def add(self, draw: np.ndarray) -> None:
        self.count += 1
        arrays = (frozen(draw, np.float32), self.count, self.mean, self.squares)
        run_bands(update_running_mean, chunks(draw.size), *arrays, grain=_CHUNKS_A_THREAD)

    def absorb(self, other: "RunningMean") -> None:
        if not other.count:
            return
        if not self.count:
            self.mean, self.squares, self.count = other.mean, other.squares, other.count
            return
        share = other.count / (self.count + other.count)
        for plane in np.ndindex(self.mean.shape[:2]):
            gap = other.mean[plane] - self.mean[plane]
            self.squares[plane] += other.squares[plane] + gap**2 * (self.count * share)
            self.mean[plane] += gap * share
        self.count += other.count


@dataclass
class Chain:
    """A chain's draws so far, by group of the trace, and the point from which it goes on."""

    point: dict[str, np.ndarray]
    label_count: np.ndarray  # (panel, source, label, y, x)
    drawn: int = 0
    series: dict[str, Series] = field(default_factory=dict)
    log_likelihood: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def starting_at(cls, problem: Problem, point: Point) -> "Chain":
        spec = problem.spec
        shape = (len(problem.panels), spec.sources, max(spec.class_counts), *problem.data.shape)
        return cls(dict(point), np.zeros(shape, np.uint8))

    def append(self, group: str, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            self.series.setdefault(group, {}).setdefault(name, []).append(value)


class Recorder:
    """Adds draws to a `chain` that will reach `draws` in all."""

    def __init__(self, problem: Problem, chain: Chain, probes: np.ndarray, draws: int) -> None:
        self.problem, self.chain, self.probes = problem, chain, probes
        self.stride = loo_stride(draws)
        self.pixels = PixelSample(problem, problem.data.pick_pixels(LOO_PIXELS))
        self.sources = RunningMean.empty((problem.spec.sources, *problem.data.planes.shape[1:]))
        wide = np.promote_types(chain.label_count.dtype, np.min_scalar_type(draws))
        chain.label_count = chain.label_count.astype(wide)
        self.classes = np.arange(chain.label_count.shape[2], dtype=np.int8)[:, None, None]

    def record(self, point: Point, stats: Mapping[str, Any]) -> None:
        problem, chain = self.problem, self.chain
        labels = point["labels"].reshape(len(problem.panels), -1, *problem.data.shape)
        member = labels[:, :, None] == self.classes
        chain.label_count += member.view(np.uint8)
        counts = [np.count_nonzero(one) for one in member.reshape(-1, *problem.data.shape)]
        share = np.reshape(counts, member.shape[:3]).mean(0) / labels[0, 0].size
        sources = point["sources"].reshape(*point["sources"].shape[:2], -1)
        summaries = {
            "class_share": share,
            "potts_energy": -agreement(labels, problem.spec.neighbours).mean(0),
            "probe_source": sources[..., self.probes].mean(1),
        }
        chain.append("posterior", problem.traced(point))
        chain.append("sample_stats", stats)
        chain.append("field_draws", summaries)
        if chain.drawn % self.stride == 0:
            likelihood = self.pixels.log_likelihood(point)
            chain.log_likelihood[chain.drawn] = likelihood.astype(np.float32)
        self.sources.add(point["sources"])
        chain.drawn += 1
        # Only smooth sources depend on their last draw.
        chain.point = {k: v for k, v in point.items() if problem.smooth or k != "sources"}
