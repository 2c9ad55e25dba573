"""The grid of pixels on which a page is read, and the images whose own samples lie on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pikepdf
from numpy.typing import NDArray

from unbleed.scans.likeness import same_proportions
from unbleed.scans.limits import check_size
from unbleed.scans.pdf.finding import Probe, Window, find_scan, page_share
from unbleed.scans.pdf.placements import Matrix, Placement, bounds, matrix_of, placements
from unbleed.scans.pdf.rendering import render, visible_box
from unbleed.scans.raster import Dpi, stated_dpi

_POINTS_PER_INCH, _DPI_WITHOUT_A_SCAN = 72, 300
_OVERSHOOT = 0.005  # of the page; an image that passes its edge by less is not cropped
# EXIF orientation by where a grid's x and y axes point on the page as shown, from its top left.
_ORIENTATIONS = {(1, 0, 0, 1): 1, (-1, 0, 0, 1): 2, (-1, 0, 0, -1): 3, (1, 0, 0, -1): 4}
_ORIENTATIONS |= {(0, 1, 1, 0): 5, (0, -1, 1, 0): 6, (0, -1, -1, 0): 7, (0, 1, -1, 0): 8}


class Piece(NamedTuple):
    """An image whose pixels are the grid's. Its part `own` lies at `window` and shows at `pure`."""

    placement: Placement
    own: Window
    window: Window
    pure: NDArray[np.bool_]


