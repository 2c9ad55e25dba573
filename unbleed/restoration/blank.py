"""Whether a side has any writing of its own."""

import cv2
import numpy as np

from unbleed.models.sheet.tuning import MARK_UNIT

MOST_INK = 0.08  # of the page; dust, foxing and the book's edges don't come to more
SHARP = 0.15  # rise in density across the rim of a stroke; a stain's rim is softer
SPECK = 20  # pixels; on a large page, 2 millionths of it
LETTER = 3  # specks' worth of area that make the smallest note or page number
MARGIN = 0.15  # of the page; where the leaf's own edges may lie


def is_blank(ink: np.ndarray, marks: np.ndarray, rim: int) -> bool:
    """True if the `ink` mask holds nothing but specks, stains and the edges of the leaf.

    `marks` are as the mean field stores them. A stroke's edge rises over `rim` pixels.
    """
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
    rise = cv2.morphologyEx(marks, cv2.MORPH_GRADIENT, np.ones((rim, rim), np.uint8))
    rise = MARK_UNIT * rise.reshape(marks.shape)[ink].mean(1)
    sharp = np.bincount(regions[ink], rise > SHARP, count)[1:] > 0.2 * area
    writing = (area > speck) & sharp & ~at_border & ~along_edge
    return bool(area[writing].sum() < max(LETTER * speck, 2e-5 * ink.size))
