"""Where a side's own marks may have been lightened.

Harm is done where a ghost is removed that was never there. That of plain ink always is, so a flag
stands where much was taken off for a doubtful cause: what may itself be a ghost, a picture, or a
pale mark. Bare paper has less to lose than a mark.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.side import Side
from unbleed.restoration.regions.background import blots
from unbleed.scans.planes import block_means, blurred, dilated, falloff, grey, ramp

Array = np.ndarray
# What a viewer sees, if they flip between the scan and the page.
REASONS = (
    "the paper is lighter over a pale mark or a picture behind, and a stain may have gone too",
    "the side's own marks are paler, and what lies behind them is not plain ink",
    "paint or a picture is lighter than it was",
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


def doubtful_share(side: Side, other: Side) -> Array:
    """From 0 to 1: the share of the ghost on a `side` that may have been its own marks instead."""
    if not side.back:
        return np.zeros_like(side.leaf)
    own, ghost = np.maximum(other.own(), 0), dilated(other.usual, other.stroke / 3)
    may_be_ghost = falloff(own, (other.parameters.bound + 0.3) * ghost + 1e-3)
    causes = blurred(np.stack([may_be_ghost, 1 - other.inked]) * own, other.stroke / 2)
    causes = ramp(causes / blurred(own + 1e-3, other.stroke / 2), *TUNING.doubtful)
    wide = np.maximum(
        other.picture, ramp(blots(own, other.stroke) / (own + 0.02), *TUNING.doubtful)
    )
    echo, pale, picture = side.back.overlay(np.stack([*causes, causes.max(0) * wide]))
    marked, (of_pale, of_picture) = np.maximum(side.marked, side.picture), TUNING.less_doubtful
    share = np.maximum(echo * (1 + marked) / 2, of_pale * pale * (1 + 3 * marked) / 4)
    share = np.maximum(share, of_picture * picture)
    share *= 1 - side.ruled  # a rule is pale, but casts a ghost as writing does
    return share * grey(side.back.expected) / (grey(side.expected) + 1e-6)


def flags_of(side: Side, lightened: Array, doubtful: Array) -> list[Flag]:
    """The worst first. `lightened` is the light that each pixel of the fit's grid has gained."""
    cell = round(2 * side.stroke)
    levels, at_risk, marked, painted = (
        block_means(plane, cell)
        for plane in (
            255 * lightened,
            255 * lightened * doubtful,
            side.marked,
            side.panel,
        )
    )
    worst, size = at_risk / TUNING.flag_level, cell * side.step
    reason = np.where(painted > 0.5, 2, marked > 0.2)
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
