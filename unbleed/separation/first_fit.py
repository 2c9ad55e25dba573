"""What only a rough fit can settle: the anchors, how many inks there are, and their edges."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unbleed.custom_steps.linear import other_inks
from unbleed.custom_steps.linear.family import LinearFamily
from unbleed.custom_steps.linear.mean_field import MeanField
from unbleed.models.family import Values
from unbleed.models.lattice import likeliest
from unbleed.models.linear.spec import MAX_SOURCES
from unbleed.models.linear.starts import grey_mixing, pose, reanchored

_ANCHORINGS, _FURTHER_INKS = 3, 3
_TRIAL = 3  # iterations, after which a class that strays has shown it


@dataclass(frozen=True)
class FirstFits:
    """Mean-field fits of so many `iterations` at most. `advance` is called after each."""

    iterations: int
    advance: Callable[[], None]

    def fitted(self, family: LinearFamily, start: Values, iterations: int = 0) -> MeanField:
        return family.modes(start, iterations or self.iterations, self.advance)[0].state

    def well_anchored(self, family: LinearFamily) -> tuple[LinearFamily, MeanField | None]:
        """Only a fit tells where each source shows. It comes back too, if its anchors are good."""
        for _ in range(_ANCHORINGS):
            fit = self.fitted(family, {})
            if not (posed := reanchored(fit.problem, fit.point, likeliest(fit.probability()))):
                return LinearFamily(fit.problem, fit.point, family.collapsed), fit
            family = LinearFamily(*posed, family.collapsed)
        return family, None

    def with_all_inks(self, fit: MeanField) -> MeanField:
        """The `fit`, or one with room for the inks that it has missed and for no more."""
        if spare := other_inks.spare_sources(fit.problem, fit.estimate()):
            fit = self._without(spare[0], fit)
        for widen in (self._with_a_common_ink, self._with_a_rare_ink):
            for _ in range(_FURTHER_INKS):
                if not (wider := widen(fit)):
                    break
                fit = wider
        return fit

    def _without(self, source: int, fit: MeanField) -> MeanField:
        """The blank side of a leaf keeps its source, with no class but paper."""
        given, spec = fit.problem.given, fit.problem.spec
        if given.count > spec.sources:
            family = LinearFamily(
                *pose(given, spec.replace(sources=spec.sources - 1, anchors=None))
            )
            family, fewer = self.well_anchored(family)
            return fewer or self.fitted(family, {})
        shade = np.abs(grey_mixing(fit.problem, fit.point)[:, 1 - source])
        written, labels = int(shade.argmax()), np.zeros(fit.problem.label_shape, np.int8)
        labels[written] = fit.estimate()["labels"][1 - source]
        spec = spec.replace(classes=np.where(np.arange(2) == written, 2, 1), anchors=(0, 1))
        mixing = np.where(np.eye(2), 1, shade.min() / shade.max())
        start = {"labels": labels, "mixing": np.tile(mixing, (given.channels, 1, 1))}
        return self.fitted(LinearFamily(*pose(given, spec)), start)

    def _with_a_common_ink(self, fit: MeanField) -> MeanField | None:
        """It has misled the other sources too, so all start afresh."""
        problem, spec = fit.problem, fit.problem.spec
        if (
            spec.sources == MAX_SOURCES
            or not (ink := other_inks.unmixable(problem, fit.point)).any()
        ):
            return None
        wider = spec.replace(sources=spec.sources + 1, anchors=None)
        afresh = self.well_anchored(LinearFamily(*pose(problem.given, wider)))[1]
        if not afresh or afresh.bounds[-1] < fit.bounds[-1]:
            return None
        return (
            afresh if other_inks.earns_its_source(afresh.problem, afresh.estimate(), ink) else None
        )

    def _with_a_rare_ink(self, fit: MeanField) -> MeanField | None:
        problem, ink = fit.problem, other_inks.on_bare_paper(fit.problem, fit.estimate())
        if not (ink.any() and (wider := other_inks.with_other_ink(problem, fit.point, ink))):
            return None
        family, start = LinearFamily(*pose(problem.given, wider[0])), wider[1]
        for most in (min(_TRIAL, self.iterations), self.iterations):
            fit = self.fitted(family, start, most)
            if not other_inks.stays_on(ink, fit.estimate()["labels"], problem.spec):
                return None
            start = dict(fit.point)
        return fit
