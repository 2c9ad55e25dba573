"""Gaussian blurs of a plane, and mixtures of them. Edges are reflected."""

from collections.abc import Iterable
from functools import lru_cache

import cv2
import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.models.sheet.ghost import taps

Array = np.ndarray
_NOTHING = np.empty((0, 0), np.float32)

type Mixture = Iterable[tuple[float, float]]  # widths and their shares


def blurred(plane: Array, width: float) -> Array:
    return spread(plane, [(width, 1.0)]) if width else plane


def finely_blurred(plane: Array, width: float) -> Array:
    """For a plane of any size."""
    return _convolved(plane, [(width, 1.0)], _NOTHING, 0)


def spread(plane: Array, mixture: Mixture, margin: int = 0) -> Array:
    """Without its `margin`. `plane` has its corners on multiples of four, so that tiles agree."""
    by_step: dict[int, list[tuple[float, float]]] = {1: [], 2: [], 4: []}
    for width, share in mixture:
        if share:
            by_step[4 if width >= 5 else 2 if width >= 2.5 else 1].append((width, share))
    wide: np.ndarray = _NOTHING
    for step in (4, 2):
        # A wide blur loses nothing at a lower resolution; the resizing is part of it.
        if less := [((w**2 - step**2 / 4) ** 0.5 / step, share) for w, share in by_step[step]]:
            small = cv2.resize(plane, None, fx=1 / step, fy=1 / step, interpolation=cv2.INTER_AREA)
            large = cv2.resize(_convolved(small, less, _NOTHING, 0), plane.shape[::-1])
            wide = cv2.add(wide, large) if wide.size else large
    if wide.size and not (by_step[1] or margin):
        return wide
    return _convolved(plane, by_step[1], wide, margin)


def _convolved(plane: Array, mixture: Mixture, added: Array, margin: int) -> Array:
    out = np.empty([size - 2 * margin for size in plane.shape], np.float32)
    _convolve(np.ascontiguousarray(plane, np.float32), *_halves(*mixture), added, margin, out)
    return out


@lru_cache(64)
def _halves(*mixture: tuple[float, float]) -> tuple[Array, Array]:
    """Each blur's taps from the middle outwards, and its reach. Two passes give it its share.

    Taps are applied in pairs, so the middle one is halved.
    """
    each = [taps(width) * share**0.5 for width, share in mixture]
    reaches = np.array([len(own) // 2 for own in each], np.intp)
    halves = np.zeros((len(each), reaches.max(initial=0) + 1), np.float32)
    for half, own, reach in zip(halves, each, reaches, strict=True):
        half[: reach + 1] = own[reach:]
    halves[:, 0] /= 2
    return halves, reaches


@inline
def _reflected(at: int, size: int) -> int:
    while size > 1 and not 0 <= at < size:
        at = -at if at < 0 else 2 * size - 2 - at
    return at if size > 1 else 0


@kernel
def _convolve(
    plane: Array, halves: Array, reaches: Array, added: Array, margin: int, out: Array
) -> None:
    (rows, columns), most = plane.shape, halves.shape[1] - 1
    line = np.empty(columns + 2 * most, np.float32)
    middle = line[most : most + columns]
    for y in range(margin, rows - margin):
        row = out[y - margin]
        row.fill(0)
        for x in range(row.size if added.size else 0):
            row[x] = added[y, np.uintp(margin + x)]
        for b in range(len(halves)):
            middle.fill(0)
            for tap in range(reaches[b] + 1):
                above, below = plane[_reflected(y - tap, rows)], plane[_reflected(y + tap, rows)]
                _add_pair(above, below, halves[b, tap], middle)
            for tap in range(1, reaches[b] + 1):
                for x in (-tap, columns - 1 + tap):
                    line[most + x] = middle[_reflected(x, columns)]
            for tap in range(reaches[b] + 1):
                at = most + margin
                _add_pair(line[at - tap :], line[at + tap :], halves[b, tap], row)


@inline
def _add_pair(first: Array, second: Array, weight: float, sums: Array) -> None:
    for x in range(sums.size):
        sums[x] += (first[x] + second[x]) * weight
