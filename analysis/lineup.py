"""Whether two mixtures show the same strokes at the same pixels.

A fit can't tell: it takes a misplaced ghost for ink, and then predicts the page as well as ever.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

FEW, _MOST = 0.25, 0.5  # shares of the written tiles
_LONGEST_EDGE = 1600  # pixels; larger images are shrunk, so that a tile holds a few words
_TILE, _REACH = 160, 24  # pixels: a tile's side, and the largest shift that is tried
_FINE, _COARSE = 0.8, 3.0  # blurs whose difference keeps strokes, and drops light and stains
_AT_THE_PEAK = 0.75  # of the best correlation at any shift
_CLEAR = 3.0, 5.5  # times the correlations' spread: with no shift, and at any one of them all
_BLANK = 0.3  # of the contrast of a well-written tile
_SKEWED = 0.2  # the skewness from which a tile holds strokes


class Lineup(NamedTuple):
    """Shares of the written tiles whose strokes agree as they lie, and only when shifted."""

    in_line: float
    shifted: float

    @property
    def is_good(self) -> bool:
        return self.in_line >= _MOST and self.shifted < FEW


def lineup(first: np.ndarray, second: np.ndarray) -> Lineup:
    """Of two images (y, x, channel) of one size."""
    tiles = np.stack([_tiles(_strokes(image)) for image in (first, second)])
    sds = tiles.std((2, 3))
    contrast, skew = sds.max(0), np.abs((tiles**2 * tiles).mean((2, 3)) / (sds**3 + 1e-30)).max(0)
    # On a nearly blank page most tiles hold only grain, which is not skewed as strokes are.
    marked = (skew > _SKEWED) | (contrast >= contrast.max() / 2)
    tiles = tiles[:, marked & (contrast >= _BLANK * np.quantile(contrast, 0.75))]
    in_line, shifted = np.mean([_agreement(*pair) for pair in tiles.swapaxes(0, 1)], axis=0)
    return Lineup(float(in_line), float(shifted))


def _strokes(image: np.ndarray) -> np.ndarray:
    grey: np.ndarray = image.mean(2, dtype=np.float32)
    grey = np.nan_to_num(grey, nan=float(np.nanmean(grey)))
    if (step := math.ceil(max(grey.shape) / _LONGEST_EDGE)) > 1:
        size = [max(edge // step, 1) for edge in grey.shape[::-1]]
        grey = cv2.resize(grey, size, interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(grey, (0, 0), _FINE) - cv2.GaussianBlur(grey, (0, 0), _COARSE)


def _tiles(image: np.ndarray) -> np.ndarray:
    rows, columns = (max(round(edge / _TILE), 1) for edge in image.shape)
    height, width = image.shape[0] // rows, image.shape[1] // columns
    grid = image[: rows * height, : columns * width].reshape(rows, height, columns, width)
    return grid.swapaxes(1, 2).reshape(-1, height, width)


def _agreement(first: np.ndarray, second: np.ndarray) -> tuple[bool, bool]:
    """Whether the correlation has a clear peak with no shift, and whether it has one elsewhere."""
    cross = np.fft.rfft2(first) * np.fft.rfft2(second).conj()
    # Half whitened, or lines of text and the page's edges would agree on any two pages.
    cross /= np.sqrt(np.abs(cross)) + 1e-12
    surface = np.abs(np.fft.irfft2(cross, first.shape))
    rows, columns = (np.arange(-_REACH, _REACH + 1) % edge for edge in first.shape)
    near = surface[np.ix_(rows, columns)]
    spread, peak = np.sqrt(np.mean(near**2)), near.max()
    if surface[0, 0] >= _AT_THE_PEAK * peak:
        # Lines that lie on lines correlate at any shift along them.
        along = np.sqrt(np.mean(surface[0, 4:-3] ** 2)) if first.shape[1] > 8 else 0
        return bool(surface[0, 0] > _CLEAR[0] * max(spread, along)), False
    return False, bool(peak > _CLEAR[1] * spread)
