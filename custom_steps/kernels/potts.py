"""One colour of a checkerboard pass over Potts fields: an exact draw, or a mean-field update.

Fields are stored as (plane, column parity, row, half-row) with a border of one, so that the
pixels of a colour, and each of their neighbours, are contiguous. The log-likelihood of joint
class `q` is `weights[q] @ (planes, 1)`, and zero for class 0.
"""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import Vector, exp, log, maximum, random_bits, uniform
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    any_lane,
    floats,
    lane_numbers,
    load,
    octets,
    store,
    total,
    where,
)

Array = np.ndarray
_CERTAIN = 20.0  # log odds past which a float32 uniform could not pick the lesser class anyway


class Colour(NamedTuple):
    """Pixels of which no two are neighbours."""

    parities: Array  # of its columns in even and in odd rows; -1 skips the row
    offsets: Array  # (column parity, neighbour)
    later: int  # how many of those, the first, are of a later colour


class Scores(NamedTuple):
    weights: Array  # (joint class, plane + 1)
    slots: Array  # (joint class, source): source * most + label
    beta: Array  # (source)
    most: int  # classes of any source


class Relaxed(NamedTuple):
    """The mean field's state, and each strip's sums for its bound."""

    probability: Array  # of each slot, laid out as labels are
    joint: Array  # that of each joint class
    width: int
    edges: Array  # the first row of each strip
    agreement: Array  # (strip, source): with the neighbours of later colours
    normaliser: Array  # (strip): its log


@kernel
def split_planes(start: int, stop: int, planes: Array, data: Array) -> None:
    """Into `data` (row, column parity, block, plane, lane)."""
    padded = np.zeros((data.shape[2], 2 * WIDTH), np.float32)
    for y in range(start, stop):
        for f in range(len(planes)):
            row, flat = planes[f, y], padded.ravel()
            for x in range(row.size):
                flat[x] = row[x]
            for block in range(len(padded)):
                both, even, odd = padded[block], data[y, 0, block, f], data[y, 1, block, f]
                for i in range(WIDTH):
                    even[i], odd[i] = both[2 * i], both[2 * i + 1]


