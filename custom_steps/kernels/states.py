"""The extended variants' loops over pixels: see `linear.extended.pixels` for the states."""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import Vector, exp, log, maximum, random_bits, uniform
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    any_lane,
    floats,
    gather_floats,
    ints,
    load,
    load_first,
    store,
    store_first,
    total,
    where,
)

Array = np.ndarray
ROWS_A_SUM = 8  # few enough for float32


class Page(NamedTuple):
    """The data, and the paper under them as rows of knots that are already interpolated across."""

    data: Array  # (plane, pixel)
    order: Array  # the planes, group by group
    seen: Array  # (y, x): 0 or 1
    paper: Array  # (plane in that order, knot row, x)
    upper: Array  # (y): the knot row above
    down: Array  # (y): the weight of the one below


class Laws(NamedTuple):
    """A state's log density is its `constant` less `shape` times the log of `nu` plus its distance,
    or without a `nu`, less half that distance."""

    whiten: Array  # (kind, group, plane, plane), lower triangular
    mean: Array  # (state, plane): whitened
    kind: Array  # (state)
    joint: Array  # (state)
    constant: Array  # (state)
    log_chance: Array  # (state): all that a missing pixel has
    nu: float
    shape: float

    def only(self, states: Array) -> "Laws":
        """With these as the states of a single joint class."""
        by_state = "mean", "kind", "constant", "log_chance"
        own = {name: getattr(self, name)[states] for name in by_state}
        return self._replace(joint=0 * self.joint[states], **own)


@inline
def _off_paper(page: Page, y: int, x: int, residual: Array) -> None:
    (_, knots, width), pixels = page.paper.shape, page.seen.size
    for plane in range(len(page.order)):
        at, n = (plane * knots + page.upper[y]) * width + x, width - x
        above, below = load_first(page.paper, at, n), load_first(page.paper, at + width, n)
        value = load_first(page.data, page.order[plane] * pixels + y * width + x, n)
        store(residual, plane * WIDTH, value - above - (below - above) * page.down[y])


@inline
def _weigh_states(page: Page, laws: Laws, y: int, x: int, work: Array) -> None:
    """Fill `work` with residuals, whitened ones, and each state's distance and log density."""
    (kinds, groups, size, _), line, width = laws.whiten.shape, work.shape[1], page.seen.shape[1]
    _off_paper(page, y, x, work)
    seen = load_first(page.seen, y * width + x, width - x) != 0
    for kind in range(kinds):
        for g in range(groups):
            for a in range(size):
                white = floats(0)
                for b in range(a + 1):
                    white += load(work, (g * size + b) * WIDTH) * laws.whiten[kind, g, a, b]
                store(work, line + (g * size + a) * WIDTH, white)
        for q in range(len(laws.kind)):
            if laws.kind[q] != kind:
                continue
            distance = floats(0)
            for plane in range(groups * size):
                miss = load(work, line + plane * WIDTH) - laws.mean[q, plane]
                distance += miss * miss
            cost = log(distance + laws.nu) * laws.shape if laws.nu else distance * 0.5
            store(work, 2 * line + q * WIDTH, distance)
            store(
                work, 3 * line + q * WIDTH, where(seen, laws.constant[q] - cost, laws.log_chance[q])
            )


@inline
def _work_for(page: Page, laws: Laws) -> Array:
    return np.empty((4, max(len(page.order), len(laws.kind)) * WIDTH), np.float32)


@kernel
def score_classes(start: int, stop: int, page: Page, laws: Laws, scores: Array) -> None:
    """Each joint class's log-likelihood (joint class, y, x), with its states summed out."""
    work, width = _work_for(page, laws), page.seen.shape[1]
    densities = 3 * work.shape[1]
    for y in range(start, stop):
        for x in range(0, width, WIDTH):
            _weigh_states(page, laws, y, x, work)
            for joint in range(len(scores)):
                score, count = floats(-np.inf), 0
                for q in range(len(laws.joint)):
                    if laws.joint[q] == joint:
                        score, count = maximum(score, load(work, densities + q * WIDTH)), count + 1
                if count > 1:
                    odds = floats(0)
                    for q in range(len(laws.joint)):
                        if laws.joint[q] == joint:
                            odds += exp(load(work, densities + q * WIDTH) - score)
                    score += log(odds)
                store_first(scores, joint * page.seen.size + y * width + x, score, width - x)


