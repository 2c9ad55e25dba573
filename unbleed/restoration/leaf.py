"""Fit the two sides in turn, each given the other's marks."""

import numpy as np

from unbleed.compiled import in_threads
from unbleed.models.sheet.spec import SheetSpec
from unbleed.restoration.side import Side, cut, values_at
from unbleed.restoration.side_model import SideModel
from unbleed.scans.alignment import Warp
from unbleed.scans.alignment.flow import darkest_ghost, own_marks
from unbleed.scans.grids import Box
from unbleed.scans.paper import ink_threshold

LENIENCIES = (0.4, 0.2, 0.0)  # one for each round; see `improve`
SWEEPS = 3  # over the sample, in a round


def fit_leaf(front: Side, back: Side, warp: Warp | None, spec: SheetSpec) -> list[SideModel]:
    views = (front, back, warp), (back, front, warp and warp.inverse(back.shape))
    for view in views:
        _guess_marks(*view)
    models = in_threads(lambda view: SideModel(view[0], view[1], view[2], spec), views)
    in_threads(lambda model: model.fit_sample(2, LENIENCIES[0]), models)
    for leniency in LENIENCIES if warp else LENIENCIES[-1:]:
        for model in models:
            if leniency in (LENIENCIES[0], LENIENCIES[-1]):
                model.fit_shape()
            model.fit_sample(SWEEPS, leniency)
            model.sweep_page(last=leniency == LENIENCIES[-1])
    return models


def _guess_marks(side: Side, other: Side, warp: Warp | None) -> None:
    """To start with, a side's marks are whatever is too dark to be a ghost."""
    step = max(round(np.sqrt(side.density.size / 100_000)), 1)
    sample = side.density[::step, ::step]
    floor, share = 0.3 * ink_threshold(sample), 0.0
    if warp:
        points = np.indices(sample.shape).reshape(2, -1)[::-1].T * step
        share = darkest_ghost(sample.ravel(), values_at(other.density, warp(points)))

    def guess(tile: Box) -> None:
        box, outer = tile.clipped(side.shape), tile.grown(2)
        density = cut(side.density, outer) * side.paper.on_page(outer)
        behind = warp.pull(other.density, outer) if warp else density
        density *= own_marks(density, behind, share, floor)
        side.marks[box.slices] = density[box.within(outer)]

    in_threads(guess, side.tiles())
