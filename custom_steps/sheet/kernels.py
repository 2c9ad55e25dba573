"""The sheet model's loops over pixels. Planes are C-contiguous float32.

`given` is the flat planes (seen, doubt, depth, fringe), and `law` the numbers (noise, scatter,
pale level, ink level, ink spread).
"""

from typing import Any

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import Vector, log, maximum
from unbleed.custom_steps.kernels.lanes import WIDTH, floats, load_first, store_first, where

Array = np.ndarray
FAINTEST = np.float32(1e-3)  # fainter marks are zero: their products would turn denormal, and slow


@kernel
def sum_ramps(values: Array, ends: Array, slopes: Array, out: Array) -> None:
    """A piecewise linear curve, as a sum of ramps from zero that level off at their `ends`."""
    for at in range(0, values.size, WIDTH):
        count = min(WIDTH, values.size - at)
        value, total = maximum(load_first(values, at, count), floats(0)), floats(0)
        for ramp in range(ends.size):
            total += where(value < ends[ramp], value, ends[ramp]) * slopes[ramp]
        store_first(out, at, total, count)


@inline
def _class_laws(given: Any, law: Any, at: int, count: int) -> tuple[Vector, ...]:
    """The ghost's variance, each class's whole variance, and the mean of ink."""
    noise, scatter, pale_level, ink_level, spread = law
    ghost = load_first(given[1], at, count) * scatter
    ink_mean = load_first(given[2], at, count) * ink_level
    paper, ink_sd = ghost * ghost + noise * noise, ink_mean * spread
    return ghost * ghost, paper, paper + pale_level * pale_level, paper + ink_sd * ink_sd, ink_mean


@inline
def _deviance(miss: Vector, variance: Vector) -> Vector:
    return log(variance) + miss * miss / variance


@kernel
def score_classes(residual: Array, given: Any, law: Any, odds: Array, scores: Array) -> None:
    """Each class's log-likelihood, less a constant, plus its prior log `odds`."""
    size = residual.size
    for at in range(0, size, WIDTH):
        count = min(WIDTH, size - at)
        _, paper, pale, ink, ink_mean = _class_laws(given, law, at, count)
        value, half = load_first(residual, at, count), load_first(given[0], at, count) * -0.5
        fringe = load_first(given[3], at, count)
        store_first(scores, at, _deviance(value, paper) * half + fringe * odds[0], count)
        store_first(scores, size + at, _deviance(value - law[2], pale) * half + odds[1], count)
        store_first(scores, 2 * size + at, _deviance(value - ink_mean, ink) * half + odds[2], count)


@kernel
def weigh_pixels(probability: Array, density: Array, given: Any, law: Any, out: Array) -> None:
    """Each pixel's expected precision, and that times its density less its class's mean."""
    size = density.size
    for at in range(0, size, WIDTH):
        count = min(WIDTH, size - at)
        _, paper, pale, ink, ink_mean = _class_laws(given, law, at, count)
        as_pale = load_first(probability, size + at, count) / pale
        as_ink = load_first(probability, 2 * size + at, count) / ink
        weight = load_first(probability, at, count) / paper + as_pale + as_ink
        weighted = weight * load_first(density, at, count) - as_pale * law[2] - as_ink * ink_mean
        seen = load_first(given[0], at, count)
        store_first(out, at, weight * seen, count)
        store_first(out, size + at, weighted * seen, count)


@kernel
def share_residual(probability: Array, residual: Array, given: Any, law: Any, out: Array) -> None:
    """Posterior means of the side's own marks, and of the ghost's departure from its field."""
    size = residual.size
    for at in range(0, size, WIDTH):
        count = min(WIDTH, size - at)
        ghost, paper, pale, ink, ink_mean = _class_laws(given, law, at, count)
        value = load_first(residual, at, count)
        is_pale = load_first(probability, size + at, count)
        is_ink = load_first(probability, 2 * size + at, count)
        # In each class, every cause takes a share of the miss in proportion to its variance.
        as_paper = load_first(probability, at, count) * value / paper
        as_pale, as_ink = is_pale * (value - law[2]) / pale, is_ink * (value - ink_mean) / ink
        marks = is_pale * law[2] + is_ink * ink_mean
        marks += as_pale * (pale - paper) + as_ink * (ink - paper)
        marks *= load_first(given[0], at, count)
        store_first(out, at, where(marks > FAINTEST, marks, 0.0), count)
        store_first(out, size + at, ghost * (as_paper + as_pale + as_ink), count)


@kernel
def interpolate_knots(knots: Array, cell: int, out: Array) -> None:
    """Bilinear interpolation of knots (y, x) that lie on the corners of square cells."""
    width = out.shape[1]
    upper, lower = np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(knots.shape[0]):
        upper, lower = lower, upper
        for column in range(knots.shape[1] - 1):
            slope = (knots[row, column + 1] - knots[row, column]) / cell
            for i in range(cell):
                lower[column * cell + i] = knots[row, column] + slope * (i + 0.5)
        for i in range(cell if row else 0):
            line, down = out[(row - 1) * cell + i], np.float32((i + 0.5) / cell)
            for x in range(width):
                line[x] = upper[x] + down * (lower[x] - upper[x])


@kernel
def sum_cells(weight: Array, weighted: Array, behind: Array, cell: int, sums: Array) -> None:
    """Sum five planes over each cell, times products of the interpolation weights.

    The planes are `weight` times 1, `behind` and its square, then `weighted` times 1 and `behind`.
    `sums` is (plane, 3, 3, row, column); its axes of 3 take (1 - u)^2, u (1 - u) and u^2.
    """
    width = weight.shape[1]
    shares = np.empty((3, cell), np.float32)
    for i in range(cell):
        u = (i + 0.5) / cell
        shares[0, i], shares[1, i], shares[2, i] = (1 - u) * (1 - u), u * (1 - u), u * u
    columns, value = np.empty((5, 3, width), np.float32), np.empty(width, np.float32)
    for row in range(sums.shape[3]):
        columns.fill(0)
        for i in range(cell):
            y = row * cell + i
            ghost = behind[y]
            for plane in range(5):
                if plane == 0 or plane == 3:
                    first = weight[y] if plane == 0 else weighted[y]
                    for x in range(width):
                        value[x] = first[x]
                else:
                    for x in range(width):
                        value[x] *= ghost[x]
                for down in range(3):
                    line, share = columns[plane, down], shares[down, i]
                    for x in range(width):
                        line[x] += share * value[x]
        for plane in range(5):
            for down in range(3):
                line = columns[plane, down]
                for column in range(sums.shape[4]):
                    left = middle = right = np.float32(0)
                    for i in range(cell):
                        term = line[np.uintp(column * cell + i)]
                        left += term * shares[0, i]
                        middle += term * shares[1, i]
                        right += term * shares[2, i]
                    sums[plane, down, 0, row, column] = left
                    sums[plane, down, 1, row, column] = middle
                    sums[plane, down, 2, row, column] = right
