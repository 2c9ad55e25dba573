"""One side of the leaf while it is being fitted."""

from collections.abc import Iterator

import numpy as np

from unbleed.compiled import in_threads
from unbleed.models.sheet.spec import SPAN
from unbleed.scans.grids import Box
from unbleed.scans.paper import measure_paper

TILE = 576  # a multiple of four times every cell
CELLS = np.array([8, 12, 16, 24])
CELL_IN_STROKES = 1.6


class Side:
    """A scan's density over its paper, and the current estimate of its own marks."""

    def __init__(self, pixels: np.ndarray, tile: int = TILE) -> None:
        self.pixels, self.tile = pixels, tile
        self.shape = pixels.shape[:2]
        self.paper = measure_paper(pixels)
        self.cell = int(CELLS[np.abs(np.log(CELLS / CELL_IN_STROKES / self.paper.stroke)).argmin()])
        self.density = np.empty(self.shape, np.float32)
        self.marks = np.zeros(self.shape, np.float32)

        def measure(box: Box) -> None:
            box = box.clipped(self.shape)
            self.density[box.slices] = self.paper.density(pixels, box)

        in_threads(measure, self.tiles())

    def cells(self) -> tuple[int, int]:
        """Rows and columns of cells, rounded up to fill the widest level of knots."""
        rows, columns = (-(-size // (SPAN * self.cell)) * SPAN for size in self.shape)
        return rows, columns

    def tiles(self) -> Iterator[Box]:
        """Boxes of whole blocks of four cells that cover the page."""
        rows, columns = (-(-size // (4 * self.cell)) * 4 * self.cell for size in self.shape)
        for top in range(0, rows, self.tile):
            for left in range(0, columns, self.tile):
                yield Box(top, left, top + self.tile, left + self.tile).clipped((rows, columns))


def cut(plane: np.ndarray, box: Box) -> np.ndarray:
    """A copy of `box`, with zeros where it reaches past the plane."""
    part, inside = np.zeros((*box.shape, *plane.shape[2:]), plane.dtype), box.clipped(plane.shape)
    if min(inside.shape) > 0:
        part[inside.within(box)] = plane[inside.slices]
    return part


def values_at(plane: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The pixels nearest to (x, y) `points`; zero off the plane."""
    nearest = np.rint(points).astype(int)
    inside = ((nearest >= 0) & (nearest < plane.shape[::-1])).all(1)
    x, y = (nearest * inside[:, None]).T
    return plane[y, x] * inside
