"""Marks that go through the leaf: as dark and as sharp on one side as on the other."""

import cv2
import numpy as np

from unbleed.scans.filters import opened, slopes
from unbleed.scans.grids import blur

NARROWEST_BLOTCH = 2.2  # in usual strokes; where strokes cross, both sides are dark too
DEEP_HOLE = 1.2
FAINTEST_THROUGH = 0.08
THROUGH_BALANCE = (0.3, 0.5)  # the paler side's share of the darker, from no mark to a sure one
TWIN_LIKENESS = (0.6, 0.8)  # the same for their outlines; crossing strokes reach about a half
FAINTEST_TWIN = 0.004  # rise for each pixel


def blotches(marks: np.ndarray, stroke: float) -> np.ndarray:
    """Of the `marks` over the ground, those that are wider than a stroke."""
    wide = opened(marks, max(NARROWEST_BLOTCH * stroke + 1, 7), cv2.MORPH_ELLIPSE)
    rim = cv2.dilate(wide, cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3)))
    return np.maximum(np.minimum(rim.reshape(marks.shape), marks), 0)


def twinned(own: np.ndarray, behind: np.ndarray, stroke: float) -> np.ndarray:
    """From 0 to 1, where two grey sides have the same outlines, as round a small hole or a tear."""
    there = slopes(behind)
    here, there = slopes(own) * np.isfinite(there), np.nan_to_num(there)
    common, whole = (
        blur(plane, stroke)
        for plane in (2 * (here * there.conj()).real, np.abs(here) ** 2 + np.abs(there) ** 2)
    )
    low, high = TWIN_LIKENESS
    return ((common / (whole + np.float32(FAINTEST_TWIN**2)) - low) / (high - low)).clip(0, 1)


def through_share(own: np.ndarray, behind: np.ndarray) -> np.ndarray:
    """How much of a side's grey `blotches` goes through, given those that lie `behind`."""
    near = np.ones((3, 3), np.uint8)
    here, there = cv2.dilate(own, near), cv2.dilate(behind, near)
    paler, darker = np.minimum(here, there), np.maximum(here, there) + np.float32(1e-6)
    low, high = THROUGH_BALANCE
    alike = ((paler / darker - low) / (high - low)).clip(0, 1)
    return alike * (2 * paler / FAINTEST_THROUGH - 1).clip(0, 1)
