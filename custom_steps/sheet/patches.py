"""Which parts of a page the parameters are fitted on."""

from collections.abc import Sequence

import numpy as np

from unbleed.custom_steps.sheet.side import ScannedSide
from unbleed.models.sheet.tuning import MARK_UNIT
from unbleed.scans.grids import Box, block_centres, values_at

DENSE_TEXT = 0.15  # share of ink past which a patch counts no more, so that pictures don't lead
FAINTEST = 0.1  # darkness that counts as a mark
POINTS = 16  # looked at along each edge of a patch


def choose_patches(
    side: ScannedSide, own: np.ndarray, marks: Sequence[np.ndarray], size: int, count: int
) -> list[Box]:
    """At most `count` squares, spread evenly over the side's `own` marks and those behind it."""
    tops, lefts = (range(0, length, size) for length in side.shape)
    boxes = [Box(top, left, top + size, left + size) for top in tops for left in lefts]
    if len(boxes) <= count:
        return boxes
    corners = np.array([(box.left, box.top) for box in boxes])
    points = (corners[:, None] + block_centres((POINTS, POINTS), size // POINTS)).reshape(-1, 2)
    on_page = values_at(side.paper.page, points / side.paper.step) > 0
    sources = [(own, points), *((marks[g.source], g.warp(points)) for g in side.ghosts)]
    shares = np.full(len(boxes), 1e-9)
    for image, places in sources:
        marked = values_at(image[..., image.shape[2] // 2], places) > FAINTEST / MARK_UNIT
        inked = (marked & on_page).reshape(len(boxes), -1).mean(1).clip(0, DENSE_TEXT) ** 2
        shares += inked / max(inked.sum(), 1e-9)
    picks = np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count * shares.sum())
    return [boxes[pick] for pick in np.unique(picks)]
