"""The search for modes in the linear model, by its mean field.

It runs on a mosaic of the page, without the variants for real paper, so that it costs the same for
any size. Only what it finds there is fitted to the whole page under the whole model.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from unbleed.custom_steps import modes
from unbleed.custom_steps.linear.mean_field import MeanField
from unbleed.custom_steps.modes import Mode
from unbleed.models.lattice import likeliest
from unbleed.models.linear import starts
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.problem import Problem, Sizes
from unbleed.models.linear.spec import ModelSpec

_TILE, _TILES_A_SIDE, _ITERATIONS = 8, 20, 100


def converged(fit: MeanField, iterations: int, advance: Callable[[], None] = lambda: None) -> Mode:
    """Run `fit`, which becomes the mode's state."""
    fit.run(iterations, advance)
    score = fit.bounds[-1] if np.isfinite(fit.bounds[-1]) else -np.inf
    return Mode(score, likeliest(fit.probability()[0]), fit)


def best_modes(first: Mode, iterations: int, advance: Callable[[], None]) -> list[Mode]:
    """The best that a search from `first` finds, and any close rival."""
    search, problem, found = _MosaicSearch(first.state), first.state.problem, [first]
    begun = first._replace(labels=_mosaic(first.labels))
    for mode in search.run(begun) if search.seen.any() else ():
        # The same mode looks a little different under the mosaic's plainer model.
        is_home = modes.likeness(mode.labels, search.home.labels) >= modes.SAME_MODE
        enough = modes.SAME_BASIN if is_home and problem.extended else modes.SAME_MODE
        if modes.likeness(mode.labels, begun.labels) < enough:
            labels = modes.aligned(mode.labels, begun.labels)
            point = starts.rough_point(problem, search.guess(labels))
            found.append(converged(MeanField(problem, point), iterations, advance))
    return modes.best_and_rival(found)


def _mosaic(images: np.ndarray) -> np.ndarray:
    """Evenly spaced tiles of (..., y, x), or all of it if it is small."""
    for axis in (-2, -1):
        if images.shape[axis] > _TILE * _TILES_A_SIDE:
            corners = np.linspace(0, images.shape[axis] - _TILE, _TILES_A_SIDE).astype(int)
            images = images.take((corners[:, None] + np.arange(_TILE)).ravel(), axis)
    return images


class _MosaicSearch(modes.Search):
    def __init__(self, whole: MeanField) -> None:
        self.whole, data = whole, whole.problem.data
        if background := whole.problem.background:
            data = background.levelled(data, whole.point[KNOTS])
        self.classes = whole.problem.spec.class_counts
        self.seen = _mosaic(data.seen)
        self.planes = np.where(self.seen, _mosaic(data.planes), np.nan)

    @cached_property
    def problem(self) -> Problem:
        spec = (whole := self.whole.problem).spec
        if whole.extended:
            kept = ("sources", "classes", "beta", "neighbours", "anchors")
            spec = ModelSpec(**{name: getattr(spec, name) for name in kept})
        return Problem(Mixtures.from_gaps(self.planes), spec, Sizes(whole.sizes.spread))

    def guess(self, labels: np.ndarray) -> starts.Guess:
        whole, seen = self.whole, self.seen
        assert whole.problem.spec.anchors is not None
        mixing, knots = starts.grey_mixing(whole.problem, whole.point), whole.point.get(KNOTS)
        sample = self.planes[..., seen].astype(float)
        guess = starts.Guess(whole.problem.spec.anchors, mixing, labels[:, seen], sample, knots)
        return guess._replace(mixing=starts.mixing_by_labels(guess))

    def climb(self, labels: np.ndarray) -> Mode:
        point = starts.rough_point(self.problem, self.guess(labels)._replace(knots=None))
        return converged(MeanField(self.problem, point), _ITERATIONS)

    def views(self, mode: Mode, field: int) -> list[np.ndarray]:
        """The unmixed source. Two classes need no averages, which would blur thin strokes."""
        unmix = np.linalg.pinv(starts.grey_mixing(mode.state.problem, mode.state.point), 1e-3)
        source = np.einsum("m,mcyx->cyx", unmix[field].astype(np.float32), self.planes)
        return modes.smoothed(source) if self.classes[field] > 2 else [source]

    def numbered(self, labels: np.ndarray, field: int, view: np.ndarray) -> np.ndarray:
        """From light to dark, or with the paper first."""
        labels = modes.class_centres(labels, self.classes[field], -view).argsort().argsort()[labels]
        return starts.commonest_first(labels) if self.whole.problem.paper_comes_first else labels
