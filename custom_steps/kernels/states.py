"""Each pixel's likelihood in each of its states, and draws of those: see `linear.states`."""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import (
    Vector,
    exp,
    log,
    maximum,
    normal_pair,
    random_bits,
    uniform,
)
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    any_lane,
    floats,
    ints,
    load,
    load_first,
    store,
    store_first,
    where,
)

Array = np.ndarray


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
def off_paper(page: Page, y: int, x: int, residual: Array) -> None:
    (_, knots, width), pixels = page.paper.shape, page.seen.size
    for plane in range(len(page.order)):
        at, n = (plane * knots + page.upper[y]) * width + x, width - x
        above, below = load_first(page.paper, at, n), load_first(page.paper, at + width, n)
        value = load_first(page.data, page.order[plane] * pixels + y * width + x, n)
        store(residual, plane * WIDTH, value - above - (below - above) * page.down[y])


@inline
def weigh_states(page: Page, laws: Laws, y: int, x: int, work: Array) -> None:
    """Fill `work` with residuals, whitened ones, and each state's distance and log density."""
    (kinds, groups, size, _), line, width = laws.whiten.shape, work.shape[1], page.seen.shape[1]
    off_paper(page, y, x, work)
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
def work_for(page: Page, laws: Laws) -> Array:
    return np.empty((4, max(len(page.order), len(laws.kind)) * WIDTH), np.float32)


@inline
def class_score(laws: Laws, work: Array, joint: int) -> Vector:
    """A joint class's log-likelihood after `weigh_states`, with its states summed out."""
    score, count, densities = floats(-np.inf), 0, 3 * work.shape[1]
    for q in range(len(laws.joint)):
        if laws.joint[q] == joint:
            score, count = maximum(score, load(work, densities + q * WIDTH)), count + 1
    if count > 1:
        odds = floats(0)
        for q in range(len(laws.joint)):
            if laws.joint[q] == joint:
                odds += exp(load(work, densities + q * WIDTH) - score)
        score += log(odds)
    return score


@kernel
def score_classes(start: int, stop: int, page: Page, laws: Laws, scores: Array) -> None:
    """Fill `scores` (joint class, y, x) with each `class_score`."""
    work, width = work_for(page, laws), page.seen.shape[1]
    for y in range(start, stop):
        for x in range(0, width, WIDTH):
            weigh_states(page, laws, y, x, work)
            for joint in range(len(scores)):
                at = joint * page.seen.size + y * width + x
                store_first(scores, at, class_score(laws, work, joint), width - x)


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
    (states, distances), work, width = out, work_for(page, laws), page.seen.shape[1]
    line, count = work.shape[1], len(laws.joint)
    for y in range(start, stop):
        for x in range(0, width, WIDTH):
            weigh_states(page, laws, y, x, work)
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


@kernel
def draw_gamma(shape: float, key: Array, out: Array) -> None:
    """Of a `shape` of 1 or more and rate 1, by the method of Marsaglia and Tsang (2000)."""
    d = np.float32(shape - 1 / 3)
    c = np.float32((9 * d) ** -0.5)
    for at in range(0, out.size, WIDTH):
        drawn, attempt = floats(0), 0
        while any_lane(drawn == 0.0):
            first, second = key[0], key[1] + 3 * attempt
            z, _ = normal_pair(random_bits(first, second, at), random_bits(first, second + 1, at))
            v, u = maximum(z * c + 1.0, floats(1e-9)), uniform(random_bits(first, second + 2, at))
            accept = log(u) < z * z * 0.5 + (1.0 - v * v * v + log(v) * 3.0) * d
            drawn, attempt = where((drawn == 0.0) & accept, v * v * v * d, drawn), attempt + 1
        store_first(out, at, drawn, out.size - at)
