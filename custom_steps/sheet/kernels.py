"""The mean field of a patch's labels, and what follows from it. Arrays are C-contiguous float32.

The stages follow each other down the patch, a row apart, so that all stays in the cache.
"""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import Vector, exp, log, maximum
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    any_lane,
    floats,
    lane_numbers,
    load,
    load_first,
    store,
    store_first,
    where,
)
from unbleed.models.sheet.tuning import BARE, CLASSES

Array = np.ndarray
PASSES = 3  # each carries a pixel's influence one pixel farther
HOPELESS = np.float32(-8)  # log odds under which a class is given no chance, which saves its sums
_COUNT, _RING = len(CLASSES), 4  # classes, and the rows that are kept of each stage
# The entries of `laws` (axis, class, entry). The last is the variance of the grain and the marks.
MARKS, SPREAD, SCATTER, SHIFT, SWING, FIXED = range(6)


class Given(NamedTuple):
    """What is known of each pixel apart from its class."""

    residual: Array  # (axis, y, x): what the ground, the tone and the expected ghost leave
    behind: Array  # (axis, y, x)
    fields: Array  # (field, y, x): the tone and the strength that the residual is without
    on_marks: Array  # the strength where there is a mark
    unsure: Array  # the grey darkness behind, a little wider: a ghost is least sure at its edges
    rough: Array  # the variance that a dark ground adds
    covered: Array  # by paint, or by a stroke's fringe
    seen: Array


class Shares(NamedTuple):
    """Posterior means, each as (plane, y, x). Those that have no planes are left out."""

    probability: Array  # of each class
    marks: Array  # on each axis
    departure: Array  # on each axis: of the ghost, from what was expected
    variance: Array  # of the grey departure
    evidence: Array  # five planes: see `FieldEvidence`


@inline
def _law(laws: Array, c: int, k: int, pixel: tuple[Vector, ...]) -> tuple[Vector, ...]:
    """For class `k` on axis `c`: the ghost's shift and variance, the miss and its variance."""
    residual, behind, unsure, excess, rough = pixel
    scatter, swing = unsure * laws[c, k, SCATTER], behind * laws[c, k, SWING]
    ghost = scatter * scatter + swing * swing
    shift = behind * (laws[c, k, SHIFT] - excess * np.float32(laws[0, k, SPREAD] > 0))
    return shift, ghost, residual - laws[c, k, MARKS] - shift, ghost + rough + laws[c, k, FIXED]


@inline
def _pixel(given: Given, c: int, at: int, n: int) -> tuple[Vector, ...]:
    size = given.seen.size
    return (
        load_first(given.residual, c * size + at, n),
        load_first(given.behind, c * size + at, n),
        load_first(given.unsure, at, n),
        load_first(given.fields, size + at, n) - load_first(given.on_marks, at, n),
        load_first(given.rough, at, n),
    )


@inline
def _score(given: Given, laws: Array, odds: Array, at: int, n: int, ring: Array, to: int) -> None:
    """Each class's log-likelihood, less a constant, plus its `odds` bare and covered."""
    half, covered = load_first(given.seen, at, n) * -0.5, load_first(given.covered, at, n)
    for k in range(_COUNT):
        deviance, squares, volume = floats(0), floats(0), floats(1)
        for c in range(len(laws)):
            _, _, miss, variance = _law(laws, c, k, _pixel(given, c, at, n))
            squares = squares * variance + miss * miss * volume  # over one denominator
            volume *= variance
            if c % 3 == 2 or c == len(laws) - 1:  # more factors could underflow
                deviance += squares / volume + log(volume)
                squares, volume = floats(0), floats(1)
        store(ring, to + k * ring.shape[3], deviance * half + covered * odds[1, k] + odds[0, k])


@inline
def _relax(ring: Array, coupling: Array, stage: int, y: int, x: int, n: int, work: Array) -> None:
    """One pass, from the scores, which are stage 0, and the pass before."""
    line = ring.shape[3]
    row = _COUNT * line
    for k in range(_COUNT):
        store(work, k * WIDTH, load(ring, y % _RING * row + k * line + x))
    for other in range(_COUNT if stage > 1 else 0):
        at = (stage - 1) * _RING * row + other * line + x
        here = at + y % _RING * row
        near = load(ring, at + (y - 1) % _RING * row) + load(ring, at + (y + 1) % _RING * row)
        near += load(ring, here - 1) + load(ring, here + 1)
        for k in range(_COUNT):
            if coupling[k, other]:
                store(work, k * WIDTH, load(work, k * WIDTH) + near * coupling[k, other])
    top, total = load(work, 0), floats(0)
    for k in range(1, _COUNT):
        top = maximum(top, load(work, k * WIDTH))
    for k in range(_COUNT):
        lead, weight = load(work, k * WIDTH) - top, floats(0)
        if any_lane(lead > HOPELESS):
            weight = where(lead > HOPELESS, exp(lead), 0.0)
        store(work, k * WIDTH, weight)
        total += weight
    scale = where(lane_numbers() < n, 1 / total, 0.0)
    for k in range(_COUNT):
        to = (stage * _RING + y % _RING) * row + k * line + x
        store(ring, to, load(work, k * WIDTH) * scale)


