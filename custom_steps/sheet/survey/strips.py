"""Strips of the facing page at a scan's edge. They are no part of the leaf."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np

from unbleed.scans.derived import Image
from unbleed.scans.filters import grey, slopes
from unbleed.scans.grids import Box, blur
from unbleed.scans.gutters import find_strips
from unbleed.scans.paper import ink_threshold

SHOWS = 0.35  # of the ghost that the rest of the leaf leads one to expect
FOLD = 0.04  # of the width: both sides have the fold's shadow, which would pass for a ghost


def ghost_edges(marks: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """(y, x, 2): how much of the edges of an `expected` ghost shows among a side's `marks`, and how
    much should. Only upright edges count, as any two pages' lines may lie on each other."""
    own, cause = grey(marks), slopes(grey(expected)).real
    inked = (own - grey(expected) > ink_threshold(own)).view(np.uint8)
    cause *= cv2.dilate(inked, np.ones((5, 5), np.uint8)) == 0
    return np.dstack([slopes(blur(own, 0.7)).real * cause, cause**2])


def leaf_within(pixels: Image, step: int, edges: Callable[[], Sequence[np.ndarray]]) -> Box:
    """The scan without each strip in which no ghost ties it to the other side.

    `edges` gives the `ghost_edges` of both sides, on this one's blocks of `step` pixels.
    """
    rows, columns = pixels.shape[:2]
    left, right = 0, columns
    if strips := find_strips(pixels):
        shown, due = np.sum(edges(), axis=(0, 1)).T
        for strip in strips:
            fold = min(round(FOLD * columns), strip.shape[1] // 2)
            start, stop = (strip.left + fold, columns) if strip.left else (0, strip.right - fold)
            inside = np.s_[start // step : stop // step]
            if shown[inside].sum() * due.sum() <= SHOWS * shown.sum() * due[inside].sum():
                left, right = (left, strip.left) if strip.left else (strip.right, right)
    return Box(0, left, rows, right)
