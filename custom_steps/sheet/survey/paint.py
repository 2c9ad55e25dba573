"""Where paint lies outside any picture, and how much of a ghost shows on paint."""

import cv2
import numpy as np

from unbleed.custom_steps.sheet.survey.opening import SAMPLE, robust_slope
from unbleed.scans.filters import closed, darkest, opened, slopes
from unbleed.scans.grids import blur, components

PALEST_PAINT = 0.25
PAINT_GAP, PAINT_REACH = 3.0, 6.0  # in usual strokes
DARKEST_AT_RISK = 1.1  # darker paint could not be taken for ghost
AS_DARK = 0.7  # of the paint nearby
EXPOSURES = np.linspace(0.05, 1, 20)
SURELY_EXPOSED = 0.8  # the estimate runs low, as the paint's own edges are in the way
FEWEST_PIXELS, SMALLEST_PIECE = 300, 5000  # to judge paint by, and a piece of it on its own


def painted(
    blotches: np.ndarray, marks: np.ndarray, ghost: np.ndarray, stroke: float
) -> np.ndarray:
    """Where `blotches` are too dark to be the grey `ghost`, and all that may be the rest of those.

    That is the gaps within them, and the `marks`, ghost and all, that join them and are as dark.
    """
    depth = darkest(blotches)
    own = (
        opened(
            (depth > np.maximum(3 * ghost, PALEST_PAINT)).view(np.uint8),
            2 * stroke,
            cv2.MORPH_ELLIPSE,
        )
        > 0
    )
    if not own.any():
        return own
    window = (2 * round(PAINT_REACH * stroke) + 1,) * 2
    total, count = (cv2.blur(plane.astype(np.float32), window) for plane in (depth * own, own))
    alike = (
        (count > 1e-4)
        & (total < DARKEST_AT_RISK * count)
        & (darkest(marks) * count > AS_DARK * total)
    )
    pieces_count, pieces = components(alike | own)
    return (
        closed(own, PAINT_GAP * stroke / 2)
        | (np.bincount(pieces[own], minlength=pieces_count) > 0)[pieces]
    )


def exposure_of(area: np.ndarray, darkness: np.ndarray, ghost: np.ndarray) -> np.ndarray:
    """The share of the `ghost` that shows on each piece of a painted `area`: paint may be opaque.

    Pieces that are too small to tell are judged together.
    """
    exposure, (count, pieces) = np.ones_like(ghost), components(area)
    at = np.flatnonzero(cv2.erode(area.view(np.uint8), np.ones((3, 3), np.uint8)))
    if len(at) < FEWEST_PIXELS:
        return exposure
    effect, cause = (slopes(blur(plane, 0.7)).ravel()[at] for plane in (darkness, ghost))
    large = np.bincount(pieces.ravel()[at], minlength=count) >= SMALLEST_PIECE
    groups, shares = np.arange(count) * large, np.ones(count, np.float32)
    for group in np.unique(groups).tolist():
        if len(own := np.flatnonzero(groups[pieces.ravel()[at]] == group)) >= FEWEST_PIXELS:
            own = own[np.abs(cause[own]) >= np.quantile(np.abs(cause[own]), 0.7)]
            own = own[:: len(own) // SAMPLE + 1]
            share = robust_slope(effect[own], cause[own], EXPOSURES)
            shares[groups == group] = min(share / SURELY_EXPOSED, 1)
    exposure[area] = shares[pieces[area]]
    return exposure
