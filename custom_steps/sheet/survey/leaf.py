"""What is found once for a leaf, from each side and its back."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import cv2
import numpy as np

from unbleed.custom_steps.sheet.survey.areas import FAINTEST, WideMarks, stained_alike, wide_marks
from unbleed.custom_steps.sheet.survey.ground import cleanest, paper_of_plate, without_strokes
from unbleed.custom_steps.sheet.survey.opening import is_additive, opening_of
from unbleed.custom_steps.sheet.survey.strips import ghost_edges, leaf_within
from unbleed.custom_steps.sheet.survey.through import blotches, twinned
from unbleed.models.sheet.colour import Axes, Scale
from unbleed.scans.alignment import Warp
from unbleed.scans.alignment.features import scaling
from unbleed.scans.derived import Image
from unbleed.scans.filters import grey
from unbleed.scans.grids import Box, blur, shrink
from unbleed.scans.paper import Paper, measure_paper
from unbleed.threads import in_threads

FIRST_BLUR = 0.35  # of a ghost that is not yet fitted, in strokes
EDGE_SLACK = 0.06  # of the page: how far apart the two sides' edges may seem
STAIN_HAZE = 0.005  # how much of a sharp stain's ground may be ghost
BOTH = (0, 1)

type Images = Sequence[np.ndarray]


class Backs(NamedTuple):
    """Lays each side's survey behind the other's."""

    shapes: list[tuple[int, ...]]
    warps: list[Warp]

    @classmethod
    def of(cls, small: Images, steps: Sequence[int], warps: Sequence[Warp]) -> Self:
        to_blocks = [np.linalg.inv(scaling(step, step)) for step in steps]
        shapes = [image.shape[:2] for image in small]
        near = [w.rescaled(to_blocks[s], to_blocks[1 - s], shapes[s]) for s, w in enumerate(warps)]
        return cls(shapes, near)

    def __call__(self, side: int, images: Images, outside: float = 0.0) -> np.ndarray:
        box, other = Box(0, 0, *self.shapes[side]), images[1 - side]
        if not self.warps:
            return np.full((*box.shape, *other.shape[2:]), outside, np.float32)
        pulled = self.warps[side].pull(other, box)
        if outside:
            pulled[self.warps[side].pull(np.ones(other.shape[:2], np.float32), box) < 1] = outside
        return pulled


class Survey(NamedTuple):
    """Each member but the first two has a value for each side, in blocks of its `paper.step`."""

    scale: Scale
    behind: Backs
    papers: list[Paper]
    axes: list[Axes]
    darkness: Images
    wide: list[WideMarks]
    pictured: Images  # bool: where a picture lies, on this side or behind it
    least_paper: Images  # see `stained_alike`
    twins: Images  # see `twinned`
    ghosts: Images  # a first estimate
    strengths: list[float]  # by the edges alone
    within: list[Box]  # in the side's own pixels: see `leaf_within`


def survey_leaf(scans: Sequence[Image], warps: Sequence[Warp]) -> Survey:
    """`warps` take each side's pixels to the other's. There are none if the sides don't match."""
    papers = in_threads(measure_paper, scans)
    small = in_threads(lambda s: shrink(scans[s], papers[s].step), BOTH)
    behind = Backs.of(small, [paper.step for paper in papers], warps)
    strokes = [paper.stroke / paper.step for paper in papers]
    openings = in_threads(
        lambda s: opening_of(small[s], behind(s, small, np.nan), strokes[s]), BOTH
    )
    scale = Scale(is_additive(openings))
    darkness = [scale.darkness(image) for image in small]

    def cast(side: int, marks: Images) -> np.ndarray:
        ghost = openings[side].strength(scale) * blur(
            behind(side, marks), FIRST_BLUR * strokes[side]
        )
        return ghost if ghost.shape == darkness[side].shape else grey(ghost)[..., None]

    wholes = in_threads(lambda s: without_strokes(darkness[s], strokes[s])[0], BOTH)
    detail = [np.maximum(darkness[s] - wholes[s], 0) for s in BOTH]
    own = [np.maximum(detail[s] - cast(s, detail), 0) for s in BOTH]
    # No ghost is darker than the place that it falls on.
    ghosts = [np.minimum(cast(s, own), detail[s]) for s in BOTH]
    cleanests = [cleanest(wholes[s], papers[s].page) for s in BOTH]
    over = [wholes[s] - paper_of_plate(cleanests[s], cleanests[1 - s], wholes[s]) for s in BOTH]
    levels = [
        np.dstack([grey(over[s] + blotches(detail[s], strokes[s])), grey(wholes[s])]) for s in BOTH
    ]

    def sort(side: int) -> WideMarks:
        back, strength = behind(side, levels, np.nan), openings[1 - side].strength(scale)
        return wide_marks(
            over[side], levels[side][..., 0], wholes[side], back, strength, strokes[side]
        )

    wide = in_threads(sort, BOTH)
    areas = [each.pictures for each in wide]
    washes = [np.maximum(over[s], 0) * areas[s][..., None] for s in BOTH]
    rims = [np.maximum(paper.edges, 1 - paper.page) for paper in papers]

    def leaf_of(side: int) -> np.ndarray:
        """The page, less the long lines that are its edges: both sides have those."""
        near = np.ones((round(EDGE_SLACK * max(behind.shapes[side])) | 1,) * 2, np.uint8)
        both = cv2.dilate(behind(side, rims), near) * papers[side].edges
        return papers[side].page * (both < 0.5)

    def pictured(side: int) -> np.ndarray:
        backs = behind(side, [area.astype(np.float32) for area in areas])
        return areas[side] | (blur(backs, strokes[side] / 2) > 0.02)

    def least_paper(side: int) -> np.ndarray:
        depths = [grey(each) for each in over]
        alike = stained_alike(depths[side], behind(side, depths)) & ~pictured(side)
        stains = [each.stains.astype(np.float32) for each in wide]
        haze = np.where(stains[side] + behind(side, stains), STAIN_HAZE, FAINTEST).astype(
            np.float32
        )
        return np.where(alike[..., None], wholes[side] - haze[..., None], -np.inf)

    def edges(side: int) -> Images:
        both = [ghost_edges(detail[s], cast(s, own)) for s in BOTH]
        return both[side], behind(side, both)

    cleans = [blur(grey(darkness[s] - ghosts[s]), 0.8) for s in BOTH]
    return Survey(
        scale,
        behind,
        [papers[s]._replace(page=np.maximum(leaf_of(s), areas[s])) for s in BOTH],
        [_paper_axes(darkness[s] - wholes[s]) for s in BOTH],
        darkness,
        wide,
        [pictured(s) for s in BOTH],
        [least_paper(s) for s in BOTH],
        in_threads(lambda s: twinned(cleans[s], behind(s, cleans, np.nan), strokes[s]), BOTH),
        [ghosts[s] + cast(s, washes) for s in BOTH],
        [each.strength(scale) for each in openings],
        in_threads(lambda s: leaf_within(scans[s], papers[s].step, partial(edges, s)), BOTH),
    )


def _paper_axes(detail: np.ndarray) -> Axes:
    sample = detail[::3, ::3].reshape(-1, detail.shape[2])
    depth = np.abs(sample.mean(1))
    return Axes.of(sample[depth <= np.quantile(depth, 0.8)])
