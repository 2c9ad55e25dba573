"""Which of a page's images are the scan, on what grid of pixels, and where they show untouched.

Clips, layers, blending and transparency are left to the renderer: each image is drawn in a flat
colour of its own, and shows wherever that colour comes through.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pikepdf
from numpy.typing import NDArray

from unbleed.scans.limits import check_size
from unbleed.scans.pdf.placements import Matrix, Placement, bounds, matrix_of, placements
from unbleed.scans.pdf.rendering import Colours, render, visible_box
from unbleed.scans.raster import Dpi, stated_dpi

type Window = tuple[slice, slice]

_POINTS_PER_INCH, _DPI_WITHOUT_A_SCAN = 72, 300
_OVERVIEW = 300  # pixels a side, at which the images' shares of the page are found
_OVERSHOOT = 0.005  # of the page; an image that passes its edge by less is not cropped
_LIKE = 0.02  # the most by which the resolutions of one scan's strips differ
# Shares of the page: of a scan among other things, of a further picture, and of a finer mask.
_SCAN, _PICTURE, _MASK = 0.5, 0.15, 0.1
_COARSE = 200  # dpi, under which a picture may be only the background of finer layers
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


def layout_of(pdf: pikepdf.Pdf, page: pikepdf.Page, whole_page: bool = False) -> Layout:
    """With `whole_page`, a grid that has nothing to do with the images."""
    box, unit = visible_box(page), float(page.obj.get("/UserUnit", 1)) / _POINTS_PER_INCH
    found = [] if whole_page else [each for each in placements(page) if _share([each], box)]
    for layer in (layer for each in found for layer in each.layers()):
        check_size(*layer.size.tolist())
    step = 1 / (_DPI_WITHOUT_A_SCAN * unit)
    grid, clip = matrix_of((step, 0, 0, -step, box[0], box[3])), box
    pieces: list[Piece] = []
    region = bounds(np.linalg.inv(grid), box)
    if scan := _scan(pdf, page, box, found, unit):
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


def _share(group: Sequence[Placement], box: Any) -> float:
    """Of the page, were nothing to hide them."""
    edges = np.array([bounds(each.matrix) for each in group]).reshape(-1, 2, 2)
    sides = np.diff(edges.clip(box[:2], box[2:]), axis=1)
    return float(sides.prod(2).sum() / np.prod(box[2:] - box[:2]))


def _grouped(layers: Sequence[Placement]) -> list[list[Placement]]:
    """By the size and the direction of their pixels."""
    groups: list[list[Placement]] = []
    for layer in layers:
        axes = layer.grid[:2, :2]
        like = (g for g in groups if abs(g[0].grid[:2, :2] - axes).max() < _LIKE * abs(axes).max())
        if group := next(like, None):
            group.append(layer)
        else:
            groups.append([layer])
    return groups


def _step(group: Sequence[Placement]) -> float:
    return float(np.hypot(*group[0].grid[:2, :2]).min())


class _Probe:
    """Two drawings of a page, in each of which every picture has a colour of its own."""

    def __init__(self, found: Sequence[Placement], draw: Callable[[Colours], Any]) -> None:
        numbers = dict.fromkeys(each.image.objgen for each in found if each.is_picture)
        self.colours = {
            key: hashlib.sha256(n.to_bytes(4)).digest()[:6] for n, key in enumerate(numbers)
        }
        halves = ({key: c[at : at + 3] for key, c in self.colours.items()} for at in (0, 3))
        self.drawings = [draw(colours).view("<u4")[..., 0] for colours in halves]
        for each in self.drawings:
            each &= 0xFFFFFF

    def shows(self, placement: Placement, window: Window = (slice(None),) * 2) -> NDArray[np.bool_]:
        colour = self.colours[placement.image.objgen]
        first, second = (int.from_bytes(colour[at : at + 3], "little") for at in (0, 3))
        return (self.drawings[0][window] == first) & (self.drawings[1][window] == second)


def _scan(
    pdf: pikepdf.Pdf, page: pikepdf.Page, box: Any, found: Sequence[Placement], unit: float
) -> tuple[list[Placement], list[Placement] | None] | None:
    """The images that set the resolution, and those that bound the scan, unless the page does."""
    if not found:
        return None
    sides = (box[2:] - box[:2]) / _OVERVIEW
    grid = matrix_of((sides[0], 0, 0, -sides[1], box[0], box[3]))
    probe = _Probe(found, partial(render, pdf, page, box, grid, (_OVERVIEW, _OVERVIEW)))
    groups = _grouped([layer for each in found for layer in each.layers()])
    shown = {each: probe.shows(each) for each in found if each.is_picture}
    seen = [np.any([shown[e] for e in group if e in shown], axis=0).mean() for group in groups]
    base = max(_grouped(found), key=lambda group: min(round(_share(group, box), 2), 1))
    if max(seen) >= _PICTURE * min(_share(base, box), 1):
        base = [
            each for each in groups[int(np.argmax(seen))] if each in shown and shown[each].any()
        ]
    # A picture that shows nowhere is hidden. Masks and stencils are too thin to tell.
    others = [
        group
        for group, part in zip(groups, seen, strict=True)
        if part or not all(each in shown and len([*each.layers()]) == 1 for each in group)
    ]
    finer = [each for each in others if _step(each) < (1 - _LIKE) * _step(base)]
    finest = min((base, *(e for e in finer if _is_layer_of(e, base, box, unit))), key=_step)
    inside = _rough_mask(base, grid)
    if any(not each.is_picture or len([*each.layers()]) > 1 for each in base):
        return (finest, None) if inside.mean() >= _PICTURE else None
    pictures = any((_rough_mask(each, grid) & ~inside).mean() > _PICTURE for each in others)
    is_alone = not ((probe.drawings[0] != 0xFFFFFF) & ~inside).any()
    if is_alone or (inside.mean() >= _SCAN and not pictures):
        return finest, base
    return (finest, None) if pictures or inside.mean() >= _PICTURE else None


def _is_layer_of(finer: list[Placement], base: list[Placement], box: Any, unit: float) -> bool:
    """As the text of mixed raster content is, and a logo is not."""
    ratio, share = _step(base) / _step(finer), _share(finer, box)
    is_coarse = _step(base) * unit > 1 / _COARSE
    if any(each.is_bitonal for each in finer):
        return share >= _MASK or (is_coarse and abs(ratio - round(ratio)) < _LIKE * ratio)
    return is_coarse and share >= _SCAN * min(_share(base, box), 1)


def _rough_mask(group: Sequence[Placement], grid: Matrix) -> NDArray[np.bool_]:
    """The pixels of the overview in reach of any of them."""
    edges = np.array([bounds(np.linalg.solve(grid, each.matrix)) for each in group])
    low, high = np.floor(edges.min(0)[:2] - 1).clip(0), np.ceil(edges.max(0)[2:] + 1).clip(0)
    mask = np.zeros((_OVERVIEW, _OVERVIEW), bool)
    mask[int(low[1]) : int(high[1]), int(low[0]) : int(high[0])] = True
    return mask


def _frame(
    finest: list[Placement], scan: list[Placement] | None, box: Any
) -> tuple[Matrix, NDArray[np.float64], NDArray[np.float64]]:
    """The grid, the part of it that is wanted, and the part of the page that is."""
    # From all the strips together, as the place of each is rounded.
    sizes = np.sum([each.size for each in finest], axis=0) * (1, -1)
    grid = finest[0].grid
    grid[:2, :2] = np.sum([each.matrix[:2, :2] for each in finest], axis=0) / sizes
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
        probe = probe or _Probe(found, partial(render, pdf, page, clip, grid, size))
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
