"""What is asked of the model's posterior: the ghost to take off the page, and the ink mask."""

import cv2
import numpy as np

from unbleed.models.sheet import tuning
from unbleed.scans.filters import opened
from unbleed.scans.grids import blur

_OUT_OF_REACH = 0.999  # a contrast


def whole_ghost(
    expected: np.ndarray, departure: np.ndarray, noise: np.ndarray, cell: int
) -> np.ndarray:
    """From planes (axis, y, x). Detail as fine and as faint as the grain stays on the page."""
    ghost = expected + departure
    for plane, own, grain in zip(
        ghost, departure, tuning.GRAIN_DEPTH * noise.astype(ghost.dtype), strict=True
    ):
        plane -= grain * np.tanh((own - blur(own, tuning.GRAIN_WIDTH * cell)) / grain)
    return ghost


def solid(wash: np.ndarray) -> np.ndarray:
    """The part of a grey `wash` that belongs in the ink mask."""
    return wash * (wash > tuning.PALEST_SOLID)


def ink_limit(
    own: np.ndarray, ink_level: float, stroke: float, edge: float, additive: bool
) -> np.ndarray:
    """The darkness past which each pixel is ink, given the grey darkness of the side's `own` marks.

    It follows the marks nearby, so a hairline counts and a stroke's fringe doesn't.
    """
    contrast = own if additive else 1 - np.exp(-own)
    usual = ink_level if additive else -np.expm1(-ink_level)

    def darkest(plane: np.ndarray, reach: float) -> np.ndarray:
        return cv2.dilate(plane, np.ones((2 * max(round(reach * stroke), 1) + 1,) * 2, np.uint8))

    letter = darkest(blur(contrast, stroke / 4), tuning.LETTER_REACH)
    scale = np.maximum(tuning.OF_LETTER * letter, np.float32(tuning.OF_INK * usual))
    # A hairline is judged without the stroke that it joins.
    ridge = opened(contrast, max(tuning.HAIRLINE * stroke, 3)) < contrast / 2
    limit = np.float32(edge) * np.maximum(darkest(contrast, tuning.STROKE_REACH) * ~ridge, scale)
    limit[letter < tuning.PALEST_LETTER * usual * edge] = _OUT_OF_REACH
    return limit if additive else -np.log1p(-limit)


def pale_mask(marked: np.ndarray, ink: np.ndarray, stroke: float) -> np.ndarray:
    """Pencil, stamps and the like: what is `marked` but is no ink, no fringe of it and no speck."""

    def grown(mask: np.ndarray, reach: float) -> np.ndarray:
        return cv2.dilate(
            mask.view(np.uint8), np.ones((2 * max(round(reach), 1) + 1,) * 2, np.uint8)
        )

    clear = marked & (grown(ink, tuning.FRINGE * stroke + 0.5) == 0)
    _, pieces, stats, _ = cv2.connectedComponentsWithStats(clear.view(np.uint8))
    clear[clear] = (stats[:, 2:4].max(1) >= tuning.SHORTEST_PALE_MARK * stroke)[pieces[clear]]
    return marked & ~ink & (grown(clear, stroke) > 0)
