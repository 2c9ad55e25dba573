"""Where a scan may cross a book's gutter, in the middle of an opening.

These are guesses from one picture, as two columns look much like two pages. Ghosts settle them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, Self

import cv2
import numpy as np
from scipy import ndimage

from unbleed.scans.derived import Image
from unbleed.scans.grids import Box, shrink
from unbleed.scans.paper import DARKEST_PAPER, absorbance, ink_threshold, without_marks
from unbleed.scans.scan import Scan

WORK_WIDTH = 800
NARROWEST_OPENING = 0.9  # its width over its height
MIDDLE = 0.13  # of the paper's width: how far from the middle an opening's gutter may lie
NARROWEST_GAP = 0.02  # the same
EMPTY = 0.15  # a column with this share of the usual writing is part of a gap
LEAST_WRITING = 0.01  # the share of a column that is ink
FAINTEST_INK, FAINTEST_FOLD = 0.15, 0.06  # densities
UNLIKE_BACKDROP = 0.06  # of white


class Gutter(NamedTuple):
    """`x` is the first column of the right half. `folded` is true if a shadow shows it."""

    x: int
    folded: bool
    written: tuple[bool, bool]


class _Columns(NamedTuple):
    """For each `step` columns of a scan. `paper` leaves out a dark surround."""

    writing: np.ndarray
    fold: np.ndarray  # how much darker than its surroundings most of the column is
    paper: Box
    step: int

    @classmethod
    def of(cls, pixels: Image) -> Self:
        step = -(-max(pixels.shape[:2]) // WORK_WIDTH)
        absorbed = absorbance(shrink(pixels, step))
        level = without_marks(absorbed, 15)
        lit = level < np.quantile(level[::4, ::4], 0.15) + DARKEST_PAPER
        rows, columns = (
            np.flatnonzero(share >= share.max() / 2) for share in (lit.mean(1), lit.mean(0))
        )
        paper = Box(int(rows[0]), int(columns[0]), int(rows[-1]) + 1, int(columns[-1]) + 1)
        inside = np.s_[paper.top : paper.bottom]
        density = ((absorbed - level) * lit)[inside]
        inked = (density > max(ink_threshold(density), FAINTEST_INK)).view(np.uint8)
        tall, wide = np.ones((len(inked) // 16 | 1, 1), np.uint8), np.ones((1, 3), np.uint8)
        lines = cv2.morphologyEx(cv2.dilate(inked, wide), cv2.MORPH_OPEN, tall)
        # A fold may lean a little, so each row's shadow is widened first.
        shade = np.quantile(cv2.dilate(absorbed[inside], np.ones((1, 7), np.uint8)), 0.15, axis=0)
        fold = shade - ndimage.grey_opening(shade, len(shade) // 10 | 1)
        return cls((inked > lines).mean(0), fold, paper, step)

    @property
    def usual(self) -> float:
        return max(float(np.quantile(self.writing[self.paper.slices[1]], 0.8)), LEAST_WRITING)

    def gaps(self) -> np.ndarray:
        empty = self.writing < EMPTY * self.usual
        width = max(round(NARROWEST_GAP * self.paper.shape[1]), 1)
        return ndimage.binary_opening(empty, np.ones(width))

    def fold_in(self, columns: np.ndarray) -> int | None:
        columns = columns[self.writing[columns] < self.usual / 2]
        if not len(columns) or (depth := self.fold[columns].max()) < FAINTEST_FOLD:
            return None
        darkest = columns[self.fold[columns] > 0.95 * depth]
        return int(darkest[len(darkest) // 2])


def _is_tiny(pixels: Image) -> bool:
    return min(pixels.shape[:2]) < 16 * -(-max(pixels.shape[:2]) // WORK_WIDTH)


def find_gutter(pixels: Image, *, surely: bool = False) -> Gutter | None:
    """That of a scan which looks like an opening. One that `surely` is always has one."""
    rows, width = pixels.shape[:2]
    if not surely and (width < NARROWEST_OPENING * rows or _is_tiny(pixels)):
        return None
    if _is_tiny(pixels):
        return Gutter(width // 2, False, (False, False))
    columns = _Columns.of(pixels)
    paper, gaps = columns.paper, columns.gaps()
    middle = (paper.left + paper.right) // 2
    near = np.arange(len(gaps))
    near = near[np.abs(near - middle) <= MIDDLE * paper.shape[1]]
    fold = columns.fold_in(near)
    open_columns = near[gaps[near]]
    is_wide = paper.shape[1] >= NARROWEST_OPENING * paper.shape[0]
    if not surely and not (is_wide and (fold is not None or len(open_columns))):
        return None
    at = middle if fold is None else fold
    if fold is None and len(open_columns) and not gaps[middle]:
        runs = np.split(open_columns, np.flatnonzero(np.diff(open_columns) > 1) + 1)
        at = int(np.median(max(runs, key=len)))
    left, right = (
        bool(half.size and np.quantile(half, 0.8) > LEAST_WRITING)
        for half in np.split(columns.writing, [at])
    )
    x = width // 2 if abs(2 * at - len(gaps)) <= 2 else at * columns.step
    return Gutter(x, fold is not None, (left, right))


def filled_share(pixels: Image) -> float:
    """How much of a scan's middle rows is not of its border's colour, and so no backdrop."""
    small = np.asarray(shrink(pixels, max(min(pixels.shape[:2]) // 200, 1)), np.float32)
    small = np.atleast_3d(cv2.resize(small, (200, 200), interpolation=cv2.INTER_AREA))
    blocks = np.median(small.reshape(25, 8, 25, 8, -1), (1, 3))  # without the writing
    border = np.concatenate([blocks[0], blocks[-1], blocks[:, 0], blocks[:, -1]])
    return float((np.abs(blocks[8:17] - np.median(border, 0)).max(2) > UNLIKE_BACKDROP).mean())


HALVES, HALVES_ON_ITS_SIDE = ("left", "right"), ("top", "bottom")
# Confidences: that two halves are one leaf, and the most that unrelated pages reach.
SURE, CHANCE = 0.3, 0.12
# The least ratio of the odds of a wide leaf's two halves. Running heads alone match far worse.
ALIKE = 0.1

type Lay = Literal["left-to-right", "right-to-left", "one leaf"]


def columns_of(half: str, gutter: int) -> slice:
    return slice(gutter) if half in ("left", "top") else slice(gutter, None)


def part_of(half: str, gutter: int) -> tuple[slice, slice]:
    cut = columns_of(half, gutter)
    return (slice(None), cut) if half in HALVES else (cut, slice(None))


def half_of(scan: Scan, half: str, gutter: int) -> Scan:
    part, stored = part_of(half, gutter), scan._raster
    return replace(
        scan,
        pixels=np.array(scan._image[part]),
        name=half_name(scan.name, half),
        _raster=stored and replace(stored, samples=stored.samples[part].copy()),
    )


def half_name(name: str, half: str) -> str:
    return f"{name}, {half} half"


def lay_of(
    onward: float, backward: float, gutters: Sequence[Gutter], alike: float = ALIKE
) -> Lay | None:
    """How two scans in a row lie, or None if nothing tells.

    `onward` is the confidence that the first's right half and the second's left are one leaf, and
    `backward` the same for the other two. On the two sides of a wide leaf, both match.
    """
    weak, strong = sorted((onward, backward))
    if weak > CHANCE and weak * (1 - strong) > alike * strong * (1 - weak):
        return "one leaf"
    if strong < SURE:
        return None
    idle = int(backward > onward)  # the first scan's half that matched nothing
    could_match = gutters[0].written[idle] or gutters[-1].written[1 - idle]
    if not (could_match or all(gutter.folded for gutter in gutters)):
        return None
    return "right-to-left" if idle else "left-to-right"
