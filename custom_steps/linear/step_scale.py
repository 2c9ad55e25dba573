"""The joint move of smooth sources and the scale of their steps inside regions."""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.lib.stride_tricks import as_strided
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from unbleed.custom_steps.base import Update, acceptance
from unbleed.custom_steps.kernels import smooth_whitening as kernels
from unbleed.custom_steps.kernels.lane_math import stream_keys
from unbleed.custom_steps.kernels.lanes import WIDTH
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.models.family import Point
from unbleed.models.lattice import inside_region
from unbleed.models.linear.problem import Matrices, Problem
from unbleed.models.priors import InverseGamma


class Diagonals:
    """Images of one `shape`, in the cells of `kernels.smooth_whitening`."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape, self.stride = shape, min(shape) + WIDTH
        self.size = (sum(shape) + 2) * self.stride + shape[0]
        pixels = np.flatnonzero(self.laid_out(np.ones((1, *shape), bool))) - self.stride - 1
        self.blocks = np.unique(pixels // WIDTH) * WIDTH + self.stride + 1

    def images(self, cells: np.ndarray) -> np.ndarray:
        """A view of (image, cell) as (image, y, x)."""
        steps = np.array([self.size, self.stride + 1, self.stride]) * cells.itemsize
        return as_strided(cells[:, self.stride + 1 :], (len(cells), *self.shape), steps)

    def laid_out(self, images: np.ndarray, empty: int = 0) -> np.ndarray:
        cells = np.full((len(images), self.size), empty, images.dtype)
        self.images(cells)[:] = images
        return cells


class WhitenedChannel:
    """In `white` sources and `change`, the logarithm of `smooth_var` over a reference.

    Steps inside regions grow with the variance as far as the prior, and not the data, rules them.
    One instance serves each channel in turn, so that its arrays are made once.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, data = problem, problem.data
        self.layout = layout = Diagonals(data.shape)
        self.cells = kernels.Cells(layout.stride, layout.blocks)
        self.planes = [layout.laid_out(planes) for planes in data.planes.swapaxes(0, 1)]
        self.seen = layout.laid_out(data.seen[None].astype(np.float32))
        self.work = work = np.zeros((12, problem.spec.sources, layout.size), np.float32)
        self.basis, self.handed = kernels.Basis(*work[:5]), work[5:7]
        self.values, self.white, self.momentum, self.slope, self.deviations = work[7:]

    @property
    def sources(self) -> np.ndarray:
        """Where the last `energy` was taken."""
        return self.layout.images(self.values)

    def clear(self) -> None:
        self.work[:] = 0

    def take_labels(self, labels: np.ndarray) -> None:
        inside = inside_region(labels, self.problem.spec.neighbours).view(np.int8)
        self.count = np.count_nonzero(inside, (1, 2))
        self.labels = self.layout.laid_out(labels.astype(np.int8), -1), self.layout.laid_out(inside)

    def take_channel(self, channel: int, matrices: Matrices, reference: np.ndarray) -> None:
        """`reference` is (source, channel)."""
        prior, self.reference = self.problem["smooth_var"].prior, reference[:, channel]
        assert isinstance(prior, InverseGamma)
        self.scale = np.broadcast_to(prior.beta, reference.shape)[:, channel] / self.reference
        quiet = np.linalg.inv(np.linalg.cholesky(matrices.noise[channel]))
        axes, root = np.linalg.qr(quiet @ matrices.mixing[channel])
        coupling = root.T @ root
        inverse = np.linalg.inv(coupling + 1e-6 * np.diag(coupling.diagonal()))
        projected = _single(axes.T @ quiet) @ self.planes[channel]
        self.data = kernels.Projected(_single(root), projected, self.seen)
        class_normal = np.stack((matrices.mean[channel], 1 / matrices.variance[channel]), -1)
        tables = tuple(map(_single, (class_normal, 1 / self.reference, 1 / inverse.diagonal())))
        fields = (*self.labels, self.seen, _single(inverse @ root.T) @ projected)
        kernels.backward_filter(
            self.cells, kernels.Filtered(*fields, *tables), self.basis, self.handed
        )
        share = 2 * self.basis.gain.sum(1, dtype=float) / np.maximum(self.count, 1)
        self.power = share / (1 + share)  # of the variance, by which the sd grows
        self.linear = self.count * (0.5 - self.power) + prior.alpha  # with the Jacobian's
        self.mass = self.count * (0.5 - self.power) * (1 - self.power) + prior.alpha

    def move_to(self, sources: np.ndarray, variance: np.ndarray) -> None:
        self.sources[:], self.change = sources, np.log(variance / self.reference)
        growth = _single(np.exp(self.power * self.change))
        kernels.whiten(self.cells, self.basis, growth, self.values, self.white)

    def energy(self) -> tuple[float, np.ndarray]:
        """Minus the logp, and its gradient in `change`. That in `white` is left in `slope`."""
        growth, shrunk = _single(np.exp(self.power * self.change)), np.exp(-self.change)
        grown, step_precision = (self.cells, self.basis, growth), _single(shrunk / self.reference)
        squares = kernels.colour(*grown, step_precision, self.white, self.values, self.slope)
        misfit = kernels.data_deviations(
            self.layout.blocks, self.data, self.values, self.deviations
        )
        work = self.white, self.deviations, self.slope, self.handed
        along, wall = (
            self.power * kernels.pull_back(*grown, self.data.root, *work),
            self.scale * shrunk,
        )
        energy = squares.sum() + misfit + self.linear @ self.change + wall.sum()
        return float(energy), along - squares[1] + self.linear - wall

    def propose(self, rng: np.random.Generator, size: float, leaps: int) -> float:
        """Move along a Hamiltonian trajectory. Return the log of its acceptance ratio."""
        blocks, push = self.layout.blocks, np.sqrt(self.mass) * rng.standard_normal(self.mass.size)
        kinetic = kernels.draw_momentum(blocks, self.basis.sd, stream_keys(rng, 2), self.momentum)
        energy, slope = self.energy()
        before = energy + kinetic + push @ (push / self.mass) / 2
        for leap in range(leaps + 1):
            kick, time = size if 0 < leap < leaps else size / 2, size * (leap < leaps)
            kinetic = kernels.kick_and_turn(
                blocks, self.white, self.momentum, self.slope, kick, time
            )
            push -= kick * slope
            if time:
                self.change += time * push / self.mass
                energy, slope = self.energy()
        return float(before - energy - kinetic - push @ (push / self.mass) / 2)


