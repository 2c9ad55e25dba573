"""Each pixel's data with its own labels and sources integrated out, given all the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbleed.models.family import Values, shown_planes
from unbleed.models.lattice import joint_classes
from unbleed.models.linear.independent import LocalLaw
from unbleed.models.linear.problem import Matrices, Problem
from unbleed.models.neighbourhood import Neighbourhood, draw_classes, summed_out


class PixelLaw(NamedTuple):
    """One panel's data at each pixel: a mixture of normals, one for each joint class."""

    log_weight: np.ndarray  # (joint class, pixel)
    mean: np.ndarray  # (group, joint class, plane, pixel or 1)
    root: np.ndarray  # of the covariance: (group, joint class, plane, plane, pixel or 1)


class PixelSample:
    """A fixed set of `pixels`, given as flat positions."""

    def __init__(self, problem: Problem, pixels: np.ndarray) -> None:
        self.problem, self.around = problem, Neighbourhood(problem.data.shape, pixels)
        self.data = problem.data.flat[:, pixels][problem.groups.data].astype(float)
        self.shown = shown_planes(problem.data.planes, pixels)

    def local_laws(self, values: Values) -> list[LocalLaw]:
        """For each panel. `values` has the fields as well as the parameters."""
        return [
            self.problem.sources.local_law(self.around, values, labels, panel.groups)
            for panel, labels in self.problem.by_panel(values["labels"])
        ]

    def laws(
        self, values: Values, local: Sequence[LocalLaw], added: Sequence[np.ndarray] = ()
    ) -> list[PixelLaw]:
        """`added` has each panel's further scores (joint class, y, x), if there are any."""
        problem, laws = self.problem, []
        matrices, joint = problem.matrices_of(values), joint_classes(problem.spec.class_counts)
        sources = np.arange(problem.spec.sources)
        for panel, law in zip(problem.panels, local, strict=True):
            own = Matrices(*(matrix[panel.groups] for matrix in matrices))
            if law.mean is None or law.variance is None:
                by_pixel = [part[None] for part in own.by_joint_class(problem.plane_labels)]
            else:
                parts = law.mean, law.variance
                by_pixel = [part[:, sources, joint].transpose(3, 0, 1, 2) for part in parts]
            mean, covariance = own.observed(*by_pixel)
            log_weight = law.log_weight[sources, joint].sum(1)
            if added:
                log_weight = log_weight + self.around.at(added[panel.number])
            root = np.linalg.cholesky(covariance)
            laws.append(PixelLaw(log_weight, np.moveaxis(mean, 0, -1), np.moveaxis(root, 0, -1)))
        return laws

    def log_likelihood(self, laws: Sequence[PixelLaw]) -> np.ndarray:
        total = np.full(self.data.shape[-1], -0.5 * np.log(2 * np.pi) * self.data[..., 0].size)
        for panel, (log_weight, mean, root) in zip(self.problem.panels, laws, strict=True):
            white = self.data[panel.groups, None] - mean
            for plane in range(white.shape[2]):  # forward substitution, for all pixels at once
                for before in range(plane):
                    white[:, :, plane] -= root[:, :, plane, before] * white[:, :, before]
                white[:, :, plane] /= root[:, :, plane, plane]
            log_det = np.log(np.einsum("gqiip->gqip", root)).sum((0, 2))
            total += summed_out(log_weight, -np.einsum("gqip,gqip->qp", white, white) / 2 - log_det)
        return total

    def replicate(self, rng: np.random.Generator, laws: Sequence[PixelLaw]) -> np.ndarray:
        """One value at each pixel: see `shown_planes`."""
        problem, count = self.problem, self.data.shape[-1]
        planes = np.empty((problem.groups.data.size, count))
        for panel, (log_weight, mean, root) in zip(problem.panels, laws, strict=True):
            joint, pixel = draw_classes(rng, log_weight), np.arange(count) % mean.shape[-1]
            mean, root = mean[:, joint, ..., pixel], root[:, joint, ..., pixel]
            drawn = mean + np.einsum("pgij,pgj->pgi", root, rng.standard_normal(mean.shape))
            planes[problem.groups.data[panel.groups]] = np.moveaxis(drawn, 0, -1)
        return planes[self.shown, np.arange(count)]
