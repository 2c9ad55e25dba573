"""Which of a page's images are the scan, and which are logos, previews or hidden layers."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pikepdf
from numpy.typing import NDArray

from unbleed.scans.pdf.placements import Matrix, Placement, bounds, matrix_of
from unbleed.scans.pdf.rendering import Colours, render

_OVERVIEW = 300  # pixels a side, at which the images' shares of the page are found
_LIKE = 0.02  # the most by which the resolutions of one scan's strips differ
# Shares of the page: of a scan among other things, of a further picture, and of a finer mask.
_SCAN, _PICTURE, _MASK = 0.5, 0.15, 0.1
_FOOTER = 0.03  # of the page, that the marks of one reach at most
_COARSE = 200  # dpi, under which a picture may be only the background of finer layers


def page_share(group: Sequence[Placement], box: Any) -> float:
    """Of the page, were nothing to hide them."""
    edges = np.array([bounds(each.matrix) for each in group]).reshape(-1, 2, 2)
    sides = np.diff(edges.clip(box[:2], box[2:]), axis=1)
    return float(sides.prod(2).sum() / np.prod(box[2:] - box[:2]))


def _grouped(layers: Sequence[Placement]) -> list[list[Placement]]:
    """By the size and the direction of their pixels."""
    groups: list[list[Placement]] = []
    for layer in layers:
        like = (group for group in groups if _are_alike(group[0], layer))
        if group := next(like, None):
            group.append(layer)
        else:
            groups.append([layer])
    return groups


def _are_alike(one: Placement, other: Placement) -> bool:
    """The rounding of its place can stretch a thin strip by much of a pixel."""
    axes, sides = one.grid[:2, :2], np.minimum(one.size, other.size)
    allowed = np.clip(1 / sides, _LIKE, 0.2) * abs(axes).max()
    return bool((abs(other.grid[:2, :2] - axes) < allowed).all())


def _step(group: Sequence[Placement]) -> float:
    return float(np.hypot(*group[0].grid[:2, :2]).min())


def find_scan(
    pdf: pikepdf.Pdf, page: pikepdf.Page, box: Any, found: Sequence[Placement], unit: float
) -> tuple[list[Placement], list[Placement] | None] | None:
    """The images that set the resolution, and those that bound the scan, unless the page does."""
    if not found:
        return None
    sides = (box[2:] - box[:2]) / _OVERVIEW
    grid = matrix_of((sides[0], 0, 0, -sides[1], box[0], box[3]))
    probe = Probe(found, partial(render, pdf, page, box, grid, (_OVERVIEW, _OVERVIEW)))
    groups = _grouped([layer for each in found for layer in each.layers()])
    shown = {each: probe.shows(each) for each in found if each.is_picture}
    seen = [np.any([shown[e] for e in group if e in shown], axis=0).mean() for group in groups]
    base = max(_grouped(found), key=lambda group: min(round(page_share(group, box), 2), 1))
    if max(seen) >= _PICTURE * min(page_share(base, box), 1):
        base = [
            each for each in groups[int(np.argmax(seen))] if each in shown and shown[each].any()
        ]
    # A picture that shows nowhere is hidden. Masks and stencils are too thin to tell.
    others = [
        group
        for group, part in zip(groups, seen, strict=True)
        if part or not all(each in shown and not each.is_masked for each in group)
    ]
    finer = [each for each in others if _step(each) < (1 - _LIKE) * _step(base)]
    finest = min((base, *(e for e in finer if _is_layer_of(e, base, box, unit))), key=_step)
    inside = _rough_mask(base, grid)
    if any(not each.is_picture or each.is_masked for each in base):
        return (finest, None) if inside.mean() >= _PICTURE else None
    pictures = any((_rough_mask(each, grid) & ~inside).mean() > _PICTURE for each in others)
    beside = ((probe.drawings[0] != 0xFFFFFF) & ~inside).mean()
    is_alone = not beside or (beside < _FOOTER and inside.mean() >= _PICTURE)
    if is_alone or (inside.mean() >= _SCAN and not pictures):
        return finest, base
    return (finest, None) if pictures or inside.mean() >= _PICTURE else None


def _is_layer_of(finer: list[Placement], base: list[Placement], box: Any, unit: float) -> bool:
    """As the text of mixed raster content is, and a logo is not."""
    ratio, share = _step(base) / _step(finer), page_share(finer, box)
    is_coarse = _step(base) * unit > 1 / _COARSE
    if any(each.is_bitonal for each in finer):
        return share >= _MASK or (is_coarse and abs(ratio - round(ratio)) < _LIKE * ratio)
    return is_coarse and share >= _SCAN * min(page_share(base, box), 1)


def _rough_mask(group: Sequence[Placement], grid: Matrix) -> NDArray[np.bool_]:
    """The pixels of the overview in reach of any of them."""
    edges = np.array([bounds(np.linalg.solve(grid, each.matrix)) for each in group])
    low, high = np.floor(edges.min(0)[:2] - 1).clip(0), np.ceil(edges.max(0)[2:] + 1).clip(0)
    mask = np.zeros((_OVERVIEW, _OVERVIEW), bool)
    mask[int(low[1]) : int(high[1]), int(low[0]) : int(high[0])] = True
    return mask


# Where each image of a page shows untouched.
#
# Clips, layers, blending and transparency are left to the renderer: each image is drawn in a flat
# colour of its own, and shows wherever that colour comes through.

type Window = tuple[slice, slice]


class Probe:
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
