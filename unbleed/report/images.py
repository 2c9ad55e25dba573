"""Arrays as the 8-bit pictures that a browser shows."""

import math
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from unbleed.scans.derived import Derived, Image, row_bands

# Browsers refuse pictures that are not much larger.
_MOST_PIXELS, _LONGEST_EDGE = 250_000_000, 32_000


def reduction(image: Image, most_pixels: int = _MOST_PIXELS) -> int:
    """The whole factor by which `image` is shrunk for a page."""
    height, width = image.shape[:2]
    return math.ceil(
        max(math.sqrt(height * width / most_pixels), max(height, width) / _LONGEST_EDGE)
    )


def thumbnail(image: Image) -> bytes:
    """A JPEG of at most a quarter of a megapixel."""
    small = displayable(image, None, reduction(image, 250_000))
    ordered = cv2.cvtColor(small, cv2.COLOR_RGB2BGR) if small.ndim == 3 else small
    return cv2.imencode(".jpg", ordered, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes()


def displayable(image: Image, limits: tuple[float, float] | None, factor: int) -> NDArray[Any]:
    """8-bit grey (y, x) or RGB, shrunk by `factor`."""
    image = image if isinstance(image, Derived) else np.asarray(image)
    channels = np.atleast_3d(image[:1]).shape[2]
    if limits is None:
        unsigned = image.dtype.kind == "u"
        limits = (
            (1, 0) if image.dtype == bool else (0, np.iinfo(image.dtype).max if unsigned else 1)
        )
    black, white = limits
    gain = 255 / ((white - black) or 1)
    shown = np.empty((*image.shape[:2], 3 if channels == 3 else 1), np.uint8)
    for rows in row_bands(image):
        band = image[rows] if channels in (1, 3) else image[rows].mean(axis=2)
        flat = np.ascontiguousarray(band, np.float32).reshape(1, -1)
        # Scales, rounds and clips in one pass.
        greys = cv2.addWeighted(flat, gain, flat, 0, -black * gain, dtype=cv2.CV_8U)
        shown[rows] = greys.reshape(shown[rows].shape)
    picture = shown if shown.shape[2] == 3 else shown[..., 0]
    if factor == 1:
        return picture
    height, width = (max(1, edge // factor) for edge in picture.shape[:2])
    whole_blocks = picture[: height * factor, : width * factor]  # OpenCV's fast case
    return cv2.resize(whole_blocks, (width, height), interpolation=cv2.INTER_AREA)
