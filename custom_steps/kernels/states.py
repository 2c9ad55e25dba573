"""Each pixel's likelihood in each of its states, draws of those, and their sums."""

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
    total,
    where,
)

Array = np.ndarray


class ImageData(NamedTuple):
    """The data, and the paper under them as rows of knots that are already interpolated across."""

    data: Array  # (plane, pixel)
    order: Array  # the planes, group by group
    seen: Array  # (y, x): 0 or 1
    paper: Array  # (plane in that order, knot row, x)
    upper: Array  # (y): the knot row above
    down: Array  # (y): the weight of the one below


class PackedLikelihood(NamedTuple):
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

    def only(self, states: Array) -> "PackedLikelihood":
        """With these as the states of a single joint class."""
        by_state = "mean", "kind", "constant", "log_chance"
        own = {name: getattr(self, name)[states] for name in by_state}
        return self._replace(joint=0 * self.joint[states], **own)


@inline
def off_paper(image: ImageData, y: int, x: int, residual: Array) -> None:
    (_, knots, width), pixels = image.paper.shape, image.seen.size
    for plane in range(len(image.order)):
        at, n = (plane * knots + image.upper[y]) * width + x, width - x
        above, below = load_first(image.paper, at, n), load_first(image.paper, at + width, n)
        value = load_first(image.data, image.order[plane] * pixels + y * width + x, n)
        store(residual, plane * WIDTH, value - above - (below - above) * image.down[y])


@inline
def weigh_states(
    image: ImageData, likelihood: PackedLikelihood, y: int, x: int, work: Array
) -> None:
    """Fill `work` with residuals, whitened ones, and each state's distance and log density."""
    (kinds, groups, size, _), line, width = (
        likelihood.whiten.shape,
        work.shape[1],
        image.seen.shape[1],
    )
    off_paper(image, y, x, work)
    seen = load_first(image.seen, y * width + x, width - x) != 0
    for kind in range(kinds):
        for g in range(groups):
            for a in range(size):
                white = floats(0)
                for b in range(a + 1):
                    white += load(work, (g * size + b) * WIDTH) * likelihood.whiten[kind, g, a, b]
                store(work, line + (g * size + a) * WIDTH, white)
        for q in range(len(likelihood.kind)):
            if likelihood.kind[q] != kind:
                continue
            distance = floats(0)
            for plane in range(groups * size):
                deviation = load(work, line + plane * WIDTH) - likelihood.mean[q, plane]
                distance += deviation * deviation
            cost = (
                log(distance + likelihood.nu) * likelihood.shape
                if likelihood.nu
                else distance * 0.5
            )
            store(work, 2 * line + q * WIDTH, distance)
            store(
                work,
                3 * line + q * WIDTH,
                where(seen, likelihood.constant[q] - cost, likelihood.log_chance[q]),
            )


@inline
def work_for(image: ImageData, likelihood: PackedLikelihood) -> Array:
    return np.empty((4, max(len(image.order), len(likelihood.kind)) * WIDTH), np.float32)


@inline
def class_score(likelihood: PackedLikelihood, work: Array, joint: int) -> Vector:
    """A joint class's log-likelihood after `weigh_states`, with its states summed out."""
    score, count, densities = floats(-np.inf), 0, 3 * work.shape[1]
    for q in range(len(likelihood.joint)):
        if likelihood.joint[q] == joint:
            score, count = maximum(score, load(work, densities + q * WIDTH)), count + 1
    if count > 1:
        odds = floats(0)
        for q in range(len(likelihood.joint)):
            if likelihood.joint[q] == joint:
                odds += exp(load(work, densities + q * WIDTH) - score)
        score += log(odds)
    return score


@kernel
def score_classes(
    start: int, stop: int, image: ImageData, likelihood: PackedLikelihood, scores: Array
) -> None:
    """Fill `scores` (joint class, y, x) with each `class_score`."""
    work, width = work_for(image, likelihood), image.seen.shape[1]
    for y in range(start, stop):
        for x in range(0, width, WIDTH):
            weigh_states(image, likelihood, y, x, work)
            for joint in range(len(scores)):
                at = joint * image.seen.size + y * width + x
                store_first(scores, at, class_score(likelihood, work, joint), width - x)


@kernel
def draw_states(
    start: int,
    stop: int,
    image: ImageData,
    likelihood: PackedLikelihood,
    joint: Array,
    key: Array,
    states: Array,
    distances: Array,
) -> None:
    """A state within each pixel's `joint` class, and its distance."""
    work, width = work_for(image, likelihood), image.seen.shape[1]
    line, count = work.shape[1], len(likelihood.joint)
    for y in range(start, stop):
        for x in range(0, width, WIDTH):
            weigh_states(image, likelihood, y, x, work)
            at, n = y * width + x, width - x
            own, top, summed = load_first(joint, at, n), floats(-np.inf), floats(0)
            for q in range(count):
                top = maximum(
                    top, where(own == likelihood.joint[q], load(work, 3 * line + q * WIDTH), top)
                )
            for q in range(count):
                store(work, q * WIDTH, summed)  # of those before
                if any_lane(own == likelihood.joint[q]):
                    odds = exp(load(work, 3 * line + q * WIDTH) - top)
                    summed += where(own == likelihood.joint[q], odds, 0.0)
            chance = uniform(random_bits(key[0], key[1], at)) * summed
            state, distance = ints(0), floats(0)
            for q in range(count):
                reached = (own == likelihood.joint[q]) & (load(work, q * WIDTH) < chance)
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


# Sufficient statistics of the pixels, each of which is shared out among its states.
#
# With r a pixel's data less the paper, p its share of a state and w = p times its weight, they are
# Σ p, Σ w and Σ w r for each state, and Σ w r r' for each kind.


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
    likelihood: PackedLikelihood,
    residual: Array,
    shares: Array,
    row: Array,
    columns: Array,
    x: int,
    lower: float,
) -> None:
    """Add `shares` (p or w, state) of a block of pixels to the `row`'s moments and to `columns`."""
    (kinds, groups, size, _), states, line = (
        likelihood.whiten.shape,
        len(likelihood.kind),
        columns.shape[1],
    )
    planes = groups * size
    hatted, at = (states + kinds * planes) * line, states * (planes + 2) * WIDTH
    for kind in range(kinds):
        of_kind = floats(0)
        for q in range(states):
            weight = load(shares, (states + q) * WIDTH)
            if likelihood.kind[q] != kind or not any_lane(weight > 0.0):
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
    start: int,
    stop: int,
    image: ImageData,
    likelihood: PackedLikelihood,
    states: Array,
    weights: Array,
    sums: Sums,
) -> None:
    """For pixels that each have one state and one weight, which is 0 if they are missing."""
    work, width, count = work_for(image, likelihood), image.seen.shape[1], len(likelihood.kind)
    shares = np.empty(2 * count * WIDTH, np.float32)
    row = np.zeros(sums.moments.shape[1] * WIDTH, np.float32)
    for band in range(start, stop):
        columns = sums.columns[band]
        for y in range(sums.edges[band], sums.edges[band + 1]):
            for x in range(0, width, WIDTH):
                off_paper(image, y, x, work)
                state = load_first(states, y * width + x, width - x)
                weight = load_first(weights, y * width + x, width - x)
                for q in range(count):
                    own = (state == q) & (weight > 0.0)
                    store(shares, q * WIDTH, where(own, floats(1), 0.0))
                    store(shares, (count + q) * WIDTH, where(own, weight, 0.0))
                add_block(likelihood, work, shares, row, columns, x, image.down[y])
            flush(row, sums.moments[band])
