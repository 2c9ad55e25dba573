"""The weights of `ClassScores`. NumPy takes longer over these small matrices than the labels do."""

import math

import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.collapsed import invert

Array = np.ndarray


@kernel
def fill_weights(mean: Array, covariance: Array, gaps: int, weights: Array) -> bool:
    """From each normal's `mean` (group, class, plane) and `covariance`, which is overwritten.

    `weights` start at zero. Return False if a covariance is not positive definite.
    """
    groups, classes, width = mean.shape
    for g in range(groups):
        for q in range(classes):
            precision = covariance[g, q]
            constant = -0.5 * (invert(precision) + width * math.log(2 * math.pi))
            if math.isnan(constant):
                return False
            pair = groups * width + gaps + g * width * (width + 1) // 2
            for a in range(width):
                for b in range(width):
                    weights[q, g * width + a] += precision[a, b] * mean[g, q, b]
                constant -= 0.5 * weights[q, g * width + a] * mean[g, q, a]
                for b in range(a + 1):
                    weights[q, pair] = precision[a, b] * (-0.5 if a == b else -1)
                    pair += 1
            weights[q, -1] += constant
            if gaps:
                weights[q, groups * width] -= constant
    return True
