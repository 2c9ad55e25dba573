"""The Potts label step."""

from functools import cached_property

import numpy as np

from unbleed.custom_steps.base import ModelStep, Update
from unbleed.custom_steps.gaussian import PanelLikelihood
from unbleed.models.parameter import Point
from unbleed.models.problem import Problem


class PottsLabelStep(ModelStep):
    r"""Draw all sources' labels at each pixel, colour by colour, with the sources integrated out.

    .. math:: p(z_r) \propto N(x_r; A \mu_z, A V_z A' + R) \exp \sum_j \beta_j n_j(z_{rj})

    where :math:`n_j` counts the neighbours with that label. `SourceStep` must follow before
    anything conditions on the sources.
    """

    name = "potts_labels"
    roles = ("labels",)

    @classmethod
    def applies(cls, problem: Problem) -> bool:
        return not problem.smooth

    @cached_property
    def panels(self) -> list[PanelLikelihood]:
        return [PanelLikelihood(self.problem, panel) for panel in self.problem.panels]

    def update(self, point: Point) -> Update:
        problem = self.problem
        matrices, beta = problem.matrices(point), problem["beta"].value(point)
        drawn = [
            panel.lattice.draw(self.rng, labels, panel.scores(matrices), beta)
            for panel, (_, labels) in zip(
                self.panels, problem.by_panel(point["labels"]), strict=True
            )
        ]
        return {"labels": drawn[0] if point["labels"].ndim == 3 else np.array(drawn)}
