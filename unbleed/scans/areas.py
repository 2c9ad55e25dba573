"""Sort a side's wide marks by what shows on the other side along their outlines."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.scans.grids import blur, components
from unbleed.scans.ground import WIDEST_STROKE, closed, grey, slopes

FAINTEST = 0.06  # darkness over the cleanest paper, in the darkest channel
DARKEST_PAPER = 0.4  # the same; a darker place is a mark, however soft its outline
SHARP = 0.012  # rise for each pixel, at an outline
SMALLEST = 11  # the side of a square of the least picture, in strokes
STRONGER = 1.5  # an edge is one side's own if it is this many times steeper there
ALIKE = 0.2  # of a mark's darkness
SURROUND = 0.1  # of the scan's border; a mark that lies along more may be what the leaf lay on
LEAST_OWN_OUTLINE = 0.5
LEAST_GHOST = 0.15  # of the strength of the writing's ghost


class WideMarks(NamedTuple):
    """Masks (y, x). What is in neither is paper, or the ghost of the other side's picture."""

    pictures: np.ndarray  # and tints: they show faintly on the other side, as writing does
    stains: np.ndarray  # and blots and the surround: they show fully or not at all


def wide_marks(
    over: np.ndarray,
    blotched: np.ndarray,
    ground: np.ndarray,
    behind: np.ndarray,
    strength: float,
    stroke: float,
) -> WideMarks:
    """`ground` is this side's, and `over` that less the cleanest paper: (y, x, channel).

    `blotched` is the grey `over` with its blotches. `behind` (y, x, 2) is the other side's
    `blotched` and grey ground, NaN where it has none.
    """
    depth = over.max(2)
    marked = _outlined(depth, ground)
    count, marks = components(cv2.dilate(marked, np.ones((5, 5), np.uint8)))
    own, other = (slopes(blur(plane, 2.5)) for plane in (grey(ground), behind[..., 1].copy()))
    known = np.isfinite(other) & (marks > 0)
    own, other, at = own[known], other[known], marks[known]
    here, there = np.abs(own) ** 2, np.abs(other) ** 2

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(at, values, count) + 1e-12

    ours = here > STRONGER**2 * there
    casts = total(here * ours) > LEAST_OWN_OUTLINE * total(here)
    casts &= total((other * own.conj()).real * ours) > LEAST_GHOST * strength * total(here * ours)
    inside = marks * marked
    size = np.bincount(inside.ravel(), minlength=count)
    # The surround of a book has another outline on each side, but is dark on both.
    paler_behind = np.bincount(inside[behind[..., 0] * STRONGER < blotched], minlength=count)
    at_border = np.concatenate([marks[[0, -1]].ravel(), marks[:, [0, -1]].ravel()])
    surrounds = np.bincount(at_border, minlength=count) > SURROUND * at_border.size
    casts &= ~surrounds | (paler_behind > size / 2)
    as_dark = np.abs(behind[..., 0] - blotched) < ALIKE * blotched
    casts &= np.bincount(inside[as_dark], minlength=count) < size / 2  # or it goes through
    deep = np.bincount(inside.ravel(), depth.ravel(), count) / np.maximum(size, 1)
    notable = (deep > 1.5 * FAINTEST) & (
        size * np.maximum(deep / DARKEST_PAPER, 1)
        > min(SMALLEST * stroke + 6, min(depth.shape) / 8) ** 2
    )
    casts &= notable
    stains = (
        notable
        & ~casts
        & (total(here * (there > STRONGER**2 * here)) < LEAST_OWN_OUTLINE * total(here))
    )
    casts[0] = stains[0] = False
    # Light writing on a dark ground cuts it into bands.
    pictures = closed(casts[marks], WIDEST_STROKE * stroke)
    return WideMarks(pictures, stains[marks] & ~pictures)


def _outlined(depth: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """All that can't be reached from clean paper without crossing an outline."""
    rises = [np.abs(slopes(blur(plane.copy(), 0.8))) for plane in np.moveaxis(ground, 2, 0)]
    open_ground = (np.max(rises, axis=0) <= SHARP) & (depth < DARKEST_PAPER)
    count, fields = components(open_ground, connectivity=4)
    clean = np.bincount(fields[depth < FAINTEST / 2], minlength=count)
    sizes = np.bincount(fields[open_ground], minlength=count)
    is_paper = (clean > 0.05 * sizes) | (sizes > depth.size / 4)
    is_paper[0] = False
    marked = ~is_paper[fields] & (depth > FAINTEST)
    return cv2.morphologyEx(marked.view(np.uint8), cv2.MORPH_OPEN, np.ones((7, 7), np.uint8))
