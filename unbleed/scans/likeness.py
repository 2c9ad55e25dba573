"""Whether two images are one picture, perhaps at two sizes or with different compression."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_LEAST_LIKENESS = 0.35  # of fine detail; two pages of one book share only their broad layout
_LONGEST_SIDE = 600
_FLAT = 0.002  # of white


def same_proportions(shape: tuple[int, ...], other: tuple[int, ...]) -> bool:
    small, large = sorted((shape[:2], other[:2]), key=sum)
    return abs(small[0] * large[1] - small[1] * large[0]) <= sum(large)


def same_picture(pixels: NDArray[Any], other: NDArray[Any]) -> bool:
    import cv2

    if not same_proportions(pixels.shape, other.shape):
        return False
    height, width = min(pixels.shape[:2], other.shape[:2], key=sum)
    step = -(-max(height, width) // _LONGEST_SIDE)
    size = max(width // step, 1), max(height // step, 1)
    greys = [
        cv2.resize(each.mean(2), size, interpolation=cv2.INTER_AREA) for each in (pixels, other)
    ]
    # Along the rows, or lines of text at the same heights would count.
    first, second = (grey - cv2.blur(grey, (7, 1)) for grey in greys)
    sizes = [float(np.sqrt(np.mean(each * each))) for each in (first, second)]
    if max(sizes) < _FLAT:
        colours = [np.resize(each.mean((0, 1), dtype=float), 3) for each in (pixels, other)]
        return bool(np.abs(np.subtract(*colours)).max() < 5 * _FLAT)
    return bool(np.mean(first * second) > _LEAST_LIKENESS * sizes[0] * sizes[1] > 0)
