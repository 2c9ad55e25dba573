"""Optical density, and the ink in it."""

import cv2
import numpy as np

from unbleed.scans.grids import blur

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
