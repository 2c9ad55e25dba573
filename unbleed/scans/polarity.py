"""Whether scans are negatives, whose writing is lighter than its paper."""

from collections.abc import Sequence

import cv2
import numpy as np

from unbleed.scans.derived import Derived, Image
from unbleed.scans.planes import centre_weight, gradient

_TILE, _TILES = 64, 400  # pixels of a side, and about how many tiles are looked at
_WIDEST = 25  # pixels: twice the width of the boldest stroke
_FAINTEST = 0.1  # the contrast from which a tile counts half
_MAJORITY = 0.5  # by which the light marks must outvote the dark


def are_negatives(images: Sequence[Image]) -> bool:
    """Writing covers less than its paper, so it lies farther from a tile's median."""
    votes = np.concatenate([_votes(image) for image in images])
    return bool(votes.sum() > _MAJORITY * np.abs(votes).sum() + 0.5)


def inverted(image: Image) -> Derived:
    return Derived(lambda pixels: 1 - pixels, image)


def _votes(image: Image) -> np.ndarray:
    """For tiles with detail in both directions: from -1 for dark marks to 1 for light ones."""
    step = -(-max(image.shape[:2]) // (_TILE * round(_TILES**0.5)))
    small = image[::step, ::step].mean(2)
    rows, columns = (size // _TILE for size in small.shape)
    if not rows * columns:
        return np.zeros(0)

    def tiles(plane: np.ndarray) -> np.ndarray:
        whole = plane[: rows * _TILE, : columns * _TILE].reshape(rows, _TILE, columns, _TILE)
        return whole.swapaxes(1, 2).reshape(rows * columns, -1)

    # A median keeps the edges of what is wide, such as a label on a dark cover.
    marks = small - cv2.medianBlur(cv2.convertScaleAbs(small, alpha=255), _WIDEST) / 255
    low, middle, high = np.quantile(tiles(marks)[:, ::3], [0.03, 0.5, 0.97], axis=1)
    rises = [tiles(np.abs(plane)).mean(1) for plane in gradient(marks)]
    detail = (np.min(rises, axis=0) / (np.max(rises, axis=0) + 1e-9)) ** 2
    contrast = high - low
    middling = centre_weight((rows, columns)).ravel()  # not a ruler
    return (
        middling * detail * (high + low - 2 * middle) * contrast**3 / (contrast**4 + _FAINTEST**4)
    )
