"""Where a side's own marks may have been lightened."""

from dataclasses import dataclass

import cv2
import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.pointwise import Planes, pointwise
from unbleed.custom_steps.sheet.posterior import Posterior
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
    found: Posterior,
    strength: float,
    nearby: np.ndarray,
    cell: int,
) -> np.ndarray:
    """For each reason, the light that each cell gained where it applies: (reason, row, column).

    `ghost` is the grey darkness that was removed. `strength` is the leaf's usual one, and
    `nearby` the ghost at that of the lines round each pixel.
    """
    pixels, patch = found.pixels, found.pixels.patch
    square, behind = np.ones((2 * cell + 1,) * 2, np.uint8), patch.behind[0]
    marked = (found.marked > 0.5).view(np.uint8)
    beside_marks = cv2.dilate(marked, np.ones((cell // 2 + 1,) * 2, np.uint8))
    backed_by_picture = cv2.erode((behind > PALEST_PAINT).view(np.uint8), square)
    paint = patch.area
    if paint.any():  # and not bold letters
        own = pixels.shares.marks[0] + np.sqrt(patch.rough) / np.float32(ROUGHNESS)
        paint = cv2.erode(paint, square) * (own > PALEST_PAINT) * (1 - pixels.probability[INK])
    darkest = cv2.dilate(behind, np.ones((3, 3), np.uint8))
    planes = lifted, ghost, nearby, behind, darkest, patch.datum[0], patch.area, paint
    by_pixel = pointwise(_risks, len(REASONS), (*planes, beside_marks, backed_by_picture), strength)
    return shrink(by_pixel.reshape(-1, lifted.shape[1]), cell).reshape(
        len(REASONS), -1, lifted.shape[1] // cell
    )


@kernel
def _risks(planes: Planes, out: Planes, strength: float) -> None:
    lifted, ghost, nearby, behind, darkest, datum, area, paint, beside_marks, backed = planes
    unusual, as_dark, on_paint, overshot, beyond = out
    f4 = np.float32
    for i in range(lifted.size):
        for_each = f4(1) / max(ghost[i], f4(1e-3))
        too_light = min(max((ghost[i] - datum[i]) * for_each, f4(0)), f4(1))
        unexplained = (ghost[i] - behind[i] * f4(EXPLAINED) * strength) * for_each
        unusual[i] = lifted[i] * beside_marks[i] * f4(ghost[i] > nearby[i] * f4(UNUSUAL))
        as_dark[i] = lifted[i] * f4(ghost[i] > darkest[i] * f4(AS_DARK))
        on_paint[i] = lifted[i] * paint[i]
        overshot[i] = lifted[i] * too_light * (f4(1) - area[i])
        beyond[i] = lifted[i] * min(max(unexplained, f4(0)), f4(1)) * backed[i]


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
