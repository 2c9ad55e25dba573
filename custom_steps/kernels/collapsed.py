"""The parameters' posterior given the labels alone, and Hamiltonian moves on it.

With the sources integrated out, a pixel in state q is normal with mean A mu_q and covariance
A V_q A' + R, so the data enter only through one Gram matrix for each state. All parameters lie in
one flat `table`, which index arrays turn into each group's matrices.
"""

import math
from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.models.priors import Terms

Array = np.ndarray


class Wisharts(NamedTuple):
    """The covariance matrices with inverse Wishart priors, padded to one size."""

    places: Array  # in the table
    scale: Array
    sizes: Array
    weights: Array  # see `InverseWishart.weight`


class ParameterLayout(NamedTuple):
    """Where A, R, mu and V lie in the table, and their priors."""

    mixing: Array  # (group, data plane, source plane)
    noise: Array  # (group, data plane, data plane)
    mean: Array  # (group, state, source plane); state 0 is bare paper
    covariance: Array  # (group, state, source plane, source plane)
    centre: Array  # (group, data plane): what was taken off the data
    cover: Array  # (state, source plane): the share of `mean` that is not the paper's
    pairs: Array  # the entries of a `covariance` that aren't always zero
    free: Array  # the places that are sampled
    prior: Terms  # of each of those
    wisharts: Wisharts


@inline
def invert(matrix: Array) -> float:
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


@inline
def _wishart_priors(table: Array, wisharts: Wisharts, gradient: Array) -> float:
    """Add to `gradient`, and return the log density: NaN unless all are positive definite."""
    places, scale, sizes, weights = (
        wisharts.places,
        wisharts.scale,
        wisharts.sizes,
        wisharts.weights,
    )
    logp = 0.0
    for n in range(len(sizes)):
        size = sizes[n]
        precision, product = np.empty((size, size)), np.zeros((size, size))
        for a in range(size):
            for b in range(size):
                precision[a, b] = table[places[n, a, b]]
        logp -= 0.5 * weights[n] * invert(precision)
        for a in range(size):
            for b in range(size):
                for c in range(size):
                    product[a, b] += precision[a, c] * scale[n, b, c]
            logp -= 0.5 * product[a, a]
            for b in range(size):
                value = -weights[n] * precision[a, b]
                for c in range(size):
                    value += product[a, c] * precision[b, c]
                gradient[places[n, a, b]] += 0.5 * value
    return logp


@kernel
def log_posterior(table: Array, layout: ParameterLayout, gram: Array, gradient: Array) -> float:
    """Fill `gradient` and return the log density, or -inf outside the support.

    See `CollapsedPosterior` for `gram`.
    """
    mixing, noise, mean, covariance = layout.mixing, layout.noise, layout.mean, layout.covariance
    centre, cover, pairs, free, prior = (
        layout.centre,
        layout.cover,
        layout.pairs,
        layout.free,
        layout.prior,
    )
    groups, width, depth = mixing.shape
    for entry in range(gradient.size):
        gradient[entry] = 0.0
    logp = 0.0
    for n in range(free.size):
        value = table[free[n]]
        if not prior.low[n] < value < prior.high[n]:
            return -math.inf
        logp += (prior.linear[n] + prior.square[n] * value) * value
        gradient[free[n]] = prior.linear[n] + 2 * prior.square[n] * value
        if prior.log[n] != 0 or prior.inverse[n] != 0:
            logp += prior.log[n] * math.log(value) + prior.inverse[n] / value
            gradient[free[n]] += (prior.log[n] - prior.inverse[n] / value) / value

    logp += _wishart_priors(table, layout.wisharts, gradient)
    if math.isnan(logp):
        return -math.inf

    work, level = np.empty((4, width, width)), np.empty(depth)
    leaning = np.empty((width, depth))  # A V
    precision, scatter, product, by_covariance = work[0], work[1], work[2], work[3]
    vectors = np.empty((2, width))
    centred, by_mean = vectors[0], vectors[1]
    for g in range(groups):
        for q in range(gram.shape[1]):
            count, weight = gram[g, q, 0, width], gram[g, q, width, width]
            if count <= 0:
                continue
            for j in range(depth):
                paper = table[mean[g, 0, j]]
                level[j] = paper + cover[q, j] * (table[mean[g, q, j]] - paper)
            for a in range(width):
                centred[a] = -centre[g, a]
                for j in range(depth):
                    centred[a] += table[mixing[g, a, j]] * level[j]
                    leaning[a, j] = 0.0
                for n in range(len(pairs)):
                    j, k = pairs[n, 0], pairs[n, 1]
                    leaning[a, j] += table[mixing[g, a, k]] * table[covariance[g, q, j, k]]
                for b in range(a + 1):
                    value = table[noise[g, a, b]]
                    for j in range(depth):
                        value += leaning[a, j] * table[mixing[g, b, j]]
                    precision[a, b] = precision[b, a] = value
                    value = gram[g, q, a, b] - centred[a] * gram[g, q, width, b]
                    value -= centred[b] * (gram[g, q, width, a] - weight * centred[a])
                    scatter[a, b] = scatter[b, a] = value
            log_det = invert(precision)
            if math.isnan(log_det):
                return -math.inf
            logp -= 0.5 * count * log_det
            for a in range(width):
                by_mean[a] = 0.0
                for b in range(width):
                    by_mean[a] += precision[a, b] * (gram[g, q, width, b] - weight * centred[b])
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
            # The chain rule, from the state's mean and covariance to the table.
            for j in range(depth):
                for a in range(width):
                    value = 0.0
                    for b in range(width):
                        value += by_covariance[a, b] * leaning[b, j]
                    gradient[mixing[g, a, j]] += 2 * value + by_mean[a] * level[j]
                    value = by_mean[a] * table[mixing[g, a, j]]
                    gradient[mean[g, q, j]] += cover[q, j] * value
                    gradient[mean[g, 0, j]] += (1 - cover[q, j]) * value
            for j in range(depth):
                for a in range(width):
                    leaning[a, j] = 0.0
                    for b in range(width):
                        leaning[a, j] += by_covariance[a, b] * table[mixing[g, b, j]]
            for n in range(len(pairs)):
                j, k, value = pairs[n, 0], pairs[n, 1], 0.0
                for a in range(width):
                    value += leaning[a, j] * table[mixing[g, a, k]]
                gradient[covariance[g, q, j, k]] += value
    return logp


@kernel
def hamiltonian_move(
    table: Array,
    layout: ParameterLayout,
    gram: Array,
    root: Array,
    momentum: Array,
    step_size: float,
    steps: int,
) -> float:
    """Leapfrog `table` in place, with inverse mass `root @ root.T`. Return the log acceptance."""
    free, gradient = layout.free, np.empty(table.size)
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
