"""Whether a side has any writing of its own."""

import cv2
import numpy as np

from unbleed.models.sheet.tuning import MARK_UNIT
from unbleed.scans.derived import row_bands
from unbleed.scans.filters import grey

MOST_INK = 0.08  # of the page; dust, foxing and the book's edges don't come to more
SHARP = 0.15  # rise in density across the rim of a stroke; a stain's rim is softer
SPECK = 20  # pixels; on a large page, 2 millionths of it
LETTER = 3  # specks' worth of area that make the smallest note or page number
MARGIN = 0.15  # of the page; where the leaf's own edges may lie


def sharp_rims(marks: np.ndarray, rim: int) -> np.ndarray:
    """Bits for where the mean field's `marks` rise as a stroke does, over `rim` pixels."""
    sharp, near = np.empty(marks.shape[:2], bool), np.ones((rim, rim), np.uint8)
    for rows in row_bands(marks, 4 * rim):
        above = min(rows.start, rim)
        band = marks[rows.start - above : rows.stop + rim]
        rise = cv2.morphologyEx(band, cv2.MORPH_GRADIENT, near).reshape(band.shape)
        sharp[rows] = (grey(rise) > SHARP / MARK_UNIT)[above:][: len(sharp[rows])]
    return np.packbits(sharp, 1)


def is_blank(ink: np.ndarray, rims: np.ndarray) -> bool:
    """True if the `ink` mask holds nothing but specks, stains and the edges of the leaf."""
    if np.count_nonzero(ink) > MOST_INK * ink.size:
        return False
    count, regions, stats, centres = cv2.connectedComponentsWithStats(ink.view(np.uint8))
    corner, extent, area = stats[1:, :2], stats[1:, 2:4], stats[1:, 4]
    size = np.array(ink.shape[::-1])
    at_border = ((corner == 0) | (corner + extent == size)).any(1)
    in_margin = np.abs(centres[1:] / size - 0.5) > 0.5 - MARGIN
    along_edge = (in_margin & (extent > 6 * extent[:, ::-1])[:, ::-1]).any(1)
    along_edge |= (extent > size / 2).all(1) & (area < 0.05 * extent.prod(1))
    speck = max(SPECK, 2e-6 * ink.size)
    on_rim = np.unpackbits(rims, 1, ink.shape[1])[ink]
    sharp = np.bincount(regions[ink], on_rim, count)[1:] > 0.2 * area
    writing = (area > speck) & sharp & ~at_border & ~along_edge
    return bool(area[writing].sum() < max(LETTER * speck, 2e-5 * ink.size))
