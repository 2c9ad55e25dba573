"""The sources' normal conditional, which both engines use."""

from typing import NamedTuple

import numpy as np

from unbleed.models.linear.problem import Matrices, Problem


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
