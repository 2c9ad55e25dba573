"""From one page's stored marks to their ghost on a box of another."""

from collections.abc import Sequence
from functools import lru_cache

import cv2
import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import Vector, at_least, minimum
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    any_lane,
    floats,
    gather_floats,
    gather_words,
    ints,
    load,
    load_first,
    store,
    store_first,
)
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
    causes = np.zeros((marks.shape[2], *outer.shape), np.float32)
    places, around = warp.places(outer)
    inner = outer.inside(around)
    # Only the rows in reach, so that offsets fit 32 bits.
    top = int(np.clip(places[..., 1].min() - 1, 0, len(marks) - 2))
    rows = np.ascontiguousarray(marks[top : max(int(places[..., 1].max()) + 2, top + 2)])
    across = cv2.resize((places - (0, top)).astype(np.float32), (around.shape[1], len(places)))
    lines = np.ascontiguousarray(across[:, inner.left : inner.right].swapaxes(1, 2))
    downs = (np.arange(inner.top, inner.bottom) + 0.5) / warp.step - 0.5
    _look_behind(rows, lines, downs, responses(shape), causes)
    planes = tuple(blurred_as(shape, plane, shape.reach) for plane in causes)
    _colour(planes, np.array(shape.colour, np.float32, order="C"), exposed, out)


@inline
def _neighbours(place: Vector, size: int) -> tuple[Vector, Vector, Vector]:
    """The first of two pixels on the page, and the weight of each at `place`."""
    first = ints(minimum(at_least(place, 0), floats(size - 2)))
    past = place - floats(first)
    return first, at_least(minimum(1 - past, 1 + past), 0), at_least(minimum(past, 2 - past), 0)


@kernel
def _look_behind(marks: Array, lines: Array, downs: Array, table: Array, causes: Array) -> None:
    """Interpolate `marks` (y, x, channel), and look them up in the `table`.

    Row y of `causes` lies at `downs[y]` among the `lines` (line, x or y, column) of places.
    """
    (height, width, channels), (_, rows, columns) = marks.shape, causes.shape
    both = np.empty(2 * channels * WIDTH, np.float32)  # of a pixel and the next
    for y in range(rows):
        line = min(int(downs[y]), len(lines) - 2)
        for x in range(0, columns, WIDTH):
            n, at, down = columns - x, 2 * line * columns + x, downs[y] - line
            u, v = load_first(lines, at, n), load_first(lines, at + columns, n)
            u += (load_first(lines, at + 2 * columns, n) - u) * down
            v += (load_first(lines, at + 3 * columns, n) - v) * down
            column, west, east = _neighbours(u, width)
            row, north, south = _neighbours(v, height)
            first, marked = (row * width + column) * channels, ints(0)
            for word in range(channels):  # each holds two marks
                upper = gather_words(marks, first + 2 * word)
                lower = gather_words(marks, first + (2 * word + width * channels))
                marked |= upper | lower
                for half in range(2):
                    above, below = (upper >> 16 * half) & 0xFFFF, (lower >> 16 * half) & 0xFFFF
                    mark = north * floats(above) + south * floats(below)
                    store(both, (2 * word + half) * WIDTH, mark)
            for c in range(channels if any_lane(marked != 0) else 0):
                mark = west * load(both, c * WIDTH) + east * load(both, (channels + c) * WIDTH)
                response = gather_floats(table, ints(minimum(mark + 0.5, floats(table.size - 1))))
                store_first(causes, (c * rows + y) * columns + x, response, n)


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
