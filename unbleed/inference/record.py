"""What is kept of a chain as it runs. The fields are summarised, so memory stays flat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.sources import chunks, update_running_mean
from unbleed.custom_steps.label_fields import frozen
from unbleed.inference.thinning import Thinning
from unbleed.models.family import Point, Sampled, Values
from unbleed.threads import run_bands

_LOO_DRAWS = 100  # for each chain; at most twice as many are held
_CHUNKS_A_THREAD = 500
_VALUES_AT_ONCE = 1 << 22
# PyMC's timings would make two runs of one seed differ.
_UNKEPT_STATS = ("perf_counter_diff", "perf_counter_start", "process_time_diff", "warning")
_OVER_STEPS: dict[str, Any] = {"diverging": any, "reached_max_treedepth": any, "divergences": sum}

type Series = dict[str, list[Any]]


def loo_stride(draws: int) -> int:
    """Draws between two log-likelihoods: a power of two, so that a longer run keeps a subset."""
    return 1 << max((draws // _LOO_DRAWS).bit_length() - 1, 0)


def merged_stats(by_step: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A name that several steps report is numbered for each, from 0. The plain name then says
    whether any of them diverged, or else is the last step's."""
    found: dict[str, list[Any]] = {}
    for stats in by_step:
        for name, value in stats.items():
            if name not in _UNKEPT_STATS and not np.ndim(value):
                found.setdefault(name, []).append(value)
    merged = {}
    for name, values in found.items():
        merged[name] = _OVER_STEPS[name](values) if name in _OVER_STEPS else values[-1]
        if len(values) > 1:
            merged |= {f"{name}_{number}": value for number, value in enumerate(values)}
    return merged


@dataclass
class RunningMean:
    """The mean of a field's draws, and their summed squares about it."""

    mean: np.ndarray
    squares: np.ndarray
    count: int = 0

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> Self:
        return cls(np.zeros(shape, np.float32), np.zeros(shape, np.float32))

    def add(self, draw: np.ndarray, times: int = 1) -> None:
        self.count += times
        arrays = (
            frozen(draw, np.float32).ravel(),
            (times, self.count),
            self.mean.ravel(),
            self.squares.ravel(),
        )
        run_bands(update_running_mean, chunks(draw.size), *arrays, grain_size=_CHUNKS_A_THREAD)

    def absorb(self, other: Self) -> None:
        share = other.count / (self.count + other.count)
        mean, squares = self.mean.ravel(), self.squares.ravel()
        for start in range(0, mean.size, _VALUES_AT_ONCE):
            part = slice(start, start + _VALUES_AT_ONCE)
            gap = other.mean.ravel()[part] - mean[part]
            squares[part] += other.squares.ravel()[part] + gap**2 * (self.count * share)
            mean[part] += gap * share
        self.count += other.count


type Means = dict[str, RunningMean]


def absorb(means: Means, others: Means) -> None:
    """Add `others` to `means`, which takes their arrays over."""
    while others:
        name, other = others.popitem()
        if means.setdefault(name, other) is not other:
            means[name].absorb(other)


@dataclass
class Chain:
    """A chain's draws so far, by group of the trace, and the point from which it goes on."""

    point: Point
    label_count: np.ndarray  # (panel, source, label, *sites)
    drawn: int = 0
    series: dict[str, Series] = field(default_factory=dict)
    log_likelihood: dict[int, np.ndarray] = field(default_factory=dict)
    thinned: dict[str, dict[int, Values]] = field(default_factory=dict)  # by group and draw

    @classmethod
    def starting_at(cls, family: Sampled, point: Point) -> Self:
        panels, sources, *lattice = family.read(family.completed(point)).labels.shape
        return cls(point, np.zeros((panels, sources, max(family.classes), *lattice), np.uint8))

    def append(self, group: str, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            series = self.series.setdefault(group, {}).setdefault(name, [])
            series += [None] * (self.drawn - len(series))  # an older fit may lack this one
            series.append(value)


class Recorder:
    """Adds draws to a `chain` that will reach `thinning.draws`, and sums up its new fields.

    With `repeats`, a field may be the same array in several draws running, and is added once.
    """

    def __init__(
        self,
        family: Sampled,
        chain: Chain,
        probes: np.ndarray,
        thinning: Thinning,
        rng: np.random.Generator,
        repeats: bool = False,
    ) -> None:
        self.family, self.chain, self.probes, self.rng = family, chain, probes, rng
        self.thinning, self.kept, self.stride = (
            thinning,
            thinning.kept(),
            loo_stride(thinning.draws),
        )
        for group, draws in chain.thinned.items():
            chain.thinned[group] = {at: each for at, each in draws.items() if at in self.kept}
        self._means: Means = {}
        self._repeats = repeats
        self._held: dict[str, tuple[np.ndarray, int]] = {}
        wide = np.promote_types(chain.label_count.dtype, np.min_scalar_type(thinning.draws))
        chain.label_count = chain.label_count.astype(wide, order="C")

    def record(self, point: Point, stats: Sequence[Mapping[str, Any]]) -> None:
        family, chain = self.family, self.chain
        draw = family.read(point)
        chain.append("posterior", draw.parameters)
        chain.append("log_prior", draw.log_prior)
        chain.append("sample_stats", merged_stats(stats))
        if chain.drawn in self.kept:
            for group, values in self.thinning.groups(draw).items():
                chain.thinned.setdefault(group, {})[chain.drawn] = values
        chain.append("field_draws", self._count(draw.labels))
        chain.append("field_draws", family.probed(draw.fields, self.probes))
        chain.append("pixel_draws", family.pixel_draw(point, self.rng))
        if chain.drawn % self.stride == 0 and (scored := family.log_likelihood(point)) is not None:
            chain.log_likelihood[chain.drawn] = scored.astype(np.float32)
        for name, value in draw.fields.items():
            self._add(name, value)
        chain.drawn += 1
        chain.point = family.kept(point)

    def finished(self) -> Means:
        while self._held:
            name, held = self._held.popitem()
            self._means[name].add(*held)
        return self._means

    def _add(self, name: str, value: np.ndarray) -> None:
        if name not in self._means:
            self._means[name] = RunningMean.empty(value.shape)
        if not self._repeats:
            self._means[name].add(value)
            return
        last, times = self._held.get(name, (value, 0))
        if last is not value:
            self._means[name].add(last, times)
        self._held[name] = value, 1 + times * (last is value)

    def _count(self, labels: np.ndarray) -> dict[str, np.ndarray]:
        labels, counts = frozen(labels, np.int8), self.chain.label_count
        totals, agreed = np.zeros(counts.shape[1:3], np.int64), np.zeros(labels.shape[1])
        for panel, source in np.ndindex(labels.shape[:2]):
            own = labels[panel, source]
            tally(own.ravel(), counts[panel, source].reshape(-1, own.size), totals[source])
            agreed[source] += self.family.neighbourhoods[source].agreement(own)
        share = totals / len(labels) / labels[0, 0].size
        return {"class_share": share, "potts_energy": -agreed / len(labels)}


@kernel
def tally(labels: np.ndarray, counts: np.ndarray, totals: np.ndarray) -> None:
    """Add flat `labels` to each site's `counts` (label, site) and to each class's `totals`."""
    for label in range(totals.size):
        own, wanted, found = counts[label], np.int8(label), np.int32(0)
        for site in range(labels.size):  # a narrow sum fits more to a vector
            own[site] += labels[site] == wanted
            found = np.int32(found + np.int32(labels[site] == wanted))
        totals[label] += found
