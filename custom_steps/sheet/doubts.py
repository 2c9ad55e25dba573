"""Where a side's own marks may have been lightened."""

from dataclasses import dataclass

import cv2
import numpy as np

from unbleed.custom_steps.sheet.pixels import Pixels
from unbleed.custom_steps.sheet.survey.paint import PALEST_PAINT
from unbleed.models.sheet.tuning import INK, ROUGHNESS
from unbleed.scans.grids import shrink

# Each reason, and the 8-bit levels by which a cell must have been lightened to be flagged for it.
REASONS = {
    "an unusually dark ghost was removed right beside the side's own marks": 45,
    "what was removed here is as dark as the mark behind it, so it may go through the leaf": 20,
    "paint or a picture was lightened here": 35,
    "this is now lighter than the paper round it": 12,
    "more was removed than the picture behind explains, so a tint may have gone with it": 8,
}
UNUSUAL = 1.6  # times the ghost nearby
EXPLAINED = 1.3  # times the usual ghost, where a picture lies behind
AS_DARK = 0.85  # of the darkness behind
JOINED = 2  # cells: flagged ones this near share a box
MOST_FLAGS = 25  # on a side


@dataclass(frozen=True)
class Flag:
    """A place to look at.

    Attributes
    ----------
    box
        (left, top, width, height) in the side's own pixels.
    reason
        Why, in words.
    lightened
        By how many 8-bit levels, over the worst few pixels.
    """

    box: tuple[int, int, int, int]
    reason: str
    lightened: float


def risks(
    lifted: np.ndarray,
    ghost: np.ndarray,
    pixels: Pixels,
    strength: float,
    nearby: np.ndarray,
    cell: int,
) -> np.ndarray:
    """For each reason, the light that each cell gained where it applies: (reason, row, column).

    `ghost` is the grey darkness that was removed. `strength` is the leaf's usual one, and
    `nearby` the ghost at that of the lines round each pixel.
    """
    patch, marked = pixels.patch, pixels.marked
    beside_marks = cv2.dilate(marked, np.ones((cell // 2 + 1,) * 2, np.uint8)) > 0.5
    square, usual = np.ones((2 * cell + 1,) * 2, np.uint8), np.float32(strength) * patch.behind[0]
    own = pixels.shares.marks[0] + np.sqrt(patch.rough) / np.float32(ROUGHNESS)
    paint = cv2.erode(patch.area, square) * (own > PALEST_PAINT)  # and not bold letters
    backed_by_picture = cv2.erode(patch.behind[0], square) > PALEST_PAINT
    unexplained = (ghost - EXPLAINED * usual) / np.maximum(ghost, np.float32(1e-3))
    too_light = (ghost - patch.datum[0]) / np.maximum(ghost, np.float32(1e-3))
    shares = (
        (ghost > UNUSUAL * nearby) & beside_marks,
        ghost > AS_DARK * cv2.dilate(patch.behind[0], np.ones((3, 3), np.uint8)),
        paint * (1 - pixels.probability[INK]),
        too_light.clip(0, 1) * (1 - patch.area),
        unexplained.clip(0, 1) * backed_by_picture,
    )
    return np.stack([shrink(lifted * share, cell) for share in shares])


def flags_of(cells: np.ndarray, cell: int, shape: tuple[int, int]) -> list[Flag]:
    """From `risks` on the whole side, the worst first."""
    levels = 255 * cells
    over = levels / np.array(list(REASONS.values()), np.float32)[:, None, None]
    worst, reason = over.max(0), over.argmax(0)
    near = cv2.dilate((worst > 1).view(np.uint8), np.ones((2 * JOINED + 1,) * 2, np.uint8))
    _, places, stats, _ = cv2.connectedComponentsWithStats(near)
    found = []
    for number, (left, top, width, height, _) in enumerate(stats[1:].tolist(), 1):
        window = np.s_[top : top + height, left : left + width]
        inside = worst[window] * (places[window] == number)
        peak = np.unravel_index(inside.argmax(), inside.shape)
        why = int(reason[window][peak])
        x, y = left * cell, top * cell
        box = x, y, min(width * cell, shape[1] - x), min(height * cell, shape[0] - y)
        flag = Flag(box, list(REASONS)[why], round(float(levels[why][window][peak]), 1))
        found.append((-float(inside[inside > 1].sum()), number, flag))
    return [flag for *_, flag in sorted(found)[:MOST_FLAGS]]
