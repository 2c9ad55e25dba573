"""Between a tile's planes (axis, y, x) and a page's images (y, x, channel)."""

import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.lane_math import at_least, minimum
from unbleed.custom_steps.kernels.lanes import WIDTH, floats, ints, load_first, store
from unbleed.scans.grids import Box

Array = np.ndarray
WHITE = 65535


def store_in_16_bits(planes: Array, matrix: Array, part: Box, page: Array, box: Box) -> None:
    """Put `matrix` times a `part` of `planes` in a `box` of the `page`, rounded and clipped."""
    whole = np.ascontiguousarray(planes, np.float32)
    assert part.shape == box.shape and Box(0, 0, *page.shape[:2]).holds(box)
    _interleave(
        whole, np.array(matrix, np.float32, order="C"), part, page.reshape(*page.shape[:2], -1), box
    )


@kernel
def _interleave(planes: Array, matrix: Array, part: Box, page: Array, box: Box) -> None:
    (_, height, width), columns = planes.shape, part.right - part.left
    line, channels = np.empty(columns + WIDTH, np.int32), page.shape[2]
    for y in range(part.bottom - part.top):
        row = page[box.top + y].reshape(-1)
        for c in range(channels):
            for x in range(0, columns, WIDTH):
                value = floats(0.5)
                for axis in range(len(planes)):
                    at = (axis * height + part.top + y) * width + part.left + x
                    value += load_first(planes, at, columns - x) * matrix[c, axis]
                store(line, x, ints(minimum(at_least(value, 0), floats(WHITE))))
            for x in range(columns):
                row[np.uintp((box.left + x) * channels + c)] = line[x]
