"""Sort a side's wide marks by what shows on the other side along their outlines."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from unbleed.custom_steps.sheet.survey.ground import WIDEST_STROKE
from unbleed.scans.filters import closed, darkest, grey, slopes
from unbleed.scans.grids import blur, components

FAINTEST = 0.06  # darkness over the cleanest paper, in the darkest channel
DARKEST_PAPER = 0.4  # the same; a darker place is a mark, however soft its outline
PALEST_STAIN = 0.15  # the same; what is paler on both sides may be the haze of their writing
SHARP = 0.012  # rise for each pixel, at an outline
CRISP = 0.022  # the same, once blurred; a softer outline may be haze between dense writing
SMALLEST, SMALLEST_SOFT = 11, 26  # the side of a square of the least picture, in strokes
STRONGER = 1.5  # an edge is one side's own if it is this many times steeper there
ALIKE = 0.2  # of a mark's darkness
SURROUND = 0.1  # of the scan's border; a mark that lies along more may be what the leaf lay on
LEAST_OWN_OUTLINE = 0.5
SOAKED, MOSTLY = 0.28, 0.75  # shares of a mark's darkness that shows behind it, and of its area
GHOST_RANGE = (0.12, 3.5)  # of a picture's ghost, as a multiple of the writing's


class WideMarks(NamedTuple):
    """Masks (y, x). What is in neither is paper, or the ghost of the other side's picture."""

    pictures: np.ndarray  # and tints: they show faintly on the other side, as writing does
    stains: np.ndarray  # and blots and the surround: they show fully or not at all
    dark: np.ndarray  # those of the stains that are too dark to be paper, as opaque paint is


class _Outline(NamedTuple):
    """The slopes on and round a mark, as complex numbers: its own side's, and those behind."""

    here: np.ndarray
    there: np.ndarray

    @property
    def weight(self) -> np.ndarray:
        return np.abs(self.here) ** 2

    @property
    def steepness(self) -> float:
        return float(np.sqrt(np.square(self.weight).sum() / (self.weight.sum() + 1e-12)))

    def share(self, where: np.ndarray) -> float:
        return float(self.weight[where].sum() / (self.weight.sum() + 1e-12))

    def is_a_ghost(self) -> bool:
        return self.share(np.abs(self.there) > STRONGER * np.abs(self.here)) >= LEAST_OWN_OUTLINE

    def shows_as_writing_does(self, strength: float, dark_behind: bool) -> bool:
        """Along most of its length, and not so strongly that it must have soaked through.

        That takes less if all of the mark is `dark_behind`, as a stain that is paler there is.
        """
        ours = np.abs(self.here) > STRONGER * np.abs(self.there)
        if self.share(ours) <= LEAST_OWN_OUTLINE:
            return False
        shown, weight = (self.there[ours] / self.here[ours]).real, self.weight[ours]
        least, most = np.multiply(GHOST_RANGE, strength)
        if dark_behind:
            most = min(most, max(STRONGER * strength, SOAKED))
        mostly = weight[shown > least].sum() > weight.sum() / 2
        return bool(mostly and shown @ weight < most * weight.sum())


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
    depth = darkest(over)
    marked = _outlined(depth, ground)
    count, marks = components(cv2.dilate(marked, np.ones((5, 5), np.uint8)))
    here, there = (slopes(blur(plane, 2.5)) for plane in (grey(ground), behind[..., 1].copy()))
    at_border = np.concatenate([marks[[0, -1]].ravel(), marks[:, [0, -1]].ravel()])
    casts, stains, dark = np.zeros((3, count), bool)
    for number, window in enumerate(ndimage.find_objects(marks), 1):
        piece = marks[window] == number
        inside, known = piece & (marked[window] > 0), piece & np.isfinite(there[window])
        outline = _Outline(here[window][known], there[window][known])
        if not _is_notable(depth[window][inside], outline, stroke, min(depth.shape)):
            continue
        own, backing = blotched[window][inside], behind[window][inside, 0]
        goes_through = np.mean(np.abs(backing - own) < ALIKE * own) >= 0.5
        # The surround of a book has another outline on each side, but is dark on both.
        surrounds = np.mean(at_border == number) > SURROUND
        surrounds &= np.mean(backing * STRONGER < own) <= 0.5
        dark_behind = bool(np.mean(backing > SOAKED * own) > MOSTLY)
        casts[number] = outline.shows_as_writing_does(strength, dark_behind)
        casts[number] &= not (goes_through or surrounds)
        stains[number] = not (casts[number] or outline.is_a_ghost())
        dark[number] = stains[number] and depth[window][inside].mean() > DARKEST_PAPER
    # Light writing on a dark ground cuts it into bands.
    pictures = closed(casts[marks], WIDEST_STROKE * stroke)
    return WideMarks(pictures, stains[marks] & ~pictures, dark[marks] & ~pictures)


def stained_alike(depth: np.ndarray, behind: np.ndarray) -> np.ndarray:
    """Where both sides' grounds are dark, and neither is pale enough to be the other's ghost.

    The paper is no lighter than the ground there. A mean that took in the clean paper nearby would
    leave the stain as a mark on each side, which the other would then explain away.
    """
    near = np.ones((5, 5), np.uint8)  # at a leaf's edge the sides don't quite line up
    here, there = cv2.dilate(depth, near), cv2.dilate(behind, near)
    return np.minimum(here, there) > np.maximum(SOAKED * np.maximum(here, there), PALEST_STAIN)


def _is_notable(depths: np.ndarray, outline: _Outline, stroke: float, page: int) -> bool:
    darkness = float(depths.mean()) / DARKEST_PAPER
    clear = outline.steepness > CRISP or darkness > 1
    side = min((SMALLEST if clear else SMALLEST_SOFT) * stroke + 6, page / (8 if clear else 5))
    return depths.mean() > 1.5 * FAINTEST and depths.size * max(darkness, 1) > side**2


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
