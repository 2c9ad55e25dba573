"""One side of a leaf as the mean field sees it: its scan, its ground and the ghosts on it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import cv2
import numpy as np

from unbleed.compiled import in_threads
from unbleed.custom_steps.sheet.pixels import Patch
from unbleed.custom_steps.sheet.survey.ground import Ground
from unbleed.models.sheet import tuning
from unbleed.models.sheet.colour import Axes, Scale
from unbleed.models.sheet.ghost import GhostShape
from unbleed.models.sheet.page import solid
from unbleed.models.sheet.tuning import MARK_UNIT
from unbleed.scans.alignment import Warp
from unbleed.scans.filters import grey, opened
from unbleed.scans.grids import Box, cut, enlarge
from unbleed.scans.paper import Paper

TILE = 384  # a multiple of four times every cell
_NEIGHBOURS = np.ones((3, 3), np.uint8)

type Marks = Sequence[np.ndarray]  # of each side; see `ScannedSide.stored`


class Ghost(NamedTuple):
    """The marks of the side numbered `source`, to whose pixels `warp` leads from this side's."""

    source: int
    warp: Warp
    shape: GhostShape


class Levels(NamedTuple):
    """A `Ground`, as the planes that each tile needs. Those that would be all zero are None."""

    whole: np.ndarray  # (y, x, channel)
    wash: np.ndarray | None
    haze: np.ndarray | None
    through: np.ndarray  # grey
    wide: np.ndarray  # grey: what goes through, and the wash where it counts as ink
    rough: np.ndarray  # variance
    area: np.ndarray
    exposure: np.ndarray

    @classmethod
    def of(cls, ground: Ground) -> Self:
        wash, haze = (each if each.any() else None for each in (ground.wash, ground.haze))
        whole, through = ground.paper + ground.wash + ground.through, grey(ground.through)
        rough = (tuning.ROUGHNESS * ground.darkness) ** 2 + (tuning.THROUGH_SPREAD * through) ** 2
        wide = through + solid(grey(ground.wash))
        return cls(whole, wash, haze, through, wide, rough, ground.area, ground.exposure)


class ScannedSide(NamedTuple):
    pixels: np.ndarray
    paper: Paper
    scale: Scale
    axes: Axes
    levels: Levels
    ghosts: tuple[Ghost, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[0], self.pixels.shape[1]

    @property
    def back_shape(self) -> GhostShape:
        """Of the first ghost, which is that of the leaf's other side."""
        return self.ghosts[0].shape if self.ghosts else GhostShape.none()

    @property
    def cell(self) -> int:
        misfit = np.log(tuning.CELLS / tuning.CELL_IN_STROKES / self.paper.stroke)
        return int(tuning.CELLS[np.abs(misfit).argmin()])

    @property
    def cells(self) -> tuple[int, int]:
        """Rows and columns of cells, rounded up to fill the widest level of knots."""
        rows, columns = (-(-size // (tuning.SPAN * self.cell)) * tuning.SPAN for size in self.shape)
        return rows, columns

    def tiles(self) -> Iterator[Box]:
        """Boxes of whole blocks of four cells that cover the page."""
        rows, columns = (-(-size // (4 * self.cell)) * 4 * self.cell for size in self.shape)
        for top in range(0, rows, TILE):
            for left in range(0, columns, TILE):
                yield Box(top, left, top + TILE, left + TILE).clipped((rows, columns))

    def surveyed(self, image: np.ndarray, box: Box) -> np.ndarray:
        return enlarge(image, self.paper.step, box)

    def backed(self, box: Box, marks: Marks) -> np.ndarray:
        """Where any other side lies behind `box`."""
        return np.any([g.warp.overlap(marks[g.source].shape, box) for g in self.ghosts], axis=0)

    def exposure(self, box: Box) -> np.ndarray:
        """The share of a ghost that can show at each pixel."""
        exposure = self.surveyed(self.levels.exposure, box)
        if self.scale.additive:
            exposure[cut(self.pixels, box).max(2) <= 0] *= tuning.CLIPPED_SHARE
        return exposure

    def datum(self, box: Box) -> np.ndarray:
        darkness = self.scale.darkness(cut(self.pixels, box))
        darkness -= self.surveyed(self.levels.whole, box)
        return self.axes.planes(darkness)

    def patch(self, box: Box, marks: Marks) -> Patch:
        """`box` has its corners on multiples of four. `marks` are those of every side."""
        seen, datum = self.paper.on_page(box), self.datum(box)
        behind = np.zeros_like(datum)
        for ghost in self.ghosts:
            outer = box.grown(ghost.shape.reach)
            behind += ghost.shape(marks_behind(ghost, marks, outer))[:, *box.within(outer)]
        behind *= seen * self.exposure(box)
        rough, area = (self.surveyed(plane, box) for plane in (self.levels.rough, self.levels.area))
        wide = opened(behind[0], tuning.WIDE_GHOST * self.paper.stroke)
        unsure = cv2.dilate(behind[0], _NEIGHBOURS) - np.float32(tuning.EVEN_SHARE) * wide
        return Patch(datum, behind, unsure, rough, area, seen)

    def patches(self, boxes: list[Box], marks: Marks) -> Patch:
        return Patch.stacked(in_threads(lambda box: self.patch(box, marks), boxes))

    def stored(self, marks: np.ndarray, box: Box) -> np.ndarray:
        """All that casts a ghost in `box`, from the `marks` (axis, y, x) over the ground there."""
        image = self.axes.image(marks)
        if self.levels.wash is not None:
            image += self.surveyed(self.levels.wash, box)
        image *= np.float32(1 / MARK_UNIT)
        return image.clip(0, 65535, out=image).astype(np.uint16)


def marks_behind(ghost: Ghost, marks: Marks, box: Box) -> np.ndarray:
    """As (channel, y, x)."""
    return np.stack(cv2.split(ghost.warp.pull(marks[ghost.source], box)))
