"""Where a side holds a picture, or a book's edge, and not writing on paper.

The model can't tell paint from ghost there, so nothing is removed.
"""

import cv2
import numpy as np

from unbleed.restoration.side_model import CellMeans
from unbleed.scans.grids import blur

REACH = 3  # cells over which a place is judged
# The unevenness of the background times the odds against bare paper. Text, even on a stain, stays
# under the first figure, and paintings and photographs pass the second.
CLUTTER = (0.035, 0.055)


def picture_share(cells: CellMeans) -> np.ndarray:
    """For each cell, from 0 in text to 1 in a picture."""
    on_page = (cells.weight > 0).astype(np.float32)

    def around(plane: np.ndarray, width: float) -> np.ndarray:
        return blur(plane * on_page, width) / (blur(on_page, width) + np.float32(1e-6))

    uneven = np.sqrt(around((cells.smooth_tone - around(cells.smooth_tone, 2)) ** 2, REACH))
    bare = around(cells.bare, REACH)
    clutter = uneven * (1 - bare) / (bare + np.float32(0.02)) * on_page
    share = ((clutter - CLUTTER[0]) / (CLUTTER[1] - CLUTTER[0])).clip(0, 1)
    # A flat stretch of paint inside a picture is part of it.
    square = np.ones((4 * REACH + 1,) * 2, np.uint8)
    return cv2.morphologyEx(share, cv2.MORPH_CLOSE, square, borderType=cv2.BORDER_REPLICATE)
