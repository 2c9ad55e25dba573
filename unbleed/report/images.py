"""Arrays as pictures inside a page."""

import math
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from unbleed.report.description import Panel
from unbleed.scans.png import encode
from unbleed.scans.raster import Raster, row_bands

FULL_SIZE_PIXELS = 10_000_000  # an A4 page at 300 dpi is shown unreduced
_LOSSLESS_PIXELS = 300_000
_LONGEST_EDGE = 16_000  # browsers and JPEG both have a limit


def reduction(image: NDArray[Any], most_pixels: int = FULL_SIZE_PIXELS) -> int:
    """The whole factor by which `image` is shrunk for a page."""
    height, width = image.shape[:2]
    return math.ceil(
        max(math.sqrt(height * width / most_pixels), max(height, width) / _LONGEST_EDGE)
    )


def panel_uris(panel: Panel) -> list[str]:
    """Before, after and each layer, encoded side by side on as many threads as OpenCV may use."""
    images = [panel.before, panel.after, *(layer.image for layer in panel.layers)]
    limits = [None, None, *(layer.limits for layer in panel.layers)]
    with ThreadPoolExecutor(min(cv2.getNumThreads(), 4)) as pool:
        return list(pool.map(data_uri, images, limits))


def data_uri(image: NDArray[Any], limits: tuple[float, float] | None = None) -> str:
    shown = _displayable(image, limits, reduction(image))
    if image.dtype == bool or shown.shape[0] * shown.shape[1] <= _LOSSLESS_PIXELS:
        return embed(encode(Raster.of(shown)), "png")
    return embed(_jpeg(shown), "jpeg")


def thumbnail(image: NDArray[Any]) -> bytes:
    """A JPEG of at most a quarter of a megapixel."""
    return _jpeg(_displayable(image, None, reduction(image, 250_000)))


def embed(data: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{b64encode(data).decode()}"


def _jpeg(image: NDArray[Any]) -> bytes:
    ordered = cv2.cvtColor(image, cv2.COLOR_RGB2BGR) if image.ndim == 3 else image
    return cv2.imencode(".jpg", ordered, [cv2.IMWRITE_JPEG_QUALITY, 85])[1].tobytes()


def _displayable(
    image: NDArray[Any], limits: tuple[float, float] | None, factor: int
) -> NDArray[Any]:
    """8-bit grey (y, x) or RGB, shrunk by `factor`."""
    image = np.atleast_3d(np.asarray(image))
    if limits is None:
        unsigned = image.dtype.kind == "u"
        limits = (
            (1, 0) if image.dtype == bool else (0, np.iinfo(image.dtype).max if unsigned else 1)
        )
    black, white = limits
    gain = 255 / ((white - black) or 1)
    shown = np.empty((*image.shape[:2], 3 if image.shape[2] == 3 else 1), np.uint8)
    for rows in row_bands(image):
        band = image[rows] if image.shape[2] in (1, 3) else image[rows].mean(axis=2)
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