@dataclass(frozen=True)
class Layout:
    """`grid` takes the pixels (width, height) to the page. `pure` is where any piece shows."""

    clip: NDArray[np.float64]
    grid: Matrix
    size: tuple[int, int]
    orientation: int
    dpi: Dpi | None
    placements: Sequence[Placement]
    pieces: Sequence[Piece]
    pure: NDArray[np.bool_]

    @property
    def is_one_image(self) -> bool:
        whole = len(self.pieces) == 1 and tuple(self.pieces[0].placement.size) == self.size
        return whole and bool(self.pure.all())

    def _as_stored(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[:2] if self.orientation > 4 else shape[1::-1]

    def is_in_proportion(self, shape: tuple[int, ...]) -> bool:
        return same_proportions(self._as_stored(shape), self.size)

    def suits(self, shape: tuple[int, ...]) -> bool:
        """Whether an upright picture is of this grid, at any scale, and not of the whole page."""
        own, edges = self._as_stored(shape), bounds(np.linalg.inv(self.grid), self.clip)
        is_page = abs(edges[2:] - edges[:2] - own).max() < 2
        return own == self.size or (self.is_in_proportion(shape) and not is_page)


def layout_of(pdf: pikepdf.Pdf, page: pikepdf.Page, whole_page: bool = False) -> Layout:
    """With `whole_page`, a grid that has nothing to do with the images."""
    box, unit = visible_box(page), float(page.obj.get("/UserUnit", 1)) / _POINTS_PER_INCH
    found = [] if whole_page else [each for each in placements(page) if page_share([each], box)]
    for layer in (layer for each in found for layer in each.layers()):
        check_size(*layer.size.tolist())
    step = 1 / (_DPI_WITHOUT_A_SCAN * unit)
    grid, clip = matrix_of((step, 0, 0, -step, box[0], box[3])), box
    pieces: list[Piece] = []
    region = bounds(np.linalg.inv(grid), box)
    if scan := find_scan(pdf, page, box, found, unit):
        grid, region, clip = _frame(*scan, box)
    region = np.rint(region).astype(int)
    width, height = np.maximum(region[2:] - region[:2], 1).tolist()
    grid, pure = grid @ matrix_of((1, 0, 0, 1, *region[:2])), np.zeros((1, 1), bool)
    if not whole_page:
        check_size(width, height)
        pieces, pure = _pieces(pdf, page, clip, grid, (width, height), found)
    dpi = stated_dpi(*(1 / (unit * np.hypot(*grid[:2, :2]))).tolist())
    turn = _orientation(grid, int(page.obj.get("/Rotate", 0)))
    return Layout(clip, grid, (width, height), turn, dpi, found, pieces, pure)


def _frame(
    finest: list[Placement], scan: list[Placement] | None, box: Any
) -> tuple[Matrix, NDArray[np.float64], NDArray[np.float64]]:
    """The grid, the part of it that is wanted, and the part of the page that is."""
    grid = _common_grid(finest)
    to_grid = np.linalg.inv(grid)
    if scan is None:
        return grid, bounds(to_grid, box), box
    edges = np.array([bounds(each.matrix) for each in scan])
    reach = np.concatenate([edges.min(0)[:2], edges.max(0)[2:]])
    over = (reach - box) * (-1, -1, 1, 1) / np.tile(box[2:] - box[:2], 2)
    clip = np.where((over > 0) & (over < _OVERSHOOT), reach, box)
    edges, limits = (
        np.array([bounds(to_grid @ each.matrix) for each in scan]),
        bounds(to_grid, clip),
    )
    low, high = np.maximum(edges.min(0), limits)[:2], np.minimum(edges.max(0), limits)[2:]
    return grid, np.concatenate([low, high]), clip


def _common_grid(strips: list[Placement]) -> Matrix:
    """The grid that suits all best, with those that nearly meet taken to meet exactly."""
    first = max(strips, key=lambda each: each.size.prod())
    edges = np.array([bounds(np.linalg.solve(first.grid, each.matrix)) for each in strips])
    sizes, corners = np.array([each.size for each in strips]), np.zeros((len(strips), 2))
    for axis in (0, 1):
        known: dict[float, float] = {}  # for each edge so far, its place in whole pixels
        for n in np.argsort(edges[:, axis]):
            low, places = edges[n, axis], np.array(list(known) or [edges[n, axis]])
            nearest = places[abs(places - low).argmin()]
            gap = low - nearest
            corners[n, axis] = known.get(nearest, 0) + (round(gap) if abs(gap) >= 0.9 else 0)
            known |= {low: corners[n, axis], edges[n, axis + 2]: corners[n, axis] + sizes[n, axis]}
    square = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    pixels = np.concatenate([c + square * size for c, size in zip(corners, sizes, strict=True)])
    places = np.concatenate([(square * e.size) @ e.grid[:2, :2].T + e.grid[:2, 2] for e in strips])
    fitted = np.linalg.lstsq(np.column_stack([pixels, np.ones(len(pixels))]), places)[0]
    return np.vstack([fitted.T, (0, 0, 1)])


def _pieces(
    pdf: pikepdf.Pdf,
    page: pikepdf.Page,
    clip: Any,
    grid: Matrix,
    size: tuple[int, int],
    found: Sequence[Placement],
) -> tuple[list[Piece], NDArray[np.bool_]]:
    pieces, pure, probe = [], np.zeros(size[::-1], bool), None
    for each in (each for each in found if each.is_picture):
        own = np.linalg.solve(grid, each.grid)
        corner = np.rint(own[:2, 2]).astype(int)
        if (abs(own[:2, :2] - np.eye(2)) @ each.size).max() >= 1:
            continue
        probe = probe or Probe(found, partial(render, pdf, page, clip, grid, size))
        low, high = corner.clip(0, size), (corner + each.size).clip(0, size)
        # Where two strips meet, the renderer may give a row to the other.
        around = _window((low - 1).clip(0), high + 1)
        pure[around] |= probe.shows(each, around)
        if (shown := probe.shows(each, _window(low, high))).any():
            pieces.append(
                Piece(each, _window(low - corner, high - corner), _window(low, high), shown)
            )
    within = np.zeros_like(pure)
    for piece in pieces:
        within[piece.window] = True
    # A clip at the edge of the page may shave the scan, as the page's own box may.
    across, down = (1 + int(_OVERSHOOT * side) for side in size)
    inner = pure[down:-down, across:-across]
    return pieces, within if inner.size and inner.all() else pure & within


def _window(low: Any, high: Any) -> Window:
    return slice(low[1], high[1]), slice(low[0], high[0])


def _orientation(grid: Matrix, degrees: int) -> int:
    clockwise = np.linalg.matrix_power([[0, -1], [1, 0]], degrees // 90 % 4)
    axes = (clockwise @ np.diag([1, -1]) @ grid[:2, :2]).ravel()
    return _ORIENTATIONS[max(_ORIENTATIONS, key=lambda directions: axes @ directions)]