def _single(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float32)


_DURATIONS, _MOST_LEAPS = (1.5, 3.5), 24
_TARGET_ACCEPTANCE, _FIRST_STEP_SIZE = 0.8, 0.2


@dataclass_state
class StepScaleState(StepMethodState):
    tune: bool
    tuned: int
    step_size: float
    reference: np.ndarray | None


class StepScaleStep(LinearStep):
    """Move a channel's sources and `smooth_var` together, by Hamiltonian Monte Carlo.

    Pixel by pixel, the broad shapes of a smooth field take hundreds of sweeps to change, and they
    hold every parameter back. The variance that whitens the field is fixed when tuning ends.
    """

    name = "step_scale"
    roles = ("smooth_var", "sources")
    stats_dtypes_shapes: ClassVar[Any] = {"step_scale_acceptance": (np.float64, [])}
    _state_class = StepScaleState

    @cached_property
    def posterior(self) -> WhitenedChannel:
        return WhitenedChannel(self.problem)

    def reset(self) -> None:
        super().reset()
        self.tune, self.tuned, self.step_size = True, 0, _FIRST_STEP_SIZE
        self.reference: np.ndarray | None = None
        self.acceptance = 0.0

    def update(self, point: Point) -> Update:
        problem, posterior, rng = self.problem, self.posterior, self.rng
        sources, variance = point["sources"].copy(), point["smooth_var"].copy()
        if self.reference is None:
            self.reference = variance.copy()
        self.acceptance, matrices, channels = 0.0, problem.matrices(point), problem.data.channels
        for panel, labels in problem.by_panel(point["labels"]):
            posterior.take_labels(labels)
            for c in range(channels)[panel.groups]:
                posterior.take_channel(c, matrices, self.reference)
                posterior.move_to(sources[:, c], variance[:, c])
                size = self.step_size * rng.uniform(0.8, 1.2)
                leaps = min(math.ceil(rng.uniform(*_DURATIONS) / size), _MOST_LEAPS)
                with np.errstate(all="ignore"):
                    chance = acceptance(posterior.propose(rng, size, leaps))
                self.acceptance += chance / channels
                if rng.random() < chance:
                    sources[:, c] = posterior.sources
                    variance[:, c] = posterior.reference * np.exp(posterior.change)
                elif not chance:  # it may have left infinities in the cells between the pixels
                    posterior.clear()
        if self.tune:
            self.tuned += 1
            gain = self.tuned**-0.5
            self.step_size *= math.exp(gain * (self.acceptance - _TARGET_ACCEPTANCE))
            self.step_size = min(max(self.step_size, 0.01), 1.0)
            self.reference = self.reference * (variance / self.reference) ** gain
        return {"sources": sources, "smooth_var": variance}

    def stats(self) -> dict[str, Any]:
        return {"step_scale_acceptance": self.acceptance}
