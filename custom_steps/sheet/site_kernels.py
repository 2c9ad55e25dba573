"""One sweep over a side's labels and marks.

A pixel's label and mark are proposed together from what its own side says of them. The proposal
is accepted by what the other side says of the ghost that it would cast.
"""

import math
from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import log
from unbleed.custom_steps.kernels.lanes import WIDTH, load, store
from unbleed.custom_steps.sheet.ghost_window import (
    Other,
    cast_change,
    empty_window,
    ghost_log_ratio,
    move_window,
)

Array = np.ndarray
_NEVER = -37.0  # log odds that a uniform of 53 bits can't pick


class Own(NamedTuple):
    """The side that is drawn. Planes are (class, axis, y, x) unless they say otherwise."""

    miss: Array  # of the datum, had the pixel that class and no mark
    variance: Array  # the same; infinite where nothing was seen
    odds: Array  # (class, y, x)
    coupling: Array  # (class, class)
    mean: Array  # (class, axis): of the marks
    spread: Array  # the same; 0 for a class without marks


class Cast(NamedTuple):
    """From a mark to its ghost."""

    to_channels: Array
    wash: Array  # (channel, y, x)
    curves: Array  # (curve, 3): weight, saturation and squared toe
    colour: Array
    blur: Array  # (y, x)


@inline
def _add_cause(cast: Cast, mark: Array, y: int, x: int, sign: float, change: Array) -> None:
    for channel in range(len(cast.wash)):
        own = cast.wash[channel, y, x]
        for axis in range(mark.size):
            own += cast.to_channels[channel, axis] * mark[axis]
        if own <= 0:
            continue
        cause = 0.0
        for curve in range(len(cast.curves)):
            weight, saturation, toe = (
                cast.curves[curve, 0],
                cast.curves[curve, 1],
                cast.curves[curve, 2],
            )
            stopped = -math.expm1(-saturation * own) if saturation else own
            cause += weight * stopped * (own * own / (own * own + toe) if toe else 1.0)
        for axis in range(change.size):
            change[axis] += sign * cast.colour[axis, channel] * cause


@inline
def _score_row(own: Own, y: int, scores: Array, terms: Array) -> None:
    """Each class's log odds along a row, with the mark integrated out and without neighbours."""
    for k in range(len(scores)):
        score, volume = terms[0], terms[1]
        for x in range(own.odds.shape[2]):
            score[x], volume[x] = own.odds[k, y, x], 1
        for axis in range(own.mean.shape[1]):
            mean, spread = own.mean[k, axis], own.spread[k, axis]
            misses, variances = own.miss[k, axis, y], own.variance[k, axis, y]
            for x in range(misses.size):
                variance = variances[x] + spread * spread
                score[x] -= (misses[x] - mean) ** 2 / variance / 2
                volume[x] *= variance if variance < np.inf else 1.0
        for at in range(0, score.size, WIDTH):
            store(scores, k * score.size + at, load(score, at) - log(load(volume, at)) / 2)


@inline
def _propose_label(
    scores: Array, coupling: Array, labels: Array, y: int, x: int, chance: float, weights: Array
) -> int:
    (rows, columns), classes, top = labels.shape, len(scores), -np.inf
    for k in range(classes):
        score = scores[k, x]
        score += coupling[k, labels[y - 1, x]] if y else 0.0
        score += coupling[k, labels[y, x - 1]] if x else 0.0
        score += coupling[k, labels[y + 1, x]] if y + 1 < rows else 0.0
        score += coupling[k, labels[y, x + 1]] if x + 1 < columns else 0.0
        weights[k], top = score, max(top, score)
    total = 0.0
    for k in range(classes):
        total += math.exp(weights[k] - top) if weights[k] - top > _NEVER else 0.0
        weights[k] = total
    chosen = 0
    for k in range(classes - 1):
        chosen += weights[k] <= chance * total
    return chosen


@kernel
def sweep_side(
    own: Own, cast: Cast, other: Other, uniform: Array, normal: Array, labels: Array, marks: Array
) -> None:
    """Change `labels` (y, x) and `marks` (axis, y, x) in place. `uniform` is (2, y, x)."""
    axes, rows, columns = marks.shape
    weights, change = np.empty(len(own.mean)), np.empty(axes)
    shown, proposed = np.empty(axes), np.empty(axes)
    window = empty_window(other, len(cast.blur))
    padded = -(-columns // WIDTH) * WIDTH
    scores, terms = np.empty((weights.size, padded), np.float32), np.ones((2, padded), np.float32)
    for y in range(-(len(cast.blur) // 2), rows):
        move_window(window, other, cast.blur, y)
        if y < 0:
            continue
        _score_row(own, y, scores, terms)
        for x in range(columns):
            old = labels[y, x]
            new = _propose_label(scores, own.coupling, labels, y, x, uniform[0, y, x], weights)
            was_mark, is_mark = own.spread[old, 0] > 0, own.spread[new, 0] > 0
            for axis in range(axes):
                shown[axis], proposed[axis] = marks[axis, y, x] * was_mark, 0.0
                if is_mark:
                    prior, seen = own.spread[new, axis] ** -2, 1 / own.variance[new, axis, y, x]
                    centre = prior * own.mean[new, axis] + seen * own.miss[new, axis, y, x]
                    proposed[axis] = (centre + normal[axis, y, x] * math.sqrt(prior + seen)) / (
                        prior + seen
                    )
            if was_mark or is_mark:
                change.fill(0)
                _add_cause(cast, shown, y, x, -1.0, change)
                _add_cause(cast, proposed, y, x, 1.0, change)
                forbidden = own.odds[old, y, x] == -np.inf
                ratio = ghost_log_ratio(window, change, x)
                if not (forbidden or math.log(uniform[1, y, x]) < ratio):
                    continue
                cast_change(window, change, x)
            labels[y, x] = new
            for axis in range(axes):
                marks[axis, y, x] = proposed[axis] if is_mark else normal[axis, y, x]
