"""One side of a leaf as the mean field sees it: its scan, its ground and the ghosts on it."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import cv2
import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.lane_math import log
from unbleed.custom_steps.kernels.lanes import WIDTH, load_each, store_each
from unbleed.custom_steps.kernels.pointwise import Planes, pointwise
from unbleed.custom_steps.sheet.casting import cast
from unbleed.custom_steps.sheet.channels import store_in_16_bits
from unbleed.custom_steps.sheet.masks import solid
from unbleed.custom_steps.sheet.patch import Patch
from unbleed.custom_steps.sheet.survey.ground import Ground
from unbleed.models.sheet import tuning
from unbleed.models.sheet.colour import Axes, Scale
from unbleed.models.sheet.ghost import GhostShape
from unbleed.models.sheet.tuning import MARK_UNIT
from unbleed.scans.alignment import Warp
from unbleed.scans.derived import Image
from unbleed.scans.filters import grey, opened
from unbleed.scans.grids import Box, cut, enlarge
from unbleed.scans.paper import BLACK, Paper
from unbleed.threads import in_threads

TILE = 384  # a multiple of four times every cell
_NEIGHBOURS = np.ones((3, 3), np.uint8)

type Marks = Sequence[
    np.ndarray
]  # of each side and then of the neighbours; see `ScannedSide.store`


class Ghost(NamedTuple):
    """The marks of the page numbered `source`, to whose pixels `warp` leads from this side's.

    `kind` is one of `GHOSTS`. `share` is its usual strength, over that of the side's strongest.
    """

    source: int
    warp: Warp
    shape: GhostShape
    kind: str
    share: float = 1.0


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

    @classmethod
    def unmeasured(cls) -> Self:
        """Stands in while the ground is measured again, so that the old one is freed."""
        empty = np.empty((0, 0), np.float32)
        return cls(empty, None, None, empty, empty, empty, empty, empty)


class ScannedSide(NamedTuple):
    pixels: Image
    paper: Paper
    scale: Scale
    axes: Axes
    levels: Levels
    within: Box  # the leaf; past it no ghost falls, and none is cast
    ghosts: tuple[Ghost, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[0], self.pixels.shape[1]

    @property
    def back(self) -> Ghost | None:
        """The ghost of the leaf's other side. It is the first, if there is one."""
        return next((ghost for ghost in self.ghosts if ghost.kind == "back"), None)

    @property
    def back_shape(self) -> GhostShape:
        return self.back.shape if self.back else GhostShape.none()

    @property
    def cell(self) -> int:
        return _cell_for(self.paper.stroke)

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
        return np.ascontiguousarray(enlarge(image, self.paper.step, box))

    def backed(self, box: Box, marks: Marks) -> np.ndarray:
        """Where any other side lies behind `box`."""
        each = [ghost.warp.overlap(marks[ghost.source].shape, box) for ghost in self.ghosts]
        return np.any(each, axis=0) & (self.within.holds(box) or self.within.on(box))

    def exposure(self, box: Box) -> np.ndarray:
        """The share of a ghost that can show at each pixel."""
        exposure = self.surveyed(self.levels.exposure, box)
        if self.scale.additive:
            exposure[cut(self.pixels, box).max(2) <= 0] *= tuning.CLIPPED_SHARE
        return exposure

    def datum(self, box: Box) -> np.ndarray:
        pixels, ground = cut(self.pixels, box), self.surveyed(self.levels.whole, box)
        darkness = pointwise(_over_ground, 1, (pixels, ground), self.scale.additive)[0]
        return self.axes.planes(darkness)

    def patch(self, box: Box, marks: Marks) -> Patch:
        """`box` has its corners on multiples of four. `marks` are those of every side."""
        seen, datum = self.paper.on_page(box), self.datum(box)
        parts = np.empty((len(self.ghosts), *datum.shape), np.float32)
        exposed = self.exposure(box)
        exposed *= seen
        if not self.within.holds(box):
            exposed *= self.within.on(box)
        for part, ghost in zip(parts, self.ghosts, strict=True):
            cast(ghost.shape, marks[ghost.source], ghost.warp, box, exposed, part)
        several = len(parts) > 1
        behind = self.mixed_as_usual(parts) if len(parts) != 1 else parts[0]
        rough, area = (self.surveyed(plane, box) for plane in (self.levels.rough, self.levels.area))
        wide = opened(behind[0], tuning.WIDE_GHOST * self.paper.stroke)
        unsure = cv2.scaleAdd(wide, -tuning.EVEN_SHARE, cv2.dilate(behind[0], _NEIGHBOURS))
        return Patch(datum, behind, unsure, rough, area, seen, parts if several else None)

    def mixed_as_usual(self, parts: np.ndarray) -> np.ndarray:
        shares = np.array([ghost.share for ghost in self.ghosts], np.float32)
        return np.einsum("g,g...->...", shares, parts)

    def patches(self, boxes: list[Box], marks: Marks) -> Patch:
        return Patch.stacked(in_threads(lambda box: self.patch(box, marks), boxes))

    def store(self, marks: np.ndarray, box: Box, page: np.ndarray) -> None:
        """Put all that casts a ghost in `box` on the `page`. `marks` (axis, y, x) begin there."""
        matrix = self.axes.to_channels / MARK_UNIT
        if self.levels.wash is not None:
            wash = self.surveyed(self.levels.wash, box)
            marks = marks[:, : len(wash), : wash.shape[1]] + self.axes.planes(wash)
        store_in_16_bits(marks, matrix, box.inside(box), page, box)
        if not self.within.holds(box):
            page[box.slices][~self.within.on(box)] = 0


@lru_cache(16)
def _cell_for(stroke: float) -> int:
    return int(
        tuning.CELLS[np.abs(np.log(tuning.CELLS / tuning.CELL_IN_STROKES / stroke)).argmin()]
    )


@kernel
def _over_ground(planes: Planes, out: Planes, additive: float) -> None:
    """`Scale.darkness`, less the ground."""
    for at in range(0, out[0].size, WIDTH):
        n = out[0].size - at
        pixels, ground = load_each(planes, at, n)
        light = pixels - 1 if additive else log(pixels + BLACK)
        store_each(out, at, (light * -1 - ground,), n)


def marks_behind(ghost: Ghost, marks: Marks, box: Box) -> np.ndarray:
    """As (channel, y, x)."""
    return np.stack(cv2.split(ghost.warp.pull(marks[ghost.source], box)))
