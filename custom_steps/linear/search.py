"""The search for modes in the linear model, by its mean field."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from unbleed.custom_steps.linear.mean_field import MeanField
from unbleed.custom_steps.modes import Mode, Search, class_centres, smoothed
from unbleed.models.lattice import likeliest
from unbleed.models.linear import starts


class LinearSearch(Search):
    """Begins with `first`, a fit that has not yet run. A mode's state is its `MeanField`."""

    def __init__(self, first: MeanField, iterations: int, advance: Callable[[], None]) -> None:
        self.problem, self.kind = first.problem, type(first)
        self.classes, self.iterations = self.problem.spec.class_counts, iterations
        self.advance = advance
        self.first = self._fitted(first)

    def _fitted(self, fit: MeanField) -> Mode:
        fit.run(self.iterations, self.advance)
        score = fit.bounds[-1] if np.isfinite(fit.bounds[-1]) else -np.inf
        return Mode(score, likeliest(fit.probability().mean(0)), fit)

    @cached_property
    def _guess(self) -> starts.Guess:
        return starts.rough_guess(self.problem.data, self.problem.spec)

    def climb(self, labels: np.ndarray) -> Mode:
        point = starts.rough_point(
            self.problem, starts.with_labels(self.problem, self._guess, labels)
        )
        return self._fitted(self.kind(self.problem, point))

    def views(self, mode: Mode, field: int) -> list[np.ndarray]:
        """The unmixed source. Two classes need no averages, which would blur thin strokes."""
        source = starts.unmixed_sources(self.problem, mode.state.point)[field]
        if self.problem.data.missing.size:
            source[:, ~self.problem.data.seen] = np.nan
        return smoothed(source) if self.classes[field] > 2 else [source]

    def numbered(self, labels: np.ndarray, field: int, view: np.ndarray) -> np.ndarray:
        """From light to dark, or with the paper first."""
        labels = class_centres(labels, self.classes[field], -view).argsort().argsort()[labels]
        return starts.commonest_first(labels) if self.problem.paper_comes_first else labels
