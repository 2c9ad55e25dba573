"""The sheet model's loops over pixels. Planes are C-contiguous float32.

`law` holds the classes' means, their own variances, the noise variance and the squared scatter.
"""

from typing import Any

import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.lane_math import log
from unbleed.custom_steps.kernels.lanes import WIDTH, load_first, store_first

Array = np.ndarray
FAINTEST = np.float32(1e-3)  # fainter marks are zero: their products would turn denormal, and slow


@kernel
def score_classes(residual: Array, behind: Array, seen: Array, law: Any, scores: Array) -> None:
    """Log-likelihood of each class, less a constant, for flat planes."""
    mean, variance, noise, scatter = law
    for at in range(0, residual.size, WIDTH):
        count = min(WIDTH, residual.size - at)
        value, ghost = load_first(residual, at, count), load_first(behind, at, count)
        shared, half = ghost * ghost * scatter + noise, load_first(seen, at, count) * -0.5
        for k in range(3):
            miss, total = value - mean[k], shared + variance[k]
            score = (log(total) + miss * miss / total) * half
            store_first(scores, k * residual.size + at, score, count)


@kernel
def weigh_pixels(
    probability: Array, density: Array, behind: Array, seen: Array, law: Any, out: Array
) -> None:
    """Each pixel's expected precision, and that times its density less its class's mean."""
    mean, variance, noise, scatter = law
    paper, pale, ink = probability[0], probability[1], probability[2]
    weight, weighted = out[0], out[1]
    pale_mean, ink_mean, pale_variance, ink_variance = mean[1], mean[2], variance[1], variance[2]
    for i in range(density.size):
        shared = noise + scatter * behind[i] * behind[i]
        as_pale, as_ink = pale[i] / (shared + pale_variance), ink[i] / (shared + ink_variance)
        precision = paper[i] / shared + as_pale + as_ink
        weight[i] = precision * seen[i]
        weighted[i] = (precision * density[i] - as_pale * pale_mean - as_ink * ink_mean) * seen[i]


@kernel
def share_residual(
    probability: Array, residual: Array, behind: Array, law: Any, out: Array
) -> None:
    """Posterior means of the side's own marks, and of the ghost's departure from its field."""
    mean, variance, noise, scatter = law
    paper, pale, ink = probability[0], probability[1], probability[2]
    marks, departure = out[0], out[1]
    pale_mean, ink_mean, pale_variance, ink_variance = mean[1], mean[2], variance[1], variance[2]
    for i in range(residual.size):
        ghost = scatter * behind[i] * behind[i]
        shared = noise + ghost
        as_pale = pale[i] * (residual[i] - pale_mean) / (shared + pale_variance)
        as_ink = ink[i] * (residual[i] - ink_mean) / (shared + ink_variance)
        expected = pale[i] * pale_mean + ink[i] * ink_mean
        own = expected + as_pale * pale_variance + as_ink * ink_variance
        marks[i] = own if own > FAINTEST else np.float32(0)
        departure[i] = ghost * (paper[i] * residual[i] / shared + as_pale + as_ink)


@kernel
def tally_classes(
    probability: Array, residual: Array, behind: Array, seen: Array, unit: float, sums: Array
) -> None:
    """Add 1, the residual, its square and `behind` squared to (bin of `behind`, class, 4)."""
    for i in range(residual.size):
        at = min(int(abs(behind[i]) * unit), sums.shape[0] - 1)
        for k in range(3):
            share = probability[k, i] * seen[i]
            if share > 1e-4:
                sums[at, k, 0] += share
                sums[at, k, 1] += share * residual[i]
                sums[at, k, 2] += share * residual[i] * residual[i]
                sums[at, k, 3] += share * behind[i] * behind[i]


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


@kernel
def apply_stencil(stencil: Array, knots: Array, width: int, out: Array) -> None:
    """Add a symmetric nine-point operator times flat `knots`, in rows of `width`, to `out`.

    `stencil` couples each knot to itself, to the next, to the one below, and across its cell.
    """
    size = knots.size
    centre = stencil[0]
    for i in range(size):
        out[i] += centre[i] * knots[i]
    for plane, first, second in ((1, 0, 1), (2, 0, width), (3, 0, width + 1), (3, 1, width)):
        coupling, count = stencil[plane], size - max(second, width + 1 if plane == 3 else 0)
        for source, target in ((first, second), (second, first)):
            values, sums = knots[source:], out[target:]
            for i in range(count):
                sums[i] += coupling[i] * values[i]


@kernel
def refine_knots(coarse: Array, fine: Array) -> None:
    """Add the bilinear interpolation of knots (patch, y, x) to those of a finer level."""
    ratio = (fine.shape[2] - 1) // (coarse.shape[2] - 1)
    line = np.zeros(coarse.shape[2] + 1, fine.dtype)
    for patch in range(fine.shape[0]):
        for y in range(fine.shape[1]):
            row, down = y // ratio, y % ratio / ratio
            upper, lower = coarse[patch, row], coarse[patch, min(row + 1, coarse.shape[1] - 1)]
            for x in range(upper.size):
                line[x] = upper[x] + down * (lower[x] - upper[x])
            for i in range(ratio):
                target, across = fine[patch, y, i::ratio], i / ratio
                for x in range(target.size):
                    target[x] += line[x] + across * (line[x + 1] - line[x])


@kernel
def gather_knots(fine: Array, coarse: Array) -> None:
    """Add the transpose of `refine_knots`, applied to `fine`, to `coarse`."""
    ratio = (fine.shape[2] - 1) // (coarse.shape[2] - 1)
    line = np.empty(coarse.shape[2] + 1, fine.dtype)
    for patch in range(fine.shape[0]):
        for y in range(fine.shape[1]):
            line.fill(0)
            for i in range(ratio):
                source, across = fine[patch, y, i::ratio], i / ratio
                for x in range(source.size):
                    line[x] += (1 - across) * source[x]
                    line[x + 1] += across * source[x]
            row, down = y // ratio, y % ratio / ratio
            upper, lower = coarse[patch, row], coarse[patch, min(row + 1, coarse.shape[1] - 1)]
            for x in range(upper.size):
                upper[x] += (1 - down) * line[x]
                lower[x] += down * line[x]
