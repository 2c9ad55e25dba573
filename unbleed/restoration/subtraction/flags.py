"""Where a side's own marks may have been lightened."""

from dataclasses import dataclass

import cv2
import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.side import Side
from unbleed.restoration.regions.background import blots
from unbleed.scans.planes import block_means, blurred, dilated, grey, opened, per_plane, ramp

Array = np.ndarray
# What a viewer sees, if they flip between the scan and the page.
REASONS = (
    "this is now lighter than the paper round it",
    "a stain or spot is paler than it was",
    "paint or a picture is lighter than it was",
    "the side's own marks are paler, where a ghost lay on them and hardly on the paper round",
)
_MOST_FLAGS = 25  # on a side


@dataclass(frozen=True)
class Flag:
    """A place to look at.

    Attributes
    ----------
    box
        (left, top, width, height) in the side's own pixels.
    reason
        What is to be seen there.
    lightened
        By how many 8-bit levels, over the worst few strokes' width.
    """

    box: tuple[int, int, int, int]
    reason: str
    lightened: float


def flags_of(side: Side, lightened: Array) -> list[Flag]:
    """The worst first. `lightened` is the light that each pixel of the fit's grid has gained."""
    if not lightened.any():
        return []
    cell = round(2 * side.stroke)
    levels = 255 * block_means(lightened, cell)
    at_risk = 255 * np.stack(
        [block_means(lightened * share, cell) for share in _shares_at_risk(side)]
    )
    over = at_risk / per_plane(TUNING.flag_levels)
    worst, reason, size = over.max(0), over.argmax(0), cell * side.step
    _, places, stats, _ = cv2.connectedComponentsWithStats(dilated((worst > 1).view(np.uint8), 2))
    found, (rows, columns) = [], side.image.shape[:2]
    for number, (left, top, width, height, _) in enumerate(stats[1:].tolist(), 1):
        window = np.s_[top : top + height, left : left + width]
        inside = worst[window] * (places[window] == number)
        peak = np.unravel_index(inside.argmax(), inside.shape)
        x, y = left * size, top * size
        box = x, y, min(width * size, columns - x), min(height * size, rows - y)
        flag = Flag(box, REASONS[reason[window][peak]], round(float(levels[window][peak]), 1))
        found.append((-float(inside[inside > 1].sum()), number, flag))
    return [flag for *_, flag in sorted(found)[:_MOST_FLAGS]]


def _shares_at_risk(side: Side) -> list[Array]:
    """For each reason, the share of what was removed that it applies to."""
    darkness, ghost, level = grey(side.darkness), grey(side.ghost) + 1e-3, grey(side.level)
    clean, noise = darkness - ghost, float(side.parameters.noise[0])
    paper = np.maximum(
        -dilated(-level, 3 * side.stroke), float(np.quantile(darkness[side.leaf > 0][::7], 0.002))
    )
    stain = dilated(blots(clean, side.stroke) - level, 1)
    # A ghost that is much wider than a stroke is seldom one of writing.
    wide = np.minimum(dilated(opened(ghost, TUNING.blot_width * side.stroke), 1) / ghost, 1)
    on_paper = blurred(ghost**2 * (1 - side.marked), side.stroke) / blurred(ghost**2, side.stroke)
    return [
        ((paper - clean - noise) / ghost).clip(0, 1),
        wide * ramp(stain, 0.1, 0.15) * (1 - side.inked),
        side.paint * (1 - side.inked),
        side.marked * (1 - ramp(on_paper, 0.1, 0.3)),
    ]