@kernel
def split_columns(start: int, stop: int, labels: Array, split: Array) -> None:
    for source in range(labels.shape[0]):
        for y in range(start, stop):
            row = labels[source, y]
            even, odd = split[source, 0, y + 1, 1:], split[source, 1, y + 1, 1:]
            for i in range(row.size // 2):
                even[i] = row[2 * i]
                odd[i] = row[2 * i + 1]
            even[(row.size - 1) // 2] = row[(row.size - 1) // 2 * 2]


@kernel
def join_columns(start: int, stop: int, split: Array, labels: Array) -> None:
    for source in range(labels.shape[0]):
        for y in range(start, stop):
            row = labels[source, y]
            even, odd = split[source, 0, y + 1, 1:], split[source, 1, y + 1, 1:]
            for i in range(row.size // 2):
                row[2 * i] = even[i]
                row[2 * i + 1] = odd[i]
            row[(row.size - 1) // 2 * 2] = even[(row.size - 1) // 2]


@inline
def _score_classes(
    data: Array, at: int, weights: Array, slots: Array, effective_field: Array, odds: Array
) -> tuple[Vector, Vector]:
    """Fill `odds` with the log odds of the joint classes; return the highest and the next.

    `effective_field` holds beta times the number of neighbours in each of each source's classes.
    """
    planes, classes = data.shape[3], weights.shape[0]
    highest = second = floats(-np.inf)
    for q in range(classes):
        score = floats(weights[q, planes])
        if q:
            for f in range(planes):
                score += load(data, at + f * WIDTH) * weights[q, f]
        for source in range(slots.shape[1]):
            score += load(effective_field, slots[q, source] * WIDTH)
        store(odds, q * WIDTH, score)
        second = maximum(second, where(score < highest, score, highest))
        highest = maximum(highest, score)
    return highest, second


@inline
def _exponentiate(odds: Array, highest: Vector) -> Vector:
    """Turn log odds into odds against the `highest`, and return their sum."""
    summed = floats(0)
    for at in range(0, odds.size, WIDTH):
        value = exp(load(odds, at) - highest)
        store(odds, at, value)
        summed += value
    return summed


@kernel
def draw_colour(
    start: int, stop: int, colour: Colour, data: Array, scores: Scores, labels: Array, key: Array
) -> None:
    """Draw all sources' labels jointly at the pixels of one colour in rows `start` to `stop`."""
    parities, offsets = colour.parities, colour.offsets
    weights, slots, beta, most = scores.weights, scores.slots, scores.beta, scores.most
    sources, classes, blocks = labels.shape[0], weights.shape[0], data.shape[2]
    field = labels.size // sources
    effective_field = np.empty(sources * most * WIDTH, np.float32)
    odds = np.empty(classes * WIDTH, np.float32)
    for y in range(start, stop):
        parity = parities[y & 1]
        for block in range(blocks if parity >= 0 else 0):
            here = (parity * labels.shape[2] + y + 1) * labels.shape[3] + 1 + block * WIDTH
            for source in range(sources):
                for k in range(most):
                    count = octets(0)
                    for n in range(0, offsets.shape[1], 4):
                        for m in range(4):
                            at = source * field + here + offsets[parity, n + m]
                            count += octets(load(labels, at) == k)
                    store(
                        effective_field, (source * most + k) * WIDTH, floats(count) * beta[source]
                    )
            counter = ((y * 2 + parity) * blocks + block) * WIDTH
            at = counter * data.shape[3]
            highest, second = _score_classes(data, at, weights, slots, effective_field, odds)
            outside, passed = load(labels, here) < 0, floats(0)
            if any_lane((highest - second < _CERTAIN) & (load(labels, here) >= 0)):
                summed = _exponentiate(odds, highest)
                left = uniform(random_bits(key[0], key[1], counter)) * summed
                for q in range(classes - 1):
                    left -= load(odds, q * WIDTH)
                    passed += where(left > 0.0, floats(1), 0.0)
            else:
                for q in range(1, classes):
                    passed = where(load(odds, q * WIDTH) == highest, q, passed)
            chosen = octets(passed - 128.0)  # up to 256 classes in a signed byte
            for source in range(sources):
                label = octets(0)
                for q in range(1, classes):
                    label = where(chosen == q - 128, slots[q, source] - source * most, label)
                store(labels, source * field + here, where(outside, -1, label))


@kernel
def relax_colour(
    start: int, stop: int, colour: Colour, data: Array, scores: Scores, state: Relaxed
) -> None:
    """Update the probabilities of one colour, in strips `start` to `stop`."""
    parities, offsets, later = colour.parities, colour.offsets, colour.later
    weights, slots, beta, most = scores.weights, scores.slots, scores.beta, scores.most
    probability, joint, width, edges = state.probability, state.joint, state.width, state.edges
    agreement, normaliser = state.agreement, state.normaliser
    sources, classes, blocks, planes = slots.shape[1], weights.shape[0], *data.shape[2:4]
    field = probability.size // probability.shape[0]
    effective_field = np.empty(sources * most * WIDTH, np.float32)
    odds = np.empty(classes * WIDTH, np.float32)
    for strip in range(start, stop):
        for y in range(edges[strip], edges[strip + 1]):
            parity = parities[y & 1]
            if parity < 0:
                continue
            for block in range(blocks):
                here = (parity * probability.shape[2] + y + 1) * probability.shape[3]
                here += 1 + block * WIDTH
                for slot in range(sources * most):
                    count = floats(0)
                    for n in range(offsets.shape[1]):
                        count += load(probability, slot * field + here + offsets[parity, n])
                    store(effective_field, slot * WIDTH, count * beta[slot // most])
                    store(probability, slot * field + here, floats(0))
                at = ((y * 2 + parity) * blocks + block) * planes * WIDTH
                unit, _ = _score_classes(data, at, weights, slots, effective_field, odds)
                summed = _exponentiate(odds, unit)
                inside = (lane_numbers() + block * WIDTH) * 2 + parity < width
                normaliser[strip] += total(where(inside, log(summed) + unit, 0.0))
                scale = where(inside, 1.0 / summed, 0.0)
                for q in range(classes):
                    share = load(odds, q * WIDTH) * scale
                    share = where(share > 1e-15, share, 0.0)
                    for source in range(sources):
                        to = slots[q, source] * field + here
                        store(probability, to, load(probability, to) + share)
                    row = (q * joint.shape[1] + y) * 2 + parity
                    store(joint, (row * blocks + block) * WIDTH, share)
                for slot in range(sources * most if later else 0):
                    count = floats(0)
                    for n in range(later):
                        count += load(probability, slot * field + here + offsets[parity, n])
                    count *= load(probability, slot * field + here)
                    agreement[strip, slot // most] += total(count)
