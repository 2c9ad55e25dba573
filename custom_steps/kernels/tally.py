"""All that the recorder counts of one label field."""

import numpy as np

from unbleed.compiled import inline, kernel

Array = np.ndarray


@inline
def _equal(labels: Array, others: Array) -> int:
    same = np.int32(0)  # a narrow sum fits more to a vector
    for i in range(labels.size):
        same = np.int32(same + np.int32(labels[i] == others[i]))
    return int(same)


@kernel
def tally(labels: Array, neighbours: int, counts: Array, totals: Array) -> int:
    """Add `labels` (y, x) to each pixel's `counts` (label, y, x) and to each class's `totals`.

    Return the number of edges with equal labels.
    """
    width, flat = labels.shape[1], labels.ravel()
    for label in range(totals.size):
        own, wanted, found = counts[label].ravel(), np.int8(label), np.int32(0)
        for pixel in range(flat.size):
            own[pixel] += flat[pixel] == wanted
            found = np.int32(found + np.int32(flat[pixel] == wanted))
        totals[label] += found
    agreed = _equal(flat[width:], flat)
    for y in range(len(labels)):
        agreed += _equal(labels[y, 1:], labels[y])
        if neighbours == 8 and y:
            agreed += _equal(labels[y, 1:], labels[y - 1]) + _equal(labels[y - 1, 1:], labels[y])
    return agreed
