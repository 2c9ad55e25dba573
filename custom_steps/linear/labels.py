"""The Potts label step."""

from functools import cached_property
from typing import Any

import numpy as np

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.cautions import odds_cautions, tie_cautions
from unbleed.custom_steps.label_fields import draw_from_scores
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.gaussian import PanelLikelihood
from unbleed.models.family import Point
from unbleed.models.linear.mixtures import Mixtures

_SWEEPS_WITH_HOLES, _PIXELS_FOR_REPEATS = 8, 140_000


def label_sweeps(data: Mixtures) -> int:
    """Where data are missing or weak, a region's edge wanders slowly. Small images can afford to
    let it wander further for each draw, and the tiniest have no need to."""
    cheap = min(_PIXELS_FOR_REPEATS // data.seen.size, min(data.shape) // 5)
    return max(cheap, _SWEEPS_WITH_HOLES if data.missing.size else 1)


class LabelStep(LinearStep):
    """A step that draws the labels, under any terms that were added on them."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.has_terms = bool(self.linear.label_terms)  # or a refusal, before any sampling
        self.caution(self._tie_cautions() + odds_cautions(self.model, self.linear.label_terms))

    def _tie_cautions(self) -> list[str]:
        return tie_cautions(self.linear.label_terms)

    def known(self, point: Point) -> Point:
        return point  # the added terms need the point as it is


class PottsLabelStep(LabelStep):
    r"""Draw all sources' labels at each pixel, with the sources integrated out.

    .. math:: p(z_r) \propto N(x_r; A \mu_z, A V_z A' + R) \exp \sum_j \beta_j n_j(z_{rj})

    where :math:`n_j` counts the neighbours with that label. Terms that were added on the labels
    multiply it. `SourceStep` must follow before anything conditions on the sources.
    """

    name = "potts_labels"
    roles = ("labels",)
    integrates = ("sources",)

    @cached_property
    def panels(self) -> list[PanelLikelihood]:
        return [PanelLikelihood(self.problem, panel) for panel in self.problem.panels]

    def update(self, point: Point) -> Update:
        problem, spec, known = self.problem, self.problem.spec, self.linear.known(point)
        matrices, beta = problem.matrices(known), problem["beta"].value(known)
        fields = [labels for _, labels in problem.by_panel(point["labels"])]
        for number, panel in enumerate(self.panels):
            scores = panel.scores(matrices)
            if self.has_terms:
                now = {**point, "labels": np.array(fields)}
                planes = panel.planes(scores) + self.linear.added_scores(now, number)
                law = (planes, beta, spec.class_counts, spec.neighbours)
                fields[number] = draw_from_scores(self.rng, fields[number], *law)
                continue
            sweeps = label_sweeps(problem.data)
            fields[number] = panel.lattice.draw(
                self.rng, fields[number], scores, beta, sweeps=sweeps
            )
        return {"labels": fields[0] if point["labels"].ndim == 3 else np.array(fields)}
