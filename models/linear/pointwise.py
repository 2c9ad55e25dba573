"""Each pixel's data with its own labels and sources integrated out, given all the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbleed.models.family import Values, shown_planes
from unbleed.models.lattice import Surroundings, draw_classes, summed_out
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.problem import Matrices, Problem
from unbleed.models.linear.sources import LocalPrior


class PixelPredictive(NamedTuple):
    """One panel's data at each pixel: a mixture of normals or Student-t's, one for each state."""

    log_weight: np.ndarray  # (state, pixel)
    mean: np.ndarray  # (group, state, plane, pixel or 1)
    root: np.ndarray  # of the covariance: (group, state, plane, plane, pixel or 1)


class PixelSample:
    """A fixed set of `pixels`, given as flat positions."""

    def __init__(self, problem: Problem, pixels: np.ndarray) -> None:
        self.problem, self.around = problem, Surroundings(problem.data.shape, pixels)
        self.data = problem.data.flat[:, pixels][problem.groups.data].astype(float)
        self.log_jacobian = problem.scale.log_jacobian(self.data)
        self.shown = shown_planes(problem.data.planes, pixels)

    def local_priors(self, values: Values) -> list[LocalPrior]:
        """For each panel. `values` has the fields as well as the parameters."""
        return [
            self.problem.sources.local_prior(self.around, values, labels, panel.groups)
            for panel, labels in self.problem.by_panel(values["labels"])
        ]

    def dists(
        self, values: Values, local: Sequence[LocalPrior], added: Sequence[np.ndarray] = ()
    ) -> list[PixelPredictive]:
        """`added` has each panel's further scores (joint class, y, x), if there are any."""
        problem, dists = self.problem, []
        matrices, states = problem.matrices_of(values), problem.states
        sources, labels = np.arange(problem.spec.sources), states.labels
        for panel, dist in zip(problem.panels, local, strict=True):
            own = Matrices(*(matrix[panel.groups] for matrix in matrices))
            if dist.mean is None or dist.variance is None:
                by_pixel = [part[None] for part in problem.by_state(own)]
            else:
                parts = dist.mean, dist.variance
                mean, variance = (part[:, sources, labels].transpose(3, 0, 1, 2) for part in parts)
                by_pixel = [mean, variance[..., None] * np.eye(sources.size)]
            mean, covariance = own.observed(*by_pixel)
            mean, root = (np.moveaxis(a, 0, -1) for a in (mean, np.linalg.cholesky(covariance)))
            if problem.background:
                paper = problem.background.at(values[KNOTS], self.around.pixels)
                mean = mean + paper[problem.groups.data][:, None]
            log_weight = dist.log_weight[sources, labels].sum(1) + states.log_chance[:, None]
            if added:
                log_weight = log_weight + self.around.at(added[panel.number])[states.joint]
            dists.append(PixelPredictive(log_weight, mean, root))
        return dists

    def log_likelihood(self, dists: Sequence[PixelPredictive]) -> np.ndarray:
        """Of the data as they were given."""
        total = self.log_jacobian.copy()
        for panel, (log_weight, mean, root) in zip(self.problem.panels, dists, strict=True):
            white = self.data[panel.groups, None] - mean
            for plane in range(white.shape[2]):  # forward substitution, for all pixels at once
                for before in range(plane):
                    white[:, :, plane] -= root[:, :, plane, before] * white[:, :, before]
                white[:, :, plane] /= root[:, :, plane, plane]
            log_det = np.log(np.einsum("gqiip->gqip", root)).sum((0, 2))
            distance, planes = np.einsum("gqip,gqip->qp", white, white), white[:, 0, :, 0].size
            log_density = self.problem.tails.log_density(distance, planes) - log_det
            total += summed_out(log_weight, log_density)
        return total

    def replicate(self, rng: np.random.Generator, dists: Sequence[PixelPredictive]) -> np.ndarray:
        """One value at each pixel: see `shown_planes`."""
        problem, count = self.problem, self.data.shape[-1]
        planes = np.empty((problem.groups.data.size, count))
        for panel, (log_weight, mean, root) in zip(problem.panels, dists, strict=True):
            state, pixel = draw_classes(rng, log_weight), np.arange(count)
            mean, root = (each[:, state, ..., pixel % each.shape[-1]] for each in (mean, root))
            noise = np.einsum("pgij,pgj->gip", root, rng.standard_normal(mean.shape))
            noise /= np.sqrt(problem.tails.prior_weights(rng, (count,)))
            planes[problem.groups.data[panel.groups]] = np.moveaxis(mean, 0, -1) + noise
        return problem.scale.back(planes[self.shown, np.arange(count)])
