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
