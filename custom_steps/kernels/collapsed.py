"""The parameters' posterior given the labels alone, and Hamiltonian moves on it.

With the sources integrated out, joint class q is normal with mean A mu_q and covariance
A V_q A' + R, so the data enter only through one Gram matrix for each class. All parameters lie in
one flat `table`, which index arrays turn into each group's matrices.
"""

import math
from typing import Any

import numpy as np

from unbleed.compiled import inline, kernel

Array = np.ndarray


@inline
def _invert(matrix: Array) -> float:
    """Invert in place by Gauss-Jordan. Return the log determinant, NaN unless positive definite."""
    size, log_det = matrix.shape[0], 0.0
    for k in range(size):
        pivot = matrix[k, k]
        if not pivot > 0:
            return math.nan
        log_det += math.log(pivot)
        matrix[k, k], scale = 1.0, 1 / pivot
        for j in range(size):
            matrix[k, j] *= scale
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_det


@kernel
def log_posterior(table: Array, layout: Any, gram: Array, gradient: Array) -> float:
    """Fill `gradient` and return the log density, or -inf outside the support.

    `gram` is (group, class, plane + 1, plane + 1) over (data - centre, 1). A class past the last
    joint one has no sources in it: that is how an inverse Wishart prior on the noise enters.
    """
    mixing, noise, mean, variance, centre, free, terms = layout
    (groups, width, depth), joint = mixing.shape, mean.shape[1]
    for entry in range(gradient.size):
        gradient[entry] = 0.0
    logp = 0.0
    for n in range(free.size):
        value = table[free[n]]
        if not terms[4, n] < value < terms[5, n]:
            return -math.inf
        logp += (terms[0, n] + terms[1, n] * value) * value
        gradient[free[n]] = terms[0, n] + 2 * terms[1, n] * value
        if terms[2, n] != 0 or terms[3, n] != 0:
            logp += terms[2, n] * math.log(value) + terms[3, n] / value
            gradient[free[n]] += (terms[2, n] - terms[3, n] / value) / value

    work = np.empty((4, width, width))
    precision, scatter, product, by_covariance = work[0], work[1], work[2], work[3]
    vectors = np.empty((2, width))
    centred, by_mean = vectors[0], vectors[1]
    for g in range(groups):
        for q in range(gram.shape[1]):
            count, present = gram[g, q, width, width], depth if q < joint else 0
            if count <= 0:
                continue
            for a in range(width):
                centred[a] = -centre[g, a] if present else 0.0
                for j in range(present):
                    centred[a] += table[mixing[g, a, j]] * table[mean[g, q, j]]
                for b in range(a + 1):
                    value = table[noise[g, a, b]]
                    for j in range(present):
                        weights = table[mixing[g, a, j]] * table[mixing[g, b, j]]
                        value += weights * table[variance[g, q, j]]
                    precision[a, b] = precision[b, a] = value
                    value = gram[g, q, a, b] - centred[a] * gram[g, q, width, b]
                    value -= centred[b] * (gram[g, q, width, a] - count * centred[a])
                    scatter[a, b] = scatter[b, a] = value
            log_det = _invert(precision)
            if math.isnan(log_det):
                return -math.inf
            logp -= 0.5 * count * log_det
            for a in range(width):
                by_mean[a] = 0.0
                for b in range(width):
                    by_mean[a] += precision[a, b] * (gram[g, q, width, b] - count * centred[b])
                    value = 0.0
                    for c in range(width):
                        value += precision[a, c] * scatter[b, c]
                    product[a, b] = value
                logp -= 0.5 * product[a, a]
            for a in range(width):
                for b in range(width):
                    value = -count * precision[a, b]
                    for c in range(width):
                        value += product[a, c] * precision[b, c]
                    by_covariance[a, b] = 0.5 * value
                    gradient[noise[g, a, b]] += 0.5 * value
            # The chain rule, from the class's mean and covariance to the table.
            for j in range(present):
                for a in range(width):
                    value = 0.0
                    for b in range(width):
                        value += by_covariance[a, b] * table[mixing[g, b, j]]
                    gradient[mixing[g, a, j]] += (
                        2 * value * table[variance[g, q, j]] + by_mean[a] * table[mean[g, q, j]]
                    )
                    gradient[variance[g, q, j]] += value * table[mixing[g, a, j]]
                    gradient[mean[g, q, j]] += by_mean[a] * table[mixing[g, a, j]]
    return logp


@kernel
def hamiltonian_move(
    table: Array,
    layout: Any,
    gram: Array,
    root: Array,
    momentum: Array,
    step_size: float,
    steps: int,
) -> float:
    """Leapfrog `table` in place, with inverse mass `root @ root.T`. Return the log acceptance."""
    free, gradient = layout[5], np.empty(table.size)
    change = 0.0
    for step in range(steps + 1):
        logp = log_posterior(table, layout, gram, gradient)
        if not math.isfinite(logp):
            return -math.inf
        at_end = step == 0 or step == steps
        if step == 0:
            change -= logp
            for j in range(free.size):
                change += 0.5 * momentum[j] ** 2
        for i in range(free.size):
            push = (0.5 if at_end else 1.0) * step_size * gradient[free[i]]
            for j in range(free.size):
                momentum[j] += push * root[i, j]
        if step == steps:
            change += logp
            for j in range(free.size):
                change -= 0.5 * momentum[j] ** 2
        else:
            for i in range(free.size):
                speed = 0.0
                for j in range(free.size):
                    speed += root[i, j] * momentum[j]
                table[free[i]] += step_size * speed
    return change
