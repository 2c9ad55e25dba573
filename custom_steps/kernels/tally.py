"""All that the recorder counts of one label field, in loops that vectorise."""

import numpy as np

from unbleed.compiled import inline, kernel

Array = np.ndarray


@inline
def _equal(first: Array, second: Array) -> int:
    count = np.int32(0)
    for i in range(first.size):
        count = np.int32(count + np.int32(first[i] == second[i]))
    return int(count)


@kernel
def tally(labels: Array, neighbours: int, counts: Array, totals: Array) -> int:
    """Add `labels` (y, x) to each pixel's `counts` (label, y, x) and to each class's `totals`.

    Return the number of edges with equal labels.
    """
    (height, width), flat = labels.shape, labels.ravel()
    for label in range(totals.size):
        own, wanted, total = counts[label].ravel(), np.int8(label), np.int32(0)
        for pixel in range(flat.size):
            own[pixel] += flat[pixel] == wanted
            total = np.int32(total + np.int32(flat[pixel] == wanted))
        totals[label] += total
    agreed = _equal(flat[width:], flat[: flat.size - width])
    for y in range(height):
        agreed += _equal(labels[y, 1:], labels[y, :-1])
        if neighbours == 8 and y > 0:
            agreed += _equal(labels[y, 1:], labels[y - 1, :-1])
            agreed += _equal(labels[y, :-1], labels[y - 1, 1:])
    return agreed
