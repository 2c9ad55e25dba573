"""Which part of a leaf is sampled."""

import cv2
import numpy as np

from unbleed.custom_steps.sheet.excerpt import Excerpt, box_behind, excerpt_of
from unbleed.custom_steps.sheet.mean_field import LeafFit
from unbleed.errors import InputError
from unbleed.scans.filters import grey
from unbleed.scans.grids import Box

USUAL_SIZE = 96  # pixels a side, when no region is chosen
LARGEST_REGION = 1_000_000  # pixels
_TELLING = 0.05  # darkness past which a ghost or a mark counts no more in choosing a region

type Place = tuple[int, int, int, int]


def region_box(region: Place, shape: tuple[int, ...]) -> Box:
    """The box of a (left, top, width, height) `region` of the front, checked."""
    left, top, width, height = region
    box = Box(top, left, top + height, left + width)
    if min(width, height) < 1 or box != box.clipped(shape):
        size = f"{shape[1]} x {shape[0]}"
        raise InputError(f"the region {region} is empty or reaches past the front, which is {size}")
    if width * height > LARGEST_REGION:
        raise InputError(f"a region may hold {LARGEST_REGION:,} pixels, not {width * height:,}")
    return box


def excerpts(leaf: LeafFit, box: Box | None) -> list[Excerpt]:
    """The same part of the leaf on each side's grid: the front's `box`, or a well-written one."""
    front, back = (fit.side for fit in leaf.sides)
    behind = box = box or _busy_box(leaf)
    if front.back:
        behind = box_behind(box, front.back.warp, back.shape)
        if min(behind.shape) < 1:
            raise InputError("no part of the back lies behind the region; choose another")
    else:
        behind = Box(0, 0, USUAL_SIZE, USUAL_SIZE).clipped(back.shape)
    return [excerpt_of(leaf, side, each) for side, each in enumerate((box, behind))]


def _busy_box(leaf: LeafFit) -> Box:
    """It is chosen from the survey, so that every `SheetSpec` gets the same."""
    survey, side = leaf.survey, leaf.sides[0].side
    ghosts = [np.minimum(grey(ghost), _TELLING) for ghost in survey.ghosts]
    plain = side.paper.page * ~(survey.wide[0].pictures | survey.wide[0].stains)
    window = (max(USUAL_SIZE // side.paper.step, 1),) * 2
    here, there, backed = (
        cv2.blur((plane * plain).astype(np.float32), window, borderType=cv2.BORDER_CONSTANT)
        for plane in (
            ghosts[0],
            survey.behind(0, ghosts),
            survey.behind(0, [p.page for p in survey.papers]),
        )
    )
    middle = np.unravel_index(np.argmax((here + 1e-3) * (there + 1e-3) * backed**4), here.shape)
    top, left = (
        int(np.clip(at * side.paper.step - USUAL_SIZE // 2, 0, max(size - USUAL_SIZE, 0)))
        for at, size in zip(middle, side.shape, strict=True)
    )
    return Box(top, left, top + USUAL_SIZE, left + USUAL_SIZE).clipped(side.shape)
