"""Gibbs updates of smooth sources, each pixel's label and values together.

A label decides whether its neighbours are contours, and that depends on theirs, so pixels three
apart are independent and there are nine colours. Images are (plane, y, x) with a border of
`MARGIN`; labels there are -1.
"""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.lane_math import (
    exp,
    log,
    maximum,
    normal_pair,
    random_bits,
    uniform,
)
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    floats,
    ints,
    lane_numbers,
    load,
    load_first,
    octets,
    sqrt,
    store,
    total,
    where,
)

Array = np.ndarray
MARGIN = 2


class Fields(NamedTuple):
    labels: Array
    sources: Array
    evidence: Array  # A' R^-1 x
    seen: Array  # 0 at a missing pixel
    added: Array  # a further score for each joint class, or empty


class Parameters(NamedTuple):
    planes: Array  # (channel, source)
    classes: Array  # (source)
    beta: Array  # (source)
    offsets: Array  # of the neighbours, beginning with right, left, below and above
    coupling: Array  # (channel, source, source): A' R^-1 A
    class_normal: Array  # (channel, source, class, [mean, precision, log precision])
    step_normal: Array  # (channel, source, [precision, log precision]), inside a region


@kernel
def draw_rows(
    start: int, stop: int, phase: int, fields: Fields, given: Parameters, keys: Array
) -> None:
    """Update the rows `3 * row + phase`, one source at a time."""
    labels, sources, evidence = fields.labels, fields.sources, fields.evidence
    seen, added, planes, classes = fields.seen, fields.added, given.planes, given.classes
    beta, offsets, coupling = given.beta, given.offsets, given.coupling
    class_normal, step_normal = given.class_normal, given.step_normal
    stride, field = labels.shape[2], labels.shape[1] * labels.shape[2]
    channels, most = planes.shape[0], class_normal.shape[2]
    region_label = np.empty(offsets.size * WIDTH, np.int32)
    odds = np.empty(most * WIDTH, np.float32)
    posterior = np.empty(most * channels * 2 * WIDTH, np.float32)
    blocks = (stride - 2 * MARGIN) // WIDTH
    for task in range(start * blocks * 3 * classes.size, stop * blocks * 3 * classes.size):
        j, column = task % classes.size, task // classes.size % 3
        row, block = divmod(task // (3 * classes.size), blocks)
        here = (3 * row + phase + MARGIN) * stride + MARGIN + block * WIDTH
        own = j * field + here
        # A neighbour's label if all its other neighbours share it: it is then inside a region
        # exactly when this pixel takes that label too.
        for n in range(offsets.size):
            label = load(labels, own + offsets[n])
            kept = label
            for m in range(offsets.size):
                if offsets[m] != -offsets[n]:
                    kept = where(load(labels, own + offsets[n] + offsets[m]) == label, kept, -1)
            store(region_label, n * WIDTH, ints(kept))

        highest = floats(-np.inf)
        for k in range(classes[j]):
            alike = floats(0)
            for n in range(offsets.size):
                alike += floats(load(labels, own + offsets[n]) == k)
            inside, score = alike == offsets.size, alike * beta[j]
            if added.size:
                joint = ints(0)
                for other in range(classes.size):
                    digit = ints(k) if other == j else ints(load(labels, other * field + here))
                    joint = joint * classes[other] + digit
                for q in range(added.shape[0]):
                    score += where(joint == q, load(added, q * field + here), 0.0)
            for c in range(channels):
                at = planes[c, j] * field + here
                mean, precision, log_precision = class_normal[c, j, k]
                step_precision, log_step_precision = step_normal[c, j]
                pull, full_weight = load(evidence, at), coupling[c, j, j]
                for other in range(classes.size):
                    if other != j:
                        value = load(sources, planes[c, other] * field + here)
                        pull -= value * coupling[c, j, other]
                alone = pull * (1 / full_weight)  # the value that the data alone would give
                pull, weight = pull * load(seen, here), load(seen, here) * full_weight
                followed = (load(sources, at - 1) + load(sources, at - stride)) * 0.5
                centre = where(inside, followed, mean)
                hold = where(inside, floats(step_precision), precision)
                twice = where(inside, floats(log_step_precision), log_precision)
                # Multiply in one normal factor at a time, keeping what its mismatch costs.
                twice -= hold * weight / (hold + weight) * (centre - alone) * (centre - alone)
                centre, hold = (centre * hold + pull) / (hold + weight), hold + weight
                for n in range(offsets.size):
                    freed, there = load(region_label, n * WIDTH) == k, at + offsets[n]
                    value = load(sources, there)
                    gain = (value - mean) * (value - mean) * precision + (
                        log_step_precision - log_precision
                    )
                    if n == 0 or n == 2:  # this pixel is half of what that one follows
                        wanted = value * 2.0 - load(sources, there - (stride if n == 0 else 1))
                        share = where(freed, floats(step_precision / 4), 0.0)
                        deviation, summed = wanted - centre, hold + share
                        gain -= hold * share / summed * deviation * deviation
                        centre, hold = centre + deviation * share / summed, summed
                    else:
                        parents = load(sources, there - 1) + load(sources, there - stride)
                        deviation = value - parents * 0.5
                        gain -= deviation * deviation * step_precision
                    twice += where(freed, gain, 0.0)
                score += (twice - log(hold)) * 0.5
                store(posterior, (k * channels + c) * 2 * WIDTH, centre)
                store(posterior, ((k * channels + c) * 2 + 1) * WIDTH, hold)
            store(odds, k * WIDTH, score)
            highest = maximum(highest, score)

        summed = floats(0)
        for k in range(classes[j]):
            summed += exp(load(odds, k * WIDTH) - highest)
            store(odds, k * WIDTH, summed)
        left = uniform(random_bits(keys[j, 0, 0], keys[j, 0, 1], here)) * summed
        chosen = ints(0)
        for k in range(classes[j] - 1):
            chosen += ints(left > load(odds, k * WIDTH))
        lane = lane_numbers()
        due = (lane - ((lane * 43) >> 7) * 3 == column) & (load(labels, own) >= 0)  # lane % 3
        store(labels, own, where(due, octets(chosen), load(labels, own)))
        for c in range(channels):
            centre, hold = floats(0), floats(1)
            for k in range(classes[j]):
                at = (k * channels + c) * 2 * WIDTH
                centre = where(chosen == k, load(posterior, at), centre)
                hold = where(chosen == k, load(posterior, at + WIDTH), hold)
            noise, _ = normal_pair(
                random_bits(keys[j, 2 * c + 1, 0], keys[j, 2 * c + 1, 1], here),
                random_bits(keys[j, 2 * c + 2, 0], keys[j, 2 * c + 2, 1], here),
            )
            at = planes[c, j] * field + here
            store(sources, at, where(due, centre + noise / sqrt(hold), load(sources, at)))


@kernel
def squared_steps(plane: Array, inside: Array) -> float:
    """The sum of squared differences from the neighbours' mean, over the pixels `inside`."""
    height, width = plane.shape
    summed = 0.0
    for y in range(1, height):
        squares = floats(0)
        for x in range(1, width, WIDTH):
            at, left = y * width + x, width - x
            followed = (load_first(plane, at - 1, left) + load_first(plane, at - width, left)) * 0.5
            step = load_first(plane, at, left) - followed
            squares += where(load_first(inside, at, left) > 0, step * step, 0.0)
        summed += total(squares)
    return summed
