"""The sheet model's loops over pixels. Arrays are C-contiguous float32, with the pixels flat."""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import Vector, exp, log, maximum
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    any_lane,
    floats,
    load,
    load_first,
    store,
    store_first,
    where,
)
from unbleed.models.sheet.classes import ClassTable
from unbleed.models.sheet.tuning import BARE

Array = np.ndarray
HOPELESS = np.float32(-8)  # log odds under which a class is given no chance, which saves its sums


class Given(NamedTuple):
    """What is known of each pixel apart from its class."""

    residual: Array  # (axis, pixel): what the ground, the tone and the expected ghost leave
    behind: Array  # (axis, pixel)
    unsure: Array  # the grey darkness behind, a little wider: a ghost is least sure at its edges
    excess: Array  # strength that shows on bare paper alone
    rough: Array  # the variance that a dark ground adds
    covered: Array  # by paint, or by a stroke's fringe
    seen: Array


class Shares(NamedTuple):
    """Posterior means, given the classes' probabilities."""

    marks: Array  # (axis, pixel)
    departure: Array  # (axis, pixel): of the ghost, from what was expected
    variance: Array  # of the grey departure
    evidence: Array  # (5, pixel): see `FieldEvidence`


@inline
def _law(table: ClassTable, k: int, c: int, pixel: tuple[Vector, ...]) -> tuple[Vector, ...]:
    """For class `k` on axis `c`: the ghost's shift and variance, the miss and its variance."""
    residual, behind, unsure, excess, rough = pixel
    scatter, swing, spread = (
        unsure * table.scatter[k, c],
        behind * table.swing[k],
        table.spread[k, c],
    )
    ghost = scatter * scatter + swing * swing
    shift = behind * (table.shift[k] - excess * np.float32(table.spread[k, 0] > 0))
    variance = ghost + rough + (table.noise[c] * table.noise[c] + spread * spread)
    return shift, ghost, residual - table.marks[k, c] - shift, variance


@inline
def _pixel(given: Given, c: int, at: int, n: int) -> tuple[Vector, ...]:
    on_axis = c * given.seen.size + at
    return (
        load_first(given.residual, on_axis, n),
        load_first(given.behind, on_axis, n),
        load_first(given.unsure, at, n),
        load_first(given.excess, at, n),
        load_first(given.rough, at, n),
    )


@kernel
def score_classes(given: Given, table: ClassTable, odds: Array, scores: Array) -> None:
    """Each class's log-likelihood, less a constant, plus its `odds` bare and covered."""
    size, axes = given.seen.size, len(given.residual)
    for at in range(0, size, WIDTH):
        n = min(WIDTH, size - at)
        half, covered = load_first(given.seen, at, n) * -0.5, load_first(given.covered, at, n)
        for k in range(len(scores)):
            deviance, volume = floats(0), floats(1)
            for c in range(axes):
                _, _, miss, variance = _law(table, k, c, _pixel(given, c, at, n))
                deviance += miss * miss / variance
                volume *= variance
                if c % 3 == 2 or c == axes - 1:  # more factors could underflow
                    deviance += log(volume)
                    volume = floats(1)
            store_first(
                scores, k * size + at, deviance * half + covered * odds[1, k] + odds[0, k], n
            )


@kernel
def relax_labels(scores: Array, coupling: Array, old: Array, new: Array) -> None:
    """One mean-field pass. All but `coupling` are (class, y, x); `old` and `new` have a border."""
    classes, rows, columns = scores.shape
    width, plane = columns + 2, (rows + 2) * (columns + 2)
    around, field = np.empty(classes * WIDTH, np.float32), np.empty(classes * WIDTH, np.float32)
    for y in range(rows):
        for x in range(0, columns, WIDTH):
            n, at = min(WIDTH, columns - x), (y + 1) * width + x + 1
            for k in range(classes):
                here = k * plane + at
                sums = load_first(old, here - width, n) + load_first(old, here + width, n)
                sums += load_first(old, here - 1, n) + load_first(old, here + 1, n)
                store(around, k * WIDTH, sums)
            top = floats(-1e30)
            for k in range(classes):
                value = load_first(scores, (k * rows + y) * columns + x, n)
                for other in range(classes):
                    if coupling[k, other]:
                        value += load(around, other * WIDTH) * coupling[k, other]
                store(field, k * WIDTH, value)
                top = maximum(top, value)
            total = floats(0)
            for k in range(classes):
                lead, weight = load(field, k * WIDTH) - top, floats(0)
                if any_lane(lead > HOPELESS):
                    weight = where(lead > HOPELESS, exp(lead), 0.0)
                store(field, k * WIDTH, weight)
                total += weight
            total = 1 / total
            for k in range(classes):
                store_first(new, k * plane + at, load(field, k * WIDTH) * total, n)


@kernel
def share_residual(
    given: Given, table: ClassTable, probability: Array, fields: Array, out: Shares
) -> None:
    """In each class, every cause takes a share of the miss in proportion to its variance.

    `fields` are the tone and the strength that the residual is without. Only bare paper tells of
    them: marks vary too smoothly for their pixels to count as independent.
    """
    size = given.seen.size
    for at in range(0, size, WIDTH):
        n = min(WIDTH, size - at)
        seen = load_first(given.seen, at, n)
        plain = where(load_first(given.covered, at, n) < BARE, floats(1), 0.0)
        tone, strength = load_first(fields, at, n), load_first(fields, size + at, n)
        curvature, pull = floats(0), floats(0)
        for c in range(len(given.residual)):
            pixel = _pixel(given, c, at, n)
            marks, departure, squares = floats(0), floats(0), floats(0)
            weight, weighted, behind = floats(0), floats(0), pixel[1]
            for k in range(len(probability)):
                share = load_first(probability, k * size + at, n) * seen
                if not any_lane(share > 0):
                    continue
                shift, ghost, miss, variance = _law(table, k, c, pixel)
                precision, spread = 1 / variance, table.spread[k, c]
                standard = miss * precision
                if spread:
                    marks += share * (standard * (spread * spread) + table.marks[k, c])
                else:
                    weight += share * precision * plain
                    weighted += share * standard * plain
                away = standard * ghost + shift
                departure += share * away
                squares += share * (away * away + ghost * (1 - ghost * precision))
            store_first(out.marks, c * size + at, marks, n)
            store_first(out.departure, c * size + at, departure, n)
            weighted += weight * strength * behind
            if c == 0:
                weighted += weight * tone
                store_first(
                    out.variance, at, maximum(squares - departure * departure, floats(0)), n
                )
                store_first(out.evidence, at, weight, n)
                store_first(out.evidence, size + at, weight * behind, n)
                store_first(out.evidence, 3 * size + at, weighted, n)
            curvature += weight * behind * behind
            pull += weighted * behind
        store_first(out.evidence, 2 * size + at, curvature, n)
        store_first(out.evidence, 4 * size + at, pull, n)
