"""A Gibbs sweep over Potts fields whose scores are given, in double precision.

Users' scores may be of any size or minus infinity, and a forbidden class must never be drawn. The
float32 kernels of `potts` can't promise that.
"""

import math

import numpy as np

from unbleed.compiled import kernel

Array = np.ndarray
_NEGLIGIBLE = -40.0  # log odds that no float64 uniform could pick


@kernel
def draw_scored(
    rng: np.random.Generator,
    labels: Array,
    scores: Array,
    joint: Array,
    beta: Array,
    neighbours: Array,
    offsets: Array,
) -> int:
    """Redraw `labels` (field, y, x) in place, pixel by pixel, with all fields jointly.

    `scores` is (joint class, y, x), `joint` (joint class, field), and a field's neighbours are its
    first so many `offsets`. Return the first pixel at which no class is possible, or -1.
    """
    fields, height, width = labels.shape
    pull, odds = np.empty((fields, joint.max() + 1)), np.empty(len(joint))
    for y in range(height):
        for x in range(width):
            for field in range(fields):
                for label in range(pull.shape[1]):
                    pull[field, label] = 0.0
                for n in range(neighbours[field]):
                    row, column = y + offsets[n, 0], x + offsets[n, 1]
                    if 0 <= row < height and 0 <= column < width:
                        pull[field, labels[field, row, column]] += beta[field]
            highest, chosen = -math.inf, 0
            for q in range(len(joint)):
                score = scores[q, y, x]
                for field in range(fields):
                    score += pull[field, joint[q, field]]
                odds[q] = score
                if score > highest:  # never for NaN, which so counts as impossible
                    highest, chosen = score, q
            if not math.isfinite(highest):
                return y * width + x
            total = 0.0
            for q in range(len(joint)):
                gap = odds[q] - highest
                odds[q] = 1.0 if gap == 0 else math.exp(gap) if gap > _NEGLIGIBLE else 0.0
                total += odds[q]
            left = rng.random() * total
            for q in range(len(joint)):
                left -= odds[q]
                if left < 0:
                    chosen = q
                    break
            for field in range(fields):
                labels[field, y, x] = joint[chosen, field]
    return -1
