"""All that the recorder counts of one label field."""

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lanes import WIDTH, ints, lane_numbers, load_first, total

Array = np.ndarray


@inline
def _equal(labels: Array, first: int, second: int, count: int) -> int:
    """Of so many labels from each of two flat positions."""
    same = ints(0)
    for at in range(0, count, WIDTH):
        here, there = (
            load_first(labels, first + at, count - at),
            load_first(labels, second + at, count - at),
        )
        same += ints((here == there) & (lane_numbers() < count - at))
    return total(same)


@kernel
def tally(labels: Array, neighbours: int, counts: Array, totals: Array) -> int:
    """Add `labels` (y, x) to each pixel's `counts` (label, y, x) and to each class's `totals`.

    Return the number of edges with equal labels.
    """
    width, flat = labels.shape[1], labels.ravel()
    for label in range(totals.size):
        own, wanted, found = counts[label].ravel(), np.int8(label), ints(0)
        for pixel in range(flat.size):
            own[pixel] += flat[pixel] == wanted
        for at in range(0, flat.size, WIDTH):
            n = flat.size - at
            found += ints((load_first(flat, at, n) == wanted) & (lane_numbers() < n))
        totals[label] += total(found)
    agreed = _equal(flat, 0, width, flat.size - width)
    for at in range(0, flat.size, width):
        agreed += _equal(flat, at, at + 1, width - 1)
        if neighbours == 8 and at > 0:
            agreed += _equal(flat, at + 1, at - width, width - 1)
            agreed += _equal(flat, at, at + 1 - width, width - 1)
    return agreed
