"""The plugged-in ground of each side, found at a reduced size from the side and its back."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import cv2
import numpy as np

from unbleed.compiled import in_threads
from unbleed.custom_steps.sheet.haze import haze_of
from unbleed.custom_steps.sheet.opening import exposure_of, is_additive, opening_of
from unbleed.models.sheet.colour import Axes, Scale
from unbleed.models.sheet.spec import SheetSpec
from unbleed.scans import ground as grounds
from unbleed.scans.alignment import Warp
from unbleed.scans.alignment.features import scaling
from unbleed.scans.areas import FAINTEST, WideMarks, wide_marks
from unbleed.scans.grids import Box, blur, shrink
from unbleed.scans.ground import Ground, bridged, grey
from unbleed.scans.paper import Paper, measure_paper

SLIGHT_GHOST = 0.04  # darkness
FIRST_BLUR = 0.35  # of a ghost that is not yet fitted, in strokes
EDGE_SLACK = 0.06  # of the page: how far apart the two sides' edges may seem
TINT, TINT_COVER = 0.6, 0.6  # a share of the ghost, and how covered the paper then counts
SIDES = (0, 1)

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
    twins: Images  # see `twinned`
    ghosts: Images  # a first estimate
    strengths: list[float]  # by the edges alone

    def grounds(self, ghosts: Images, spec: SheetSpec) -> list[Ground]:
        """Measured on the sides less their `ghosts`, so they improve as the fit does.

        `ghosts` are as they would be on bare paper. Paint may hide them.
        """
        found = in_threads(lambda side: self._ground(side, ghosts[side], spec), SIDES)
        depths = [grey(ground.through) for ground in found]
        # A blot may be a stain on one side, and just too narrow for one on the other.
        whole = [depths[s] + found[s].darkness * self.wide[s].stains for s in SIDES]

        def with_through(side: int) -> Ground:
            ground = found[side]
            share = grounds.through_share(whole[side], self.behind(side, whole))
            # A picture's details and their ghosts are alike too often, so only holes count there.
            share *= ~self.pictured(side) | (depths[side] > grounds.DEEP_HOLE)
            through = ground.through * share[..., None]
            return ground._replace(through=through, darkness=ground.darkness + depths[side] * share)

        return in_threads(with_through, SIDES)

    def pictured(self, side: int) -> np.ndarray:
        """Where a picture lies, on this side or behind it."""
        backs = self.behind(side, [each.pictures.astype(np.float32) for each in self.wide])
        spread = blur(backs, self.papers[side].stroke / self.papers[side].step / 2)
        return self.wide[side].pictures | (spread > 0.02)

    def _ground(self, side: int, ghost: np.ndarray, spec: SheetSpec) -> Ground:
        """With every blotch taken to go through the leaf."""
        darkness, (pictures, stains, dark) = self.darkness[side], self.wide[side]
        stroke, shown = self.papers[side].stroke / self.papers[side].step, grey(ghost)
        clean = darkness - ghost
        sharp, bare = grounds.without_strokes(clean, stroke)
        # Under a ghost the paper is only as sure as the ghost.
        bare *= ~(stains | self.pictured(side))
        weight = bare / (1 + np.square(np.square(shown / np.float32(SLIGHT_GHOST))))
        paper = bridged(clean, weight, grounds.PAPER_REACH * stroke)
        paper[stains] = sharp[stains]
        wash = np.maximum(sharp - paper, 0) * pictures[..., None]
        blotches = grounds.blotches(clean - paper - wash, stroke)
        over = paper + wash - grounds.cleanest(paper, self.papers[side].page)
        area = pictures | dark | grounds.painted(blotches, darkness - paper, shown, stroke)
        exposure = np.ones_like(shown)
        if spec.spare_pictures:
            exposure = exposure_of(area & (self.papers[side].page > 0), grey(darkness), shown)
        # Under the ghost of a picture, much more than it explains may be a tint of the side's own.
        tinted = self.pictured(side) & (grey(sharp - paper) > np.maximum(TINT * shown, FAINTEST))
        cover = np.maximum(area, TINT_COVER * tinted, dtype=np.float32)
        haze = np.zeros_like(paper)
        if spec.haze:
            marks, on_page = grey(clean - paper) * (1 - bare), weight * self.papers[side].page
            tail = haze_of(ghost, grey(clean), marks, on_page, stroke)
            haze = bridged(tail, weight, grounds.PAPER_REACH * stroke)  # as the paper took it in
        return Ground(
            paper,
            wash,
            np.maximum(blotches, (clean - paper - wash) * self.twins[side][..., None]),
            cover,
            exposure,
            haze,
            np.maximum(grey(over), 0),
        )


def survey_leaf(scans: Images, warps: Sequence[Warp]) -> Survey:
    """`warps` take each side's pixels to the other's. There are none if the sides don't match."""
    papers = in_threads(measure_paper, scans)
    small = [shrink(pixels, paper.step) for pixels, paper in zip(scans, papers, strict=True)]
    behind = Backs.of(small, [paper.step for paper in papers], warps)
    strokes = [paper.stroke / paper.step for paper in papers]
    looks = in_threads(lambda s: opening_of(small[s], behind(s, small, np.nan), strokes[s]), SIDES)
    scale = Scale(is_additive(looks))
    darkness = [scale.darkness(image) for image in small]

    def cast(side: int, marks: Images) -> np.ndarray:
        ghost = looks[side].strength(scale) * blur(behind(side, marks), FIRST_BLUR * strokes[side])
        return ghost if ghost.shape == darkness[side].shape else grey(ghost)[..., None]

    wholes = in_threads(lambda s: grounds.without_strokes(darkness[s], strokes[s])[0], SIDES)
    detail = [np.maximum(darkness[s] - wholes[s], 0) for s in SIDES]
    own = [np.maximum(detail[s] - cast(s, detail), 0) for s in SIDES]
    # No ghost is darker than the place that it falls on.
    ghosts = [np.minimum(cast(s, own), detail[s]) for s in SIDES]
    over = [wholes[s] - grounds.cleanest(wholes[s], papers[s].page) for s in SIDES]
    levels = [
        np.dstack([grey(over[s] + grounds.blotches(detail[s], strokes[s])), grey(wholes[s])])
        for s in SIDES
    ]

    def sort(side: int) -> WideMarks:
        back, strength = behind(side, levels, np.nan), looks[1 - side].strength(scale)
        return wide_marks(
            over[side], levels[side][..., 0], wholes[side], back, strength, strokes[side]
        )

    wide = in_threads(sort, SIDES)
    areas = [each.pictures for each in wide]
    washes = [np.maximum(over[s], 0) * areas[s][..., None] for s in SIDES]
    rims = [np.maximum(paper.edges, 1 - paper.page) for paper in papers]

    def leaf_of(side: int) -> np.ndarray:
        """The page, less the long lines that are its edges: both sides have those."""
        near = np.ones((round(EDGE_SLACK * max(behind.shapes[side])) | 1,) * 2, np.uint8)
        both = cv2.dilate(behind(side, rims), near) * papers[side].edges
        return papers[side].page * (both < 0.5)

    cleans = [blur(grey(darkness[s] - ghosts[s]), 0.8) for s in SIDES]
    return Survey(
        scale,
        behind,
        [papers[s]._replace(page=np.maximum(leaf_of(s), areas[s])) for s in SIDES],
        [_paper_axes(darkness[s] - wholes[s]) for s in SIDES],
        darkness,
        wide,
        in_threads(lambda s: grounds.twinned(cleans[s], behind(s, cleans, np.nan), strokes[s]), SIDES),
        [ghosts[s] + cast(s, washes) for s in SIDES],
        [look.strength(scale) for look in looks],
    )


def _paper_axes(detail: np.ndarray) -> Axes:
    sample = detail[::3, ::3].reshape(-1, detail.shape[2])
    depth = np.abs(sample.mean(1))
    return Axes.of(sample[depth <= np.quantile(depth, 0.8)])
