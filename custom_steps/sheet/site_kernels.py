"""One sweep over a side's labels and marks.

A pixel's label and mark are proposed together from what its own side says of them. The proposal
is accepted by what the other side says of the ghost that it would cast.
"""

import math
from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel

Array = np.ndarray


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


class Other(NamedTuple):
    """The side on which the ghost falls. Planes are (y, x, axis)."""

    behind: Array  # kept up to date
    rest: Array  # the datum less all but the ghost
    gain: Array
    fixed: Array  # the variance that is not the ghost's; infinite where nothing was seen
    scatter: Array
    swing: Array
    rim: Array  # (y, x)
    exposure: Array  # (y, x)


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
def _ghost_log_ratio(other: Other, blur: Array, change: Array, y: int, x: int) -> float:
    """What the other side's log-likelihood gains if the cause at (y, x) changes."""
    reach, (rows, columns) = len(blur) // 2, other.rim.shape
    total = 0.0
    for v in range(max(y - reach, 0), min(y + reach + 1, rows)):
        volume = 1.0
        for u in range(max(x - reach, 0), min(x + reach + 1, columns)):
            weight = blur[v - y + reach, u - x + reach] * other.exposure[v, u]
            unsure = other.behind[v, u, 0] + other.rim[v, u]
            new_unsure = unsure + weight * change[0]
            for axis in range(change.size):
                fixed = other.fixed[v, u, axis]
                if fixed == np.inf:
                    continue
                old = other.behind[v, u, axis]
                new = old + weight * change[axis]
                scatter, swing = other.scatter[v, u, axis], other.swing[v, u, axis]
                before = 1 / (fixed + (scatter * unsure) ** 2 + (swing * old) ** 2)
                after = fixed + (scatter * new_unsure) ** 2 + (swing * new) ** 2
                rest, gain = other.rest[v, u, axis], other.gain[v, u, axis]
                total += (rest - gain * old) ** 2 * before - (rest - gain * new) ** 2 / after
                volume *= after * before
        total -= math.log(volume)
    return total / 2


@inline
def _cast_change(other: Other, blur: Array, change: Array, y: int, x: int) -> None:
    reach, (rows, columns) = len(blur) // 2, other.rim.shape
    for v in range(max(y - reach, 0), min(y + reach + 1, rows)):
        for u in range(max(x - reach, 0), min(x + reach + 1, columns)):
            weight = blur[v - y + reach, u - x + reach] * other.exposure[v, u]
            for axis in range(change.size):
                other.behind[v, u, axis] += weight * change[axis]


@inline
def _propose_label(own: Own, labels: Array, y: int, x: int, chance: float, weights: Array) -> int:
    """With the mark integrated out."""
    rows, columns = labels.shape
    for k in range(weights.size):
        score, volume = own.odds[k, y, x], 1.0
        for v, u in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            if 0 <= v < rows and 0 <= u < columns:
                score += own.coupling[k, labels[v, u]]
        for axis in range(own.mean.shape[1]):
            variance = own.variance[k, axis, y, x] + own.spread[k, axis] ** 2
            if variance < np.inf:
                score -= (own.miss[k, axis, y, x] - own.mean[k, axis]) ** 2 / variance / 2
                volume *= variance
        weights[k] = score - math.log(volume) / 2
    top, total = weights.max(), 0.0
    for k in range(weights.size):
        total += math.exp(weights[k] - top)
        weights[k] = total
    return min(int(np.searchsorted(weights, chance * total, side="right")), weights.size - 1)


@kernel
def sweep_side(
    own: Own, cast: Cast, other: Other, uniform: Array, normal: Array, labels: Array, marks: Array
) -> None:
    """Change `labels` (y, x) and `marks` (axis, y, x) in place. `uniform` is (2, y, x)."""
    axes, rows, columns = marks.shape
    weights, change = np.empty(len(own.mean)), np.empty(axes)
    shown, proposed = np.empty(axes), np.empty(axes)
    for y in range(rows):
        for x in range(columns):
            old, new = labels[y, x], _propose_label(own, labels, y, x, uniform[0, y, x], weights)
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
                change[:] = 0
                _add_cause(cast, shown, y, x, -1.0, change)
                _add_cause(cast, proposed, y, x, 1.0, change)
                forbidden = own.odds[old, y, x] == -np.inf
                ratio = _ghost_log_ratio(other, cast.blur, change, y, x)
                if not (forbidden or math.log(uniform[1, y, x]) < ratio):
                    continue
                _cast_change(other, cast.blur, change, y, x)
            labels[y, x] = new
            for axis in range(axes):
                marks[axis, y, x] = proposed[axis] if is_mark else normal[axis, y, x]
