"""What the other side says of a change in one mark's ghost, for `site_kernels`.

The rows within a ghost's reach are held column by column, in a ring. The square round any pixel
is then one run of memory, which is summed in whole vectors.
"""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline
from unbleed.custom_steps.kernels.lane_math import log
from unbleed.custom_steps.kernels.lanes import WIDTH, floats, load, store, total
from unbleed.models.sheet.likelihood import ghost_variance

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
