"""From one page's stored marks to their ghost on a box of another."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lanes import WIDTH, floats, load_first, store_first
from unbleed.custom_steps.sheet.blurring import spread
from unbleed.models.sheet.ghost import GhostShape, curve
from unbleed.models.sheet.tuning import MARK_UNIT, RESPONSES
from unbleed.scans.alignment import Warp
from unbleed.scans.grids import Box

Array = np.ndarray


def responses(shape: GhostShape) -> Array:
    """For each value that a stored mark can have."""
    return _table(shape.unit, *shape.curves.tolist())


@lru_cache(16)
def _table(unit: float, *curves: float) -> Array:
    marks = np.arange(1 << 16, dtype=np.float32) * np.float32(MARK_UNIT)
    terms = zip(curves, RESPONSES, strict=True)
    return np.asarray(
        sum(share * curve(marks, unit, *kind) for share, kind in terms if share), np.float32
    )


def blurred_as(shape: GhostShape, plane: Array, margin: int = 0) -> Array:
    return spread(plane, zip(shape.widths.tolist(), shape.shares.tolist(), strict=True), margin)


def cast(shape: GhostShape, marks: Array, warp: Warp, box: Box, exposed: Array, out: Array) -> None:
    """Fill `out` (axis, y, x) with the ghost at strength 1, times the share that is `exposed`."""
    outer = box.grown(shape.reach)
    places, around = warp.places(outer)
    causes = np.zeros((marks.shape[2], *outer.shape), np.float32)
    corner = outer.top - around.top, outer.left - around.left
    grid = np.ascontiguousarray(places, float), warp.step, *corner
    _look_behind(np.ascontiguousarray(marks), grid, responses(shape), causes)
    planes = tuple(blurred_as(shape, plane, shape.reach) for plane in causes)
    _colour(planes, np.array(shape.colour, np.float32, order="C"), exposed, out)


@inline
def _neighbours(place: float, size: int) -> tuple[int, int, np.float32, np.float32]:
    """The two pixels round `place`, and their weights. One that is off the page has none."""
    first = int(place + 2) - 2
    share = np.float32(place - first)
    if 0 <= first < size - 1:
        return first, first + 1, np.float32(1) - share, share
    before = (np.float32(1) - share) * np.float32(first == size - 1)
    return size - 1, 0, before, share * np.float32(first == -1)


@kernel
def _look_behind(marks: Array, grid: tuple, table: Array, causes: Array) -> None:
    """Interpolate `marks` (y, x, channel) where the `grid` of places leads, and look them up."""
    places, step, top, left = grid
    (height, width, channels), (_, rows, columns) = marks.shape, causes.shape
    flat, out, index = marks.reshape(-1), causes.reshape(-1), np.uintp
    line = np.empty((places.shape[1], 2))
    blocks, shares = np.empty(columns, np.uintp), np.empty(columns)
    for x in range(columns):
        across = (left + x + 0.5) / step - 0.5
        blocks[x] = min(int(across), len(line) - 2)
        shares[x] = across - blocks[x]
    for y in range(rows):
        down = (top + y + 0.5) / step - 0.5
        row = min(int(down), len(places) - 2)
        for block in range(len(line)):
            for axis in range(2):
                upper, lower = places[row, block, axis], places[row + 1, block, axis]
                line[block, axis] = upper + (down - row) * (lower - upper)
        for x in range(columns):
            here, there, share = blocks[x], blocks[x] + index(1), shares[x]
            u, v, west, east = _neighbours(
                line[here, 0] + share * (line[there, 0] - line[here, 0]), width
            )
            first, second, north, south = _neighbours(
                line[here, 1] + share * (line[there, 1] - line[here, 1]), height
            )
            a, b = index((first * width + u) * channels), index((first * width + v) * channels)
            c, d = index((second * width + u) * channels), index((second * width + v) * channels)
            for channel in range(channels):
                k = index(channel)
                if flat[a + k] | flat[b + k] | flat[c + k] | flat[d + k]:
                    mark = north * (west * flat[a + k] + east * flat[b + k])
                    mark += south * (west * flat[c + k] + east * flat[d + k])
                    response = table[np.uint16(np.int32(mark + np.float32(0.5)))]
                    out[index((channel * rows + y) * columns + x)] = response


@kernel
def _colour(planes: Sequence[Array], colour: Array, exposed: Array, out: Array) -> None:
    size = exposed.size
    for at in range(0, size, WIDTH):
        n = size - at
        for axis in range(len(colour)):
            value = floats(0)
            for channel in range(len(planes)):
                value += load_first(planes[channel], at, n) * colour[axis, channel]
            store_first(out, axis * size + at, value * load_first(exposed, at, n), n)