@inline
def _share(
    given: Given, laws: Array, at: int, n: int, ring: Array, held: int, out: Shares, to: int
) -> None:
    """In each class, every cause takes a share of the miss in proportion to its variance.

    Only bare paper tells of the fields: marks vary too smoothly for their pixels to count as
    independent.
    """
    size, line = out.marks.shape[1] * out.marks.shape[2], ring.shape[3]
    for k in range(len(out.probability)):
        store_first(out.probability, k * size + to, load(ring, held + k * line), n)
    seen, curvature, pull = load_first(given.seen, at, n), floats(0), floats(0)
    for c in range(len(laws)):
        pixel = _pixel(given, c, at, n)
        marks, departure, squares = floats(0), floats(0), floats(0)
        weight, weighted, behind = floats(0), floats(0), pixel[1]
        for k in range(_COUNT):
            share = load(ring, held + k * line) * seen
            if not any_lane(share > 0):
                continue
            shift, ghost, miss, variance = _law(laws, c, k, pixel)
            precision, spread = 1 / variance, laws[c, k, SPREAD]
            standard = miss * precision
            if spread:
                marks += share * (standard * (spread * spread) + laws[c, k, MARKS])
            else:
                weight += share * precision
                weighted += share * standard
            if len(out.departure):
                away = standard * ghost + shift
                departure += share * away
                squares += share * (away * away + ghost * (1 - ghost * precision))
        store_first(out.marks, c * size + to, marks, n)
        if len(out.departure):
            store_first(out.departure, c * size + to, departure, n)
        if len(out.variance) and c == 0:
            store_first(out.variance, to, maximum(squares - departure * departure, floats(0)), n)
        if len(out.evidence):
            plain = load_first(given.covered, at, n) < BARE
            weight, weighted = where(plain, weight, 0.0), where(plain, weighted, 0.0)
            weighted += weight * load_first(given.fields, given.seen.size + at, n) * behind
            if c == 0:
                weighted += weight * load_first(given.fields, at, n)
                store_first(out.evidence, to, weight, n)
                store_first(out.evidence, size + to, weight * behind, n)
                store_first(out.evidence, 3 * size + to, weighted, n)
            curvature += weight * behind * behind
            pull += weighted * behind
    if len(out.evidence):
        store_first(out.evidence, 2 * size + to, curvature, n)
        store_first(out.evidence, 4 * size + to, pull, n)


@kernel
def label_and_share(
    given: Given, laws: Array, odds: Array, coupling: Array, top: int, left: int, out: Shares
) -> None:
    """`out` covers the part of the patch that begins at `top` and `left`."""
    (height, width), (_, rows, columns) = given.seen.shape, out.marks.shape
    first, last = max(top - PASSES + 1, 0), min(top + rows + PASSES - 1, height)
    start, stop = max(left - PASSES + 1, 0), min(left + columns + PASSES - 1, width)
    ring = np.zeros((1 + PASSES, _RING, _COUNT, stop - start + WIDTH + 2), np.float32)
    work, row = np.empty(_COUNT * WIDTH, np.float32), _COUNT * ring.shape[3]
    for lead in range(first, last + PASSES - 1):
        for x in range(start, stop if lead < last else start, WIDTH):
            to = lead % _RING * row + x - start + 1
            _score(given, laws, odds, lead * width + x, stop - x, ring, to)
        for stage in range(1, PASSES + 1):
            y = lead - stage + 1
            if y == last:
                ring[stage, y % _RING].fill(0)
            for x in range(start, stop if first <= y < last else start, WIDTH):
                _relax(ring, coupling, stage, y, x - start + 1, stop - x, work)
        y = lead - PASSES + 1
        for x in range(0, columns if top <= y < top + rows else 0, WIDTH):
            held = (PASSES * _RING + y % _RING) * row + left + x - start + 1
            at, to = y * width + left + x, (y - top) * columns + x
            _share(given, laws, at, columns - x, ring, held, out, to)
