"""The sheet model's loops over knots."""

import numpy as np

from unbleed.compiled import kernel

Array = np.ndarray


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
def sum_cells(planes: Array, cell: int, sums: Array) -> None:
    """Sum each of `planes` over each cell, times products of the interpolation weights.

    `sums` is (plane, 3, 3, row, column); its axes of 3 take (1 - u)^2, u (1 - u) and u^2.
    """
    count, _, width = planes.shape
    shares = np.empty((3, cell), np.float32)
    for i in range(cell):
        u = (i + 0.5) / cell
        shares[0, i], shares[1, i], shares[2, i] = (1 - u) * (1 - u), u * (1 - u), u * u
    columns = np.empty((count, 3, width), np.float32)
    for row in range(sums.shape[3]):
        columns.fill(0)
        for i in range(cell):
            for plane in range(count):
                value = planes[plane, row * cell + i]
                for down in range(3):
                    line, share = columns[plane, down], shares[down, i]
                    for x in range(width):
                        line[x] += share * value[x]
        for plane in range(count):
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
