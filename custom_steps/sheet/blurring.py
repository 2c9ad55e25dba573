"""Gaussian blurs of a plane, and mixtures of them. Edges are reflected."""

from collections.abc import Iterable
from functools import lru_cache

import cv2
import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lanes import WIDTH, load, load_first, store, store_first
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
    """Each blur's taps from the middle outwards, and its reach. Two passes give it its share."""
    each = [taps(width) * share**0.5 for width, share in mixture]
    reaches = np.array([len(own) // 2 for own in each], np.intp)
    halves = np.zeros((len(each), reaches.max(initial=0) + 1), np.float32)
    for half, own, reach in zip(halves, each, reaches, strict=True):
        half[: reach + 1] = own[reach:]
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
    length = columns + 2 * most + WIDTH
    lines, starts = np.zeros(len(halves) * length, np.float32), np.empty(2 * most + 1, np.intp)
    for y in range(margin, rows - margin):
        for tap in range(-most, most + 1):
            starts[most + tap] = _reflected(y + tap, rows) * columns
        for b in range(len(halves)):
            first = b * length + most
            for x in range(0, columns, WIDTH):
                # What lies past a row's end is harmless, but not what lies past the plane's.
                n = WIDTH if y + most < rows - 1 and columns >= WIDTH else columns - x
                value = load_first(plane, starts[most] + x, n) * halves[b, 0]
                for tap in range(1, reaches[b] + 1):
                    pair = load_first(plane, starts[most - tap] + x, n)
                    value += (pair + load_first(plane, starts[most + tap] + x, n)) * halves[b, tap]
                store(lines, first + x, value)
            for tap in range(1, reaches[b] + 1):
                for x in (-tap, columns - 1 + tap):
                    lines[first + x] = lines[first + _reflected(x, columns)]
        for x in range(margin, columns - margin, WIDTH):
            n = columns - margin - x
            value = load_first(added, y * columns + x, n if added.size else 0)
            for b in range(len(halves)):
                at = b * length + most + x
                value += load(lines, at) * halves[b, 0]
                for tap in range(1, reaches[b] + 1):
                    value += (load(lines, at - tap) + load(lines, at + tap)) * halves[b, tap]
            store_first(out, (y - margin) * out.shape[1] + x - margin, value, n)
