"""The small linear algebra between parameters and kernels: class scores and the sources' law."""

from typing import NamedTuple

import numpy as np

from unbleed.custom_steps.kernels.class_scores import fill_weights
from unbleed.custom_steps.label_fields import NO_PAIRS, ClassScores, LabelLattice
from unbleed.models.linear.problem import Matrices, Panel, Problem


class PanelLikelihood:
    """One panel's data, and each joint class's log-likelihood with the sources integrated out."""

    def __init__(self, problem: Problem, panel: Panel) -> None:
        self.problem, self.groups = problem, panel.groups
        planes, data, spec = problem.groups.data[panel.groups], problem.data, problem.spec
        # About the paper's level, the quadratic forms lose least to float32.
        self.centre = data.median.ravel()[planes]
        images = [data.flat[plane].reshape(data.shape) for plane in planes.ravel()]
        # One more plane marks the missing pixels. It takes back the constant of each class's
        # score, which is all that they have, as their data lie at the centre.
        self.gaps = int(data.missing.size > 0)
        images += [~data.seen] if self.gaps else []
        self.images, self.zeros = images, np.append(self.centre, np.zeros(self.gaps, np.float32))
        self.lattice = LabelLattice(images, spec.class_counts, spec.neighbours, self.zeros)
        first = np.arange(0, planes.size, planes.shape[1])[:, None, None]
        self.pairs = (first + np.column_stack(np.tril_indices(planes.shape[1]))).reshape(-1, 2)

    def scores(self, matrices: Matrices) -> ClassScores:
        """Without products of planes when all classes have one covariance, as those then cancel."""
        full = self.full_scores(matrices)
        if self.problem.classes_differ_in_variance:
            return full
        full.weights[:, self.zeros.size] = full.weights[:, -1]
        return ClassScores(full.weights[:, : self.zeros.size + 1], NO_PAIRS)

    def full_scores(self, matrices: Matrices) -> ClassScores:
        own = Matrices(*(matrix[self.groups] for matrix in matrices))
        mean, covariance = own.observed(*self.problem.by_state(own))
        law = (np.ascontiguousarray(a, float) for a in (mean - self.centre[:, None], covariance))
        weights = np.zeros((mean.shape[1], self.zeros.size + len(self.pairs) + 1))
        if not fill_weights(*law, self.gaps, weights):
            raise np.linalg.LinAlgError("a class's covariance is not positive definite")
        return ClassScores(weights, self.pairs)

    def planes(self, scores: ClassScores) -> np.ndarray:
        """The `scores` at every pixel, as (joint class, y, x)."""
        centred = np.subtract(self.images, self.zeros[:, None, None], dtype=float)
        features = np.concatenate((centred, centred[scores.pairs].prod(1)))
        weights, constant = scores.weights[:, :-1], scores.weights[:, -1:, None]
        return np.tensordot(weights, features, 1) + constant


class SourceConditional(NamedTuple):
    """Sources given data x and a state: normal about `offset + gain @ x`.

    Each array begins with (group, state, source plane).
    """

    offset: np.ndarray
    gain: np.ndarray
    covariance: np.ndarray


def source_conditional(problem: Problem, matrices: Matrices) -> SourceConditional:
    mean, prior = problem.by_state(matrices)
    weighted, prior_precision = (
        np.linalg.solve(matrices.noise, matrices.mixing).mT,
        np.linalg.inv(prior),
    )
    covariance = np.linalg.inv((weighted @ matrices.mixing)[:, None] + prior_precision)
    offset = (covariance @ prior_precision @ mean[..., None])[..., 0]
    return SourceConditional(offset, covariance @ weighted[:, None], covariance)
