"""One mean-field pass of the linear model, which reads each pixel once.

    q(z) ∝ p(x | z) exp(Σ_j β_j Σ_neighbours q(z_j))

A pixel's labels, edges and weight stay joint. Alternate pixels of a block are updated in turn.
"""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import Vector, exp, log, maximum
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    floats,
    lane_numbers,
    load,
    load_first,
    sqrt,
    store,
    store_first,
    where,
)
from unbleed.custom_steps.kernels.states import (
    ImageData,
    PackedLikelihood,
    Sums,
    add,
    add_block,
    class_score,
    flush,
    weigh_states,
    work_for,
)

Array = np.ndarray
_NEGLIGIBLE = 1e-12  # a share; smaller ones would make products slow


class Labels(NamedTuple):
    probability: Array  # (source * class, y, x), with a border of zeros
    offsets: Array  # of the neighbours
    slots: Array  # (joint class, source): the plane of each label
    beta: Array  # (source)
    totals: Array  # (band, source + 1): the change in agreement, and Σ q log p(x | z) - q log q


class Sources(NamedTuple):
    """Given a state, their mean is `offset + gain @ r`. If `moments` is empty they are skipped."""

    gain: Array  # (kind, source plane, plane of its group)
    given: Array  # (offset or variance, state, source plane)
    prior: Array  # (mean or variance, state, source plane): at a missing pixel
    order: Array  # the source planes, group by group
    moments: Array  # (mean or sd, source plane, pixel)


