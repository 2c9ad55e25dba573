"""The two pictures of a side that are matched: its ink, and what shows between the ink."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.scans.derived import Image
from unbleed.scans.grids import blur, shrink
from unbleed.scans.paper import absorbance, ink_threshold, without_marks

# Which planes are correlated, as (front, back). A faint ghost shows only with the ink masked
# out; one as dark as ink is masked with it, and then the two inks match each other.
INK, GHOST = 0, 1
PAIRINGS = ((GHOST, INK), (INK, GHOST), (INK, INK))


class Features(NamedTuple):
    planes: np.ndarray  # (y, x, 2): INK and GHOST, each with zero mean and even contrast
    density: np.ndarray
    to_page: np.ndarray  # 3 x 3, from these (x, y) to the scan's


class Picture(NamedTuple):
    """A page to be matched by the planes that it `shows`; the others are left empty."""

    pixels: Image
    dpi: float | None = None
    shows: tuple[int, ...] = (INK, GHOST)

    def features(self, factor: float) -> Features:
        found = extract_features(self.pixels, factor)
        found.planes[..., [plane for plane in (INK, GHOST) if plane not in self.shows]] = 0
        return found


def scaling(x: float, y: float) -> np.ndarray:
    """The map from an image's (x, y) to those of a copy enlarged by these factors."""
    return np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])


def resized(image: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """Return `image` made `factor` times smaller, and the map back to its coordinates."""
    rows, columns = image.shape[:2]
    size = max(round(columns / factor), 1), max(round(rows / factor), 1)
    small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
    return small, scaling(columns / size[0], rows / size[1])


def extract_features(pixels: Image, factor: float) -> Features:
    """Features of (y, x, channel) pixels, at a size `factor` times smaller."""
    step = max(int(factor), 1)
    absorbed, to_blocks = resized(absorbance(shrink(pixels, step)), factor / step)
    paper = without_marks(absorbed, 25)
    # The dark surround of a book is mostly noise once its log is taken.
    lit = np.exp(np.minimum(np.quantile(paper[::4, ::4], 0.2) + 0.4 - paper, 0) * 2)
    density = (absorbed - paper) * lit
    planes = planes_of(density, ink_threshold(density[::2, ::2]))
    return Features(planes, density, scaling(step, step) @ to_blocks)


def planes_of(
    density: np.ndarray, threshold: float, hidden: np.ndarray | bool = False
) -> np.ndarray:
    ink = np.minimum(density, 2.5 * threshold)
    ink = blur(ink, 0.7) - _wide_blur(ink, 9)
    covered = cv2.dilate((density > threshold).astype(np.uint8), np.ones((3, 3), np.uint8))
    free = (~np.logical_or(covered, hidden)).astype(np.float32)
    around = _wide_blur(density * free, 9) / (_wide_blur(free, 9) + np.float32(1e-3))
    ghost = blur((density - around) * free, 0.7)
    return np.dstack([even_contrast(ink), even_contrast(ghost)])


def even_contrast(plane: np.ndarray) -> np.ndarray:
    """Damp the loudest parts, so that a picture or a book edge can't outvote the text."""
    power = _wide_blur(plane * plane, 15)
    return plane / np.sqrt(np.maximum(power, 0) + np.float32(power.mean() + 1e-10))


def _wide_blur(plane: np.ndarray, size: int) -> np.ndarray:
    return cv2.blur(cv2.blur(plane, (size, size)), (size, size))
