"""The block Gibbs step for independent sources."""

import numpy as np

from unbleed.compiled import run_bands
from unbleed.custom_steps.base import ModelStep, Update
from unbleed.custom_steps.gaussian import SourceLaw, source_law
from unbleed.custom_steps.kernels.lane_math import stream_keys
from unbleed.custom_steps.kernels.sources import chunks, draw_sources
from unbleed.custom_steps.label_fields import frozen
from unbleed.custom_steps.moments import CHUNKS_A_THREAD
from unbleed.models.parameter import Point
from unbleed.models.problem import Problem


class SourceStep(ModelStep):
    r"""Draw all sources at each pixel from their joint normal conditional.

    .. math:: C = (A' R^{-1} A + V_z^{-1})^{-1}, \quad m = C (A' R^{-1} x_r + V_z^{-1} \mu_z)
    """

    name = "sources"
    roles = ("sources",)

    @classmethod
    def applies(cls, problem: Problem) -> bool:
        return not problem.smooth

    def conditional(self, point: Point) -> SourceLaw:
        return source_law(self.problem, self.problem.matrices(point))

    def update(self, point: Point) -> Update:
        problem, law = self.problem, self.conditional(point)
        distinct = slice(1 if problem.spec.class_variance == "tied" else None)
        roots = np.linalg.cholesky(law.covariance[:, distinct])
        tables = [
            np.ascontiguousarray(table.transpose(0, 2, 3, 1), np.float32)
            for table in (law.offset[..., None], np.concatenate((law.gain[:, distinct], roots), -1))
        ]
        data, groups, classes = (
            problem.data.flat,
            problem.groups,
            np.array(problem.spec.class_counts),
        )
        sources = np.empty(point["sources"].shape, np.float32)
        keys = stream_keys(self.rng, len(groups.sources), groups.sources.shape[1] + 1)
        for (_, own), labels in problem.by_panel(point["labels"]):
            planes = (groups.data[own], groups.sources[own])
            run_bands(
                draw_sources,
                chunks(data.shape[1]),
                data,
                frozen(labels, np.int8),
                (*planes, classes, tables[0][own], tables[1][own]),
                keys[own],
                sources,
                grain=CHUNKS_A_THREAD,
            )
        return {"sources": sources}