@inline
def _update(labels: Labels, here: int, own: Vector, classes: Array, row: Array) -> None:
    """The `own` lanes. `classes` has the joint classes' scores, their q, and room for 3 more."""
    (count, sources), (planes, height, width) = labels.slots.shape, labels.probability.shape
    most, line = planes // sources, classes.shape[1]
    for slot in range(planes):
        around = floats(0)
        for offset in labels.offsets:
            around += load(labels.probability, slot * height * width + here + offset)
        store(classes, 2 * line + slot * WIDTH, around)
        store(classes, 3 * line + slot * WIDTH, floats(0))
    highest, summed = floats(-np.inf), floats(0)
    for joint in range(count):
        score = load(classes, joint * WIDTH)
        for j in range(sources):
            score += load(classes, 2 * line + labels.slots[joint, j] * WIDTH) * labels.beta[j]
        store(classes, 4 * line + joint * WIDTH, score)
        highest = maximum(highest, score)
    for at in range(4 * line, 4 * line + count * WIDTH, WIDTH):
        store(classes, at, exp(load(classes, at) - highest))
        summed += load(classes, at)
    scale, bound = 1.0 / summed, highest + log(summed)
    for joint in range(count):
        share, at = load(classes, 4 * line + joint * WIDTH) * scale, line + joint * WIDTH
        share = where(share > _NEGLIGIBLE, share, 0.0)
        store(classes, at, where(own, share, load(classes, at)))
        for j in range(sources):
            add(classes, 3 * line + labels.slots[joint, j] * WIDTH, share)
    for slot in range(planes):
        at, around = slot * height * width + here, load(classes, 2 * line + slot * WIDTH)
        old = load(labels.probability, at)
        new = where(own, load(classes, 3 * line + slot * WIDTH), old)
        store(labels.probability, at, new)
        add(row, slot // most * WIDTH, (new - old) * around)
        bound -= new * around * labels.beta[slot // most]
    add(row, sources * WIDTH, where(own, bound, 0.0))


@inline
def _share_out(
    likelihood: PackedLikelihood, work: Array, classes: Array, seen: Vector, shares: Array
) -> None:
    """Each state's share p, and then w = p E[weight], which is 0 where nothing is `seen`."""
    states, line = len(likelihood.kind), work.shape[1]
    for q in range(states):
        share = load(classes, classes.shape[1] + likelihood.joint[q] * WIDTH)
        if states > likelihood.joint[-1] + 1:
            share *= exp(
                load(work, 3 * line + q * WIDTH) - load(classes, likelihood.joint[q] * WIDTH)
            )
        share = weight = where(share > _NEGLIGIBLE, share, 0.0)
        if likelihood.nu:
            weight = (
                share * (2 * likelihood.shape) / (load(work, 2 * line + q * WIDTH) + likelihood.nu)
            )
        store(shares, (2 * states + q) * WIDTH, share)
        store(shares, q * WIDTH, where(seen, share, 0.0))
        store(shares, (states + q) * WIDTH, where(seen, weight, 0.0))


@inline
def _average_sources(
    sources: Sources,
    likelihood: PackedLikelihood,
    work: Array,
    shares: Array,
    seen: Vector,
    at: int,
    n: int,
) -> None:
    """Their mean and sd, as a mixture over the states. It overwrites the p and w of `shares`."""
    (kinds, planes, size), states = sources.gain.shape, len(likelihood.kind)
    depth, pixels = planes // likelihood.whiten.shape[1], sources.moments.shape[2]
    for j in range(planes):
        mean = variance = floats(0)
        for kind in range(kinds):
            gained = floats(0)
            for a in range(size):
                gained += load(work, (j // depth * size + a) * WIDTH) * sources.gain[kind, j, a]
            for q in range(states):
                if likelihood.kind[q] == kind:
                    own = where(seen, gained + sources.given[0, q, j], sources.prior[0, q, j])
                    store(shares, q * WIDTH, own)
                    mean += own * load(shares, (2 * states + q) * WIDTH)
        for q in range(states):
            own, deviation = floats(sources.given[1, q, j]), load(shares, q * WIDTH) - mean
            if likelihood.nu:  # E[1 / weight]
                own *= (load(work, 2 * work.shape[1] + q * WIDTH) + likelihood.nu) / (
                    2 * likelihood.shape - 2
                )
            own = where(seen, own, sources.prior[1, q, j]) + deviation * deviation
            variance += own * load(shares, (2 * states + q) * WIDTH)
        to = sources.order[j] * pixels + at
        store_first(sources.moments, to, mean, n)
        store_first(sources.moments, to + sources.moments[0].size, sqrt(variance), n)


@kernel
def relax(
    start: int,
    stop: int,
    parity: int,
    image: ImageData,
    likelihood: PackedLikelihood,
    labels: Labels,
    sums: Sums,
    sources: Sources,
) -> None:
    """Every other band, so that threads don't meet."""
    work, width, count = work_for(image, likelihood), image.seen.shape[1], len(labels.slots)
    classes = np.zeros((5, max(count, len(labels.probability)) * WIDTH), np.float32)
    shares = np.empty(3 * len(likelihood.kind) * WIDTH, np.float32)
    moments = np.zeros(sums.moments.shape[1] * WIDTH, np.float32)
    totals = np.zeros(labels.totals.shape[1] * WIDTH, np.float32)
    for band in range(2 * start + parity, 2 * stop + parity, 2):
        columns = sums.columns[band]
        for y in range(sums.edges[band], sums.edges[band + 1]):
            for x in range(0, width, WIDTH):
                weigh_states(image, likelihood, y, x, work)
                for joint in range(count):
                    store(classes, joint * WIDTH, class_score(likelihood, work, joint))
                here, lane = (y + 1) * labels.probability.shape[2] + x + 1, lane_numbers()
                for half in range(2):
                    own = (((lane + y) & 1) == half) & (lane < width - x)
                    _update(labels, here, own, classes, totals)
                seen = load_first(image.seen, y * width + x, width - x) != 0
                _share_out(likelihood, work, classes, seen, shares)
                if sources.moments.size:
                    _average_sources(
                        sources, likelihood, work, shares, seen, y * width + x, width - x
                    )
                else:
                    add_block(likelihood, work, shares, moments, columns, x, image.down[y])
            flush(moments, sums.moments[band])
            flush(totals, labels.totals[band])
