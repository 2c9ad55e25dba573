"""One sweep over a side's labels and marks."""

import math
from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import log
from unbleed.custom_steps.kernels.lanes import WIDTH, floats, load, store, total
from unbleed.models.sheet.likelihood import ghost_variance

# What the other side says of a change in one mark's ghost, for `site_kernels`.
#
# The rows within a ghost's reach are held column by column, in a ring. The square round any pixel
# is then one run of memory, which is summed in whole vectors.

Array = np.ndarray
_BEHIND, _REST, _GAIN, _FIXED, _SCATTER, _GAIN_SD = range(6)
_ghost_variance = inline(ghost_variance)


class Other(NamedTuple):
    """The side on which the ghost falls. Planes are (axis, y, x)."""

    behind: Array
    rest: Array  # the datum less all but the ghost
    gain: Array
    fixed: Array  # the variance that is not the ghost's; infinite where nothing was seen
    scatter: Array
    gain_sd: Array
    rim: Array  # (y, x)
    exposure: Array  # (y, x)


class Window(NamedTuple):
    """The last index of each array is column * `span` + row % `span`."""

    planes: Array  # (plane of `Other`, axis, place)
    rim: Array
    exposure: Array
    blur: Array  # turned with the ring, and filled up with zeros
    span: int


@inline
def empty_window(other: Other, span: int) -> Window:
    axes, _, columns = other.behind.shape
    places = (columns + span) * span + WIDTH
    planes = np.zeros((_GAIN_SD + 1, axes, places), np.float32)
    planes[_FIXED].fill(1)
    edges = np.zeros((2, places), np.float32)
    blur = np.zeros(-(-span * span // WIDTH) * WIDTH, np.float32)
    return Window(planes, edges[0], edges[1], blur, span)


@inline
def move_window(window: Window, other: Other, blur: Array, y: int) -> None:
    """On from row `y` - 1 to row `y`."""
    span, planes, (axes, rows, columns) = window.span, window.planes, other.behind.shape
    for down in range(span):
        for across in range(span):
            window.blur[across * span + (y - span // 2 + down) % span] = blur[down, across]
    v = y + span // 2
    for u in range(columns):
        at = (u + span // 2) * span + v % span
        if v >= rows:
            window.exposure[at] = 0
            continue
        window.rim[at], window.exposure[at] = other.rim[v, u], other.exposure[v, u]
        for axis in range(axes):
            seen = other.fixed[axis, v, u] < np.inf  # or else its terms come to nothing
            planes[_BEHIND, axis, at] = other.behind[axis, v, u]
            planes[_REST, axis, at] = other.rest[axis, v, u] if seen else 0
            planes[_GAIN, axis, at] = other.gain[axis, v, u] if seen else 0
            planes[_FIXED, axis, at] = other.fixed[axis, v, u] if seen else 1
            planes[_SCATTER, axis, at] = other.scatter[axis, v, u] if seen else 0
            planes[_GAIN_SD, axis, at] = other.gain_sd[axis, v, u] if seen else 0


@inline
def ghost_log_ratio(window: Window, change: Array, x: int) -> float:
    """What the other side's log-likelihood gains if the cause in column `x` changes."""
    planes, gained = window.planes, floats(0)
    plane = planes.size // len(planes)
    for part in range(0, window.blur.size, WIDTH):
        here = x * window.span + part
        weight = load(window.blur, part) * load(window.exposure, here)
        unsure = load(planes, here) + load(window.rim, here)
        new_unsure, volume = unsure + weight * change[0], floats(1)
        for axis in range(change.size):
            at = axis * planes.shape[2] + here
            old = load(planes, at)
            new, fixed = old + weight * change[axis], load(planes, _FIXED * plane + at)
            scatter, gain_sd = (
                load(planes, _SCATTER * plane + at),
                load(planes, _GAIN_SD * plane + at),
            )
            before = 1 / (fixed + _ghost_variance(scatter, unsure, gain_sd, old))
            after = fixed + _ghost_variance(scatter, new_unsure, gain_sd, new)
            rest, gain = load(planes, _REST * plane + at), load(planes, _GAIN * plane + at)
            old, new = rest - gain * old, rest - gain * new
            gained += old * old * before - new * new / after
            volume *= after * before
        gained -= log(volume)
    return total(gained) / 2


@inline
def cast_change(window: Window, change: Array, x: int) -> None:
    for part in range(0, window.blur.size, WIDTH):
        here = x * window.span + part
        weight = load(window.blur, part) * load(window.exposure, here)
        for axis in range(change.size):
            at = axis * window.planes.shape[2] + here
            store(window.planes, at, load(window.planes, at) + weight * change[axis])


# One sweep over a side's labels and marks.
#
# A pixel's label and mark are proposed together from what its own side says of them. The proposal
# is accepted by what the other side says of the ghost that it would cast.

_NEVER = -37.0  # log odds that a uniform of 53 bits can't pick


class Own(NamedTuple):
    """The side that is drawn. Planes are (class, axis, y, x) unless they say otherwise."""

    deviation: Array  # of the datum, had the pixel that class and no mark
    variance: Array  # the same; infinite where nothing was seen
    odds: Array  # (class, y, x)
    coupling: Array  # (class, class)
    mean: Array  # (class, axis): of the marks
    sd: Array  # the same; 0 for a class without marks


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
            mean, sd = own.mean[k, axis], own.sd[k, axis]
            deviations, variances = own.deviation[k, axis, y], own.variance[k, axis, y]
            for x in range(deviations.size):
                variance = variances[x] + sd * sd
                score[x] -= (deviations[x] - mean) ** 2 / variance / 2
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
            was_mark, is_mark = own.sd[old, 0] > 0, own.sd[new, 0] > 0
            for axis in range(axes):
                shown[axis], proposed[axis] = marks[axis, y, x] * was_mark, 0.0
                if is_mark:
                    prior, seen = own.sd[new, axis] ** -2, 1 / own.variance[new, axis, y, x]
                    centre = prior * own.mean[new, axis] + seen * own.deviation[new, axis, y, x]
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
