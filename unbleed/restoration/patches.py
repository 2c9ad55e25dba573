"""Which parts of a page the parameters are fitted on."""

import numpy as np

from unbleed.models.sheet.spec import SPAN
from unbleed.restoration.side import Side, values_at
from unbleed.scans.alignment import Warp
from unbleed.scans.grids import Box, block_centres

DENSE_TEXT = 0.15  # share of ink past which a patch counts no more, so that pictures don't lead


def covering(region: Box, cell: int) -> list[Box]:
    """The patches, of `SPAN` cells a side, that cover `region`."""
    size = SPAN * cell
    return [
        Box(top, left, top + size, left + size)
        for top in range(region.top, region.bottom, size)
        for left in range(region.left, region.right, size)
    ]


def choose_patches(side: Side, other: Side, warp: Warp | None, count: int) -> list[Box]:
    """At most `count` patches, spread evenly over the side's own ink and the ink behind it."""
    boxes = covering(Box(0, 0, *side.shape), side.cell)
    if len(boxes) <= count:
        return boxes
    corners = np.array([(box.left, box.top) for box in boxes])
    points = (corners[:, None] + block_centres((SPAN, SPAN), side.cell)).reshape(-1, 2)
    on_page = (points < side.shape[::-1]).all(1)
    on_page &= values_at(side.paper.edges, points / side.paper.step) == 0
    sources = [values_at(side.marks, points)]
    if warp:
        sources.append(values_at(other.marks, warp(points)))
    shares = np.full(len(boxes), 1e-9)
    for marks in sources:
        inked = ((marks > 0) & on_page).reshape(len(boxes), -1).mean(1).clip(0, DENSE_TEXT) ** 2
        shares += inked / max(inked.sum(), 1e-9)
    picks = np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count * shares.sum())
    return [boxes[pick] for pick in np.unique(picks)]
