"""Optical density, the ink in it, and whether a scan is a negative."""

from collections.abc import Sequence

import cv2
import numpy as np

from unbleed.scans.derived import Derived, Image
from unbleed.scans.grids import blur
from unbleed.scans.planes import centre_weight, gradient

BLACK = 1 / 255  # added before taking a log, so that pure black has a finite density
DARKEST_PAPER = 0.6  # density over the middle of the page, past which nothing is paper


def absorbance(pixels: np.ndarray) -> np.ndarray:
    """Minus the log of (y, x, channel) pixels, averaged over the channels."""
    channels = pixels.shape[2]
    if channels > 8:  # their product would underflow
        return -np.log(pixels + np.float32(BLACK)).mean(2)
    product = pixels[..., 0] + np.float32(BLACK)
    for channel in range(1, channels):
        product *= pixels[..., channel] + np.float32(BLACK)
    np.log(product, out=product)
    product *= np.float32(-1 / channels)
    return product


def without_marks(absorbed: np.ndarray, window: int) -> np.ndarray:
    """Remove what is darker than its surroundings and narrower than `window`."""
    square = np.ones((window | 1, window | 1), np.uint8)
    opened = cv2.morphologyEx(blur(absorbed, 1), cv2.MORPH_OPEN, square)
    return blur(opened.reshape(absorbed.shape), 1.5)


def ink_threshold(density: np.ndarray) -> float:
    """The density that best splits dark from light, by Otsu's rule on reflectance."""
    darkness = (255 * (1 - np.exp(-np.maximum(density, 0)))).astype(np.uint8)
    level, _ = cv2.threshold(darkness.reshape(1, -1), 0, 255, cv2.THRESH_OTSU)
    return float(-np.log1p(-(level + 1) / 257))


def stroke_width(density: np.ndarray) -> float:
    """The typical width of the strokes in a plane of density, in its pixels."""
    ink = density > ink_threshold(density)
    outline = np.count_nonzero(ink[1:] != ink[:-1]) + np.count_nonzero(ink[:, 1:] != ink[:, :-1])
    # Twice the area over the perimeter, which a count along both axes overstates by 4 / pi.
    return float(np.clip(8 / np.pi * np.count_nonzero(ink) / max(int(outline), 1), 1.5, 16))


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
