"""Whether two images are one picture, perhaps at two sizes or with different compression, or
two shots of one page.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_LEAST_LIKENESS = 0.35  # of fine detail; two pages of one book share only their broad layout
_LONGEST_SIDE = 600
_FLAT = 0.002  # of white
_TILE, _SLIP = 40, 10  # pixels of a `detail_of`: of the parts that are compared, and their shift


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


def detail_of(grey: NDArray[Any]) -> NDArray[np.float32]:
    """A small copy that varies both ways: rules and lines of text are alike on any two pages."""
    import cv2

    scale = min(_LONGEST_SIDE / max(grey.shape), 1)
    size = [max(round(scale * side), 1) for side in grey.shape[::-1]]
    small = cv2.GaussianBlur(cv2.resize(grey, size, interpolation=cv2.INTER_AREA), (0, 0), 1)
    small = cv2.subtract(small, cv2.blur(small, (9, 1)))
    return cv2.subtract(small, cv2.blur(small, (1, 9))).astype(np.float32)


def same_page(detail: NDArray[np.float32], other: NDArray[np.float32]) -> bool:
    """Whether next to every marked part of each is on the other too, a little moved."""
    import cv2

    rows, columns = np.minimum(detail.shape, other.shape)
    if min(rows, columns) < 4 * _TILE or np.ptp([detail.shape, other.shape], 0).max() > _TILE:
        return False
    first, second = (np.ascontiguousarray(each[:rows, :columns]) for each in (detail, other))
    x, y = np.rint(cv2.phaseCorrelate(first, second)[0]).astype(int)
    second = np.roll(second, (-y, -x), (0, 1))
    sizes, likeness, margin = [], [], _SLIP + np.abs([y, x])
    for top in range(margin[0], rows - margin[0] - _TILE, _TILE):
        for left in range(margin[1], columns - margin[1] - _TILE, _TILE):
            tile = first[top : top + _TILE, left : left + _TILE]
            near = second[top - _SLIP :, left - _SLIP :][: _TILE + 2 * _SLIP, : _TILE + 2 * _SLIP]
            sizes.append(float(max(tile.std(), near[_SLIP:-_SLIP, _SLIP:-_SLIP].std())))
            likeness.append(cv2.matchTemplate(near, tile, cv2.TM_CCOEFF_NORMED).max())
    marked = np.greater(sizes, max(0.3 * np.quantile(sizes or [0], 0.9), 2 * _FLAT))
    return bool(marked.sum() >= 6 and np.mean(np.less(likeness, 0.7)[marked]) < 0.03)
