"""Arrays as the pictures that a browser shows: exact where that is affordable."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import cv2
import imagecodecs
import numpy as np
from numpy.typing import NDArray

from unbleed.report.description import Layer, Panel
from unbleed.scans.derived import Derived, Image, held, row_bands
from unbleed.scans.png import encode
from unbleed.scans.raster import Raster
from unbleed.threads import HUGE_PAGE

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


# The bytes that an exact scan may take. With less, a book's reports stay near its pages in size.
EXACT_ALONE, EXACT_IN_BOOK = 6_000_000, 300_000
_LAYER_SHARE = 0.25  # of those, for a layer
_WORTH_A_LOSS = 1.5  # times smaller that a JPEG must be
_QUALITIES = (95, 98)
WORST_ERROR = 16  # 8-bit levels, in any one channel of any one pixel
_MASK = [cv2.IMWRITE_PNG_BILEVEL, 1]
_STRIP, _STRIPS = 16, 16  # rows, and the number of strips of them from which sizes are foreseen


class Coded(NamedTuple):
    """`rms` and `worst` are the error, in 8-bit levels."""

    kind: str
    data: bytes
    rms: float = 0.0
    worst: int = 0


class Picture(NamedTuple):
    name: str
    caption: str
    coded: Coded


def pictures_of(panel: Panel, in_book: bool) -> list[Picture]:
    """Before, after unless it is the same, and each layer."""
    affordable = EXACT_IN_BOOK if in_book else EXACT_ALONE

    def pages() -> list[Picture]:
        before = Picture("Before", "", code(panel._images[0], affordable=affordable))
        if panel._is_unchanged:
            return [before]
        # Coded alike, the two don't differ where the page did not change.
        alike = math.inf if before.coded.kind == "png" else 0
        return [before, Picture("After", "", code(panel._images[1], affordable=alike))]

    def picture(layer: Layer) -> Picture:
        coded = code(held(layer, "image"), layer.limits, affordable=affordable * _LAYER_SHARE)
        return Picture(layer.name, layer.caption, coded)

    def layers() -> list[Picture]:
        return list(map(picture, panel.layers))  # a loop would hold one while making the next

    at_once = cv2.getNumThreads() > 1 and panel._images[0].size <= HUGE_PAGE
    with ThreadPoolExecutor(2 if at_once else 1) as pool:
        parts = [pool.submit(part) for part in (pages, layers)]
        return [each for part in parts for each in part.result()]


def code(
    image: Image,
    limits: tuple[float, float] | None = None,
    *,
    affordable: float = EXACT_ALONE,
) -> Coded:
    """A PNG, unless that would take over `affordable` bytes and a close JPEG takes far fewer."""
    shown = displayable(image, limits, reduction(image))
    if image.dtype == bool and limits is None and shown.shape == image.shape:
        return Coded("png", cv2.imencode(".png", shown, _MASK)[1].tobytes())
    if _is_costly(shown, affordable):
        for quality in _QUALITIES:
            data = _jpeg(shown, quality)
            seen = imagecodecs.jpeg8_decode(data)
            if (worst := int(cv2.norm(seen, shown, cv2.NORM_INF))) <= WORST_ERROR:
                return Coded("jpeg", data, cv2.norm(seen, shown) / math.sqrt(shown.size), worst)
    return Coded("png", encode(Raster.of(shown)))


def _is_costly(shown: NDArray[Any], affordable: float) -> bool:
    if shown.size <= affordable:
        return False
    step = _STRIP * max(1, len(shown) // (_STRIP * _STRIPS))
    sample = shown[np.arange(len(shown)) % step < _STRIP]
    exact = len(encode(Raster.of(sample)))
    too_large = exact * len(shown) / len(sample) > affordable
    return too_large and exact > _WORTH_A_LOSS * len(_jpeg(sample, _QUALITIES[0]))


def _jpeg(shown: NDArray[Any], quality: int) -> bytes:
    """With the colour at full resolution too, or thin red strokes would fade."""
    sampling = "444" if shown.ndim == 3 else None
    return bytes(imagecodecs.jpeg8_encode(shown, quality, subsampling=sampling))
