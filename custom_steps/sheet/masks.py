"""What is asked of the model's posterior: the ghost to take off the page, and the masks."""

import cv2
import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.lane_math import at_least, exp, log, maximum, tanh
from unbleed.custom_steps.kernels.lanes import WIDTH, load_each, store_each, where
from unbleed.custom_steps.kernels.pointwise import Planes, pointwise
from unbleed.custom_steps.sheet.blurring import finely_blurred
from unbleed.models.sheet import tuning
from unbleed.scans.filters import opened

_OUT_OF_REACH = 0.999  # a contrast


def whole_ghost(
    strength: np.ndarray,
    behind: np.ndarray,
    departure: np.ndarray,
    seen: np.ndarray,
    noise: np.ndarray,
    cell: int,
) -> np.ndarray:
    """From planes (axis, y, x). Detail as fine and as faint as the grain stays on the page."""
    ghost = np.empty(behind.shape, np.float32)
    for axis, own in enumerate(departure):
        smooth = finely_blurred(own, tuning.GRAIN_WIDTH * cell)
        planes = strength, behind[axis], own, smooth, seen
        pointwise(_less_grain, ghost[axis, None], planes, tuning.GRAIN_DEPTH * noise[axis])
    return ghost


@kernel
def _less_grain(planes: Planes, out: Planes, grain: float) -> None:
    for at in range(0, out[0].size, WIDTH):
        n = out[0].size - at
        strength, behind, departure, smooth, seen = load_each(planes, at, n)
        fine = tanh((departure - smooth) * (1 / grain)) * grain
        store_each(out, at, ((strength * behind + departure - fine) * seen,), n)


def solid(wash: np.ndarray) -> np.ndarray:
    """The part of a grey `wash` that belongs in the ink mask."""
    return wash * (wash > tuning.PALEST_SOLID)


def ink_limit(
    own: np.ndarray, ink_level: float, stroke: float, edge: float, additive: bool
) -> np.ndarray:
    """The darkness past which each pixel is ink, given the grey darkness of the side's `own` marks.

    It follows the marks nearby, so a hairline counts and a stroke's fringe doesn't.
    """
    contrast = own if additive else pointwise(_contrast, 1, [own])[0]
    usual = ink_level if additive else -np.expm1(-ink_level)
    letter = _grown(finely_blurred(contrast, stroke / 4), tuning.LETTER_REACH * stroke)
    wide = opened(contrast, max(tuning.HAIRLINE * stroke, 3))
    planes = contrast, letter, wide, _grown(contrast, tuning.STROKE_REACH * stroke)
    return pointwise(_limit, 1, planes, usual, edge, additive)[0]


@kernel
def _contrast(planes: Planes, out: Planes) -> None:
    for at in range(0, out[0].size, WIDTH):
        n = out[0].size - at
        store_each(out, at, (1 - exp(load_each(planes, at, n)[0] * -1),), n)


@kernel
def _limit(planes: Planes, out: Planes, usual: float, edge: float, additive: float) -> None:
    for at in range(0, out[0].size, WIDTH):
        n = out[0].size - at
        contrast, letter, wide, stroke = load_each(planes, at, n)
        scale = at_least(letter * tuning.OF_LETTER, tuning.OF_INK * usual)
        # A hairline is judged without the stroke that it joins.
        limit = where(wide < contrast * 0.5, scale, maximum(stroke, scale)) * edge
        limit = where(letter < tuning.PALEST_LETTER * usual * edge, _OUT_OF_REACH, limit)
        store_each(out, at, (limit if additive else log(1 - limit) * -1,), n)


def _grown(plane: np.ndarray, reach: float) -> np.ndarray:
    return cv2.dilate(plane, np.ones((2 * max(round(reach), 1) + 1,) * 2, np.uint8))


def pale_mask(marked: np.ndarray, ink: np.ndarray, stroke: float) -> np.ndarray:
    """Pencil, stamps and the like: what is `marked` but is no ink, no fringe of it and no speck."""
    clear = marked > _grown(ink.view(np.uint8), tuning.FRINGE * stroke + 0.5)
    _, pieces, stats, _ = cv2.connectedComponentsWithStats(clear.view(np.uint8))
    long_enough = stats[:, 2:4].max(1) >= tuning.SHORTEST_PALE_MARK * stroke
    clear[clear] = long_enough[np.asarray(pieces[clear], np.intp)]
    return (marked > ink) & _grown(clear.view(np.uint8), stroke).view(bool)
