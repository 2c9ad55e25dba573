"""Kernels in the vector type of `lanes.py`, each beside the same work in plain numba.

The plain ones keep the pixels in the innermost loop and allow fast maths, so that LLVM may
vectorise them.
"""

import math
import timeit
from collections.abc import Callable, Iterator

import numba
import numpy as np

from unbleed.custom_steps.kernels.lanes import WIDTH, load_each, store_each
from unbleed.custom_steps.kernels.sources import chunks, update_running_mean
from unbleed.custom_steps.label_fields import LabelLattice
from unbleed.threads import use_threads

plain = numba.njit(fastmath=True, error_model="numpy")
Array = np.ndarray
f4 = np.float32
type Pair = tuple[str, Callable[[], object], Callable[[], object]]


@plain
def draw_labels(data: Array, weights: Array, beta: float, labels: Array, chance: Array) -> None:
    """Two binary fields with a border. Each row is split by the parity of its columns."""
    rows, _, planes, half = data.shape
    odds, pull = np.empty((4, half), f4), np.empty((2, half), f4)
    for colour in range(2):
        for y in range(rows):
            p = (y + colour) & 1
            for j in range(2):
                above, below, beside = labels[j, y, p], labels[j, y + 2, p], labels[j, y + 1, 1 - p]
                left, right = beside[p:], beside[p + 1 :]
                for x in range(half):
                    inked = f4(np.int8(above[x + 1] + below[x + 1] + left[x] + right[x]))
                    pull[j, x] = f4(beta) * (inked + inked - f4(4))
            for q in range(1, 4):
                score, first, second, last = odds[q], f4(q >> 1), f4(q & 1), weights[q, planes]
                for x in range(half):
                    score[x] = last + first * pull[0, x] + second * pull[1, x]
                for f in range(planes):
                    plane, weight = data[y, p, f], weights[q, f]
                    for x in range(half):
                        score[x] += weight * plane[x]
            for x in range(half):
                a, b, c = odds[1, x], odds[2, x], odds[3, x]
                top = max(max(a, b), max(c, f4(0)))
                zero = math.exp(-top)
                one = zero + math.exp(a - top)
                two = one + math.exp(b - top)
                u = chance[y, p, x] * (two + math.exp(c - top))
                q = (u > zero) + (u > one) + (u > two)
                labels[0, y + 1, p, x + 1], labels[1, y + 1, p, x + 1] = q >> 1, q & 1


@numba.njit
def running_mean(draw: Array, share: float, mean: Array, squares: Array) -> None:
    """In the vector type; the project's own is plain."""
    for at in range(0, draw.size, WIDTH):
        value, before, summed = load_each((draw, mean, squares), at, draw.size - at)
        after = before + (value - before) * share
        summed += (value - before) * (value - after)
        store_each((mean, squares), at, (after, summed), draw.size - at)


def pairs(rng: np.random.Generator) -> Iterator[Pair]:
    """The labels are all in doubt, so ours can skip no exponential."""
    data, weights = rng.normal(size=(6, 240, 320)).astype(f4), rng.normal(size=(4, 7)).astype(f4)
    lattice, labels = LabelLattice(data.shape, (2, 2)), np.zeros((2, 240, 320), np.int8)
    lattice.fill(data)
    split = np.ascontiguousarray(data.reshape(6, 240, 160, 2).transpose(1, 3, 0, 2))
    bordered = np.zeros((2, 242, 2, 162), np.int8)
    yield (
        "label sweep",
        lambda: lattice.draw(rng, labels, weights, 1.5),
        lambda: draw_labels(split, weights, 1.5, bordered, rng.random((240, 2, 160), f4)),
    )
    draw, *sums = rng.random((3, 416 * 416), f4)
    yield (
        "running mean",
        lambda: running_mean(draw, 1e-4, *sums),
        lambda: update_running_mean(0, chunks(draw.size), draw, (1, 10_000), *sums),
    )


if __name__ == "__main__":
    with use_threads(1):
        for name, *both in pairs(np.random.default_rng(0)):
            ours, theirs = (1e3 * min(timeit.repeat(each, number=1, repeat=300)) for each in both)
            print(f"{name}: {ours:.3f} ms, plain {theirs:.3f} ms, {theirs / ours:.1f} x")
