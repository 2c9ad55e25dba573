"""Sufficient statistics of the pixels, each of which is shared out among its states.

With r a pixel's data less the paper, p its share of a state and w = p times its weight, they are
Σ p, Σ w and Σ w r for each state, and Σ w r r' for each kind.
"""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import Vector
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    any_lane,
    floats,
    load,
    load_first,
    store,
    total,
    where,
)
from unbleed.custom_steps.kernels.states import Laws, Page, off_paper, work_for

Array = np.ndarray


class Sums(NamedTuple):
    """For bands of rows, none of which crosses a row of knots. A sum that is empty is skipped.

    `columns` has, down each column: the w of each state and the w r of each kind; the same times
    the lower knots' hat; and each kind's w times both hats.
    """

    edges: Array  # (band + 1): first rows
    moments: Array  # (band, sum): those of each state, and then the lower halves of each kind's
    columns: Array  # (band, sum, x)


@inline
def add(sums: Array, at: int, value: Vector) -> None:
    store(sums, at, load(sums, at) + value)


@inline
def add_block(
    laws: Laws, residual: Array, shares: Array, row: Array, columns: Array, x: int, lower: float
) -> None:
    """Add `shares` (p or w, state) of a block of pixels to the `row`'s moments and to `columns`."""
    (kinds, groups, size, _), states, line = laws.whiten.shape, len(laws.kind), columns.shape[1]
    planes = groups * size
    hatted, at = (states + kinds * planes) * line, states * (planes + 2) * WIDTH
    for kind in range(kinds):
        of_kind = floats(0)
        for q in range(states):
            weight = load(shares, (states + q) * WIDTH)
            if laws.kind[q] != kind or not any_lane(weight > 0.0):
                continue
            of_kind += weight
            if row.size:
                add(row, q * (planes + 2) * WIDTH, load(shares, q * WIDTH))
                add(row, (q * (planes + 2) + 1) * WIDTH, weight)
                for plane in range(planes):
                    value = weight * load(residual, plane * WIDTH)
                    add(row, (q * (planes + 2) + 2 + plane) * WIDTH, value)
            if columns.size:
                add(columns, q * line + x, weight)
                add(columns, hatted + q * line + x, weight * lower)
        for plane in range(planes):
            value = of_kind * load(residual, plane * WIDTH)
            for other in range(plane - plane % size, plane + 1 if row.size else 0):
                add(row, at, value * load(residual, other * WIDTH))
                at += WIDTH
            if columns.size:
                add(columns, (states + kind * planes + plane) * line + x, value)
                add(columns, hatted + (states + kind * planes + plane) * line + x, value * lower)
        if columns.size:
            add(columns, 2 * hatted + kind * line + x, of_kind * (lower * (1 - lower)))


@inline
def flush(row: Array, totals: Array) -> None:
    """More than a row is too much for float32."""
    for entry in range(totals.size):
        totals[entry] += total(load(row, entry * WIDTH))
        store(row, entry * WIDTH, floats(0))


@kernel
def add_up_drawn(
    start: int, stop: int, page: Page, laws: Laws, states: Array, weights: Array, sums: Sums
) -> None:
    """For pixels that each have one state and one weight, which is 0 if they are missing."""
    work, width, count = work_for(page, laws), page.seen.shape[1], len(laws.kind)
    shares = np.empty(2 * count * WIDTH, np.float32)
    row = np.zeros(sums.moments.shape[1] * WIDTH, np.float32)
    for band in range(start, stop):
        columns = sums.columns[band]
        for y in range(sums.edges[band], sums.edges[band + 1]):
            for x in range(0, width, WIDTH):
                off_paper(page, y, x, work)
                state = load_first(states, y * width + x, width - x)
                weight = load_first(weights, y * width + x, width - x)
                for q in range(count):
                    own = (state == q) & (weight > 0.0)
                    store(shares, q * WIDTH, where(own, floats(1), 0.0))
                    store(shares, (count + q) * WIDTH, where(own, weight, 0.0))
                add_block(laws, work, shares, row, columns, x, page.down[y])
            flush(row, sums.moments[band])