@kernel
def draw_states(
    start: int,
    stop: int,
    page: Page,
    laws: Laws,
    joint: Array,
    key: Array,
    out: tuple[Array, Array],
) -> None:
    """A state within each pixel's `joint` class, and its distance."""
    (states, distances), work, width = out, _work_for(page, laws), page.seen.shape[1]
    line, count = work.shape[1], len(laws.joint)
    for y in range(start, stop):
        for x in range(0, width, WIDTH):
            _weigh_states(page, laws, y, x, work)
            at, n = y * width + x, width - x
            own, top, summed = load_first(joint, at, n), floats(-np.inf), floats(0)
            for q in range(count):
                top = maximum(
                    top, where(own == laws.joint[q], load(work, 3 * line + q * WIDTH), top)
                )
            for q in range(count):
                store(work, q * WIDTH, summed)  # of those before
                if any_lane(own == laws.joint[q]):
                    odds = exp(load(work, 3 * line + q * WIDTH) - top)
                    summed += where(own == laws.joint[q], odds, 0.0)
            chance = uniform(random_bits(key[0], key[1], at)) * summed
            state, distance = ints(0), floats(0)
            for q in range(count):
                reached = (own == laws.joint[q]) & (load(work, q * WIDTH) < chance)
                state = where(reached, q, state)
                distance = where(reached, load(work, 2 * line + q * WIDTH), distance)
            store_first(states, at, state, n)
            store_first(distances, at, distance, n)


@inline
def _add(sums: Array, at: int, value: Vector) -> None:
    store(sums, at, load(sums, at) + value)


@kernel
def add_up_states(
    start: int, stop: int, page: Page, states: Array, weights: Array, gram: Array
) -> None:
    """For each few rows, the lower halves (group, state) of weighted sums over (residuals, 1)."""
    (height, width), (_, groups, count, size, _) = page.seen.shape, gram.shape
    planes, values = size - 1, np.ones((len(page.order) + 1) * WIDTH, np.float32)
    sums = np.empty(groups * count * size * size * WIDTH, np.float32)
    for band in range(start, stop):
        sums.fill(0)
        for y in range(band * ROWS_A_SUM, min((band + 1) * ROWS_A_SUM, height)):
            for x in range(0, width, WIDTH):
                _off_paper(page, y, x, values)
                state = load_first(states, y * width + x, width - x)
                weight = load_first(weights, y * width + x, width - x)
                for q in range(count):
                    for g in range(groups if any_lane(state == q) else 0):
                        own, first = where(state == q, weight, 0.0), (g * count + q) * size * size
                        for a in range(size):
                            left = (
                                own * load(values, (g * planes + a) * WIDTH) if a < planes else own
                            )
                            for b in range(min(a + 1, planes)):
                                product = left * load(values, (g * planes + b) * WIDTH)
                                _add(sums, (first + a * size + b) * WIDTH, product)
                        _add(sums, (first + size * size - 1) * WIDTH, own)
        flat = gram[band].reshape(-1)
        for entry in range(flat.size):
            flat[entry] = total(load(sums, entry * WIDTH))


@kernel
def add_up_under_knots(
    page: Page, states: Array, weights: Array, mean: Array, kinds: Array, sums: tuple[Array, Array]
) -> None:
    """Down each column, for each kind: the weight under each hat times itself and the next
    (kind, knot row, 2, x), and the weighted misses under each (kind, plane, knot row, x).

    `mean` is (plane, state). The rows of `sums` have `WIDTH` spare entries.
    """
    (mass, misses), (height, width) = sums, page.seen.shape
    (count, planes, knots, line), residual = misses.shape, np.empty(len(mean) * WIDTH, np.float32)
    for y in range(height):
        row, lower = page.upper[y], page.down[y]
        upper = 1 - lower
        for x in range(0, width, WIDTH):
            _off_paper(page, y, x, residual)
            state = load_first(states, y * width + x, width - x)
            weight = load_first(weights, y * width + x, width - x)
            own = gather_floats(kinds, state) if count > 1 else floats(0)
            for plane in range(planes):
                if any_lane(state != 0):
                    level = gather_floats(mean, state + plane * mean.shape[1])
                else:
                    level = floats(mean[plane, 0])
                store(residual, plane * WIDTH, load(residual, plane * WIDTH) - level)
            for kind in range(count):
                share, at = where(own == kind, weight, 0.0), (kind * knots + row) * 2 * line + x
                _add(mass, at, share * (upper * upper))
                _add(mass, at + line, share * (upper * lower))
                _add(mass, at + 2 * line, share * (lower * lower))
                for plane in range(planes):
                    miss = share * load(residual, plane * WIDTH)
                    at = ((kind * planes + plane) * knots + row) * line + x
                    _add(misses, at, miss * upper)
                    _add(misses, at + line, miss * lower)
