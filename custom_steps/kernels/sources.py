"""Drawing the sources and adding them up. Images are flat, as (plane, pixel), cut into chunks."""

from typing import NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import Vector, normal_pair, random_bits
from unbleed.custom_steps.kernels.lanes import (
    WIDTH,
    any_lane,
    floats,
    ints,
    lane_numbers,
    load,
    load_first,
    sqrt,
    store,
    store_first,
    total,
    where,
)
from unbleed.custom_steps.kernels.states import ImageData, off_paper

Array = np.ndarray
CHUNK = 1024  # pixels: short enough for float32 sums, and to stay in the first-level cache
_ROW = CHUNK + WIDTH  # rows a whole page of memory apart would compete for one cache set


class Conditional(NamedTuple):
    """In each state, the sources are `offset + gain @ r + root @ normals / sqrt(weight)`.

    r is the data less the paper. If the states share their `weights`, those are given once.
    """

    planes: Array  # (group, source plane)
    offset: Array  # (group, source plane, 1, state)
    weights: Array  # (group, source plane, entry, state): the gain, and a lower triangular root


class Reference(NamedTuple):
    """The parameters about which the sources are added up, so that no large sums cancel."""

    data_planes: Array  # (group, plane)
    source_planes: Array
    owners: Array  # the source of each of a group's source planes
    mixing: Array
    mean: Array


@inline
def _look_up(table: Array, group: int, row: int, entry: int, state: Vector) -> Vector:
    value = floats(table[group, row, entry, 0])
    for q in range(1, table.shape[3]):
        value = where(state == q, table[group, row, entry, q], value)
    return value


@kernel
def draw_sources(
    start: int,
    stop: int,
    image: ImageData,
    dist: Conditional,
    states: Array,
    weight: Array,
    keys: Array,
    sources: Array,
) -> None:
    """`states` and `weight` are (y, x); the second is empty without tails."""
    (groups, depth), width = dist.planes.shape, image.seen.shape[1]
    size, residual = len(image.order) // groups, np.empty(len(image.order) * WIDTH, np.float32)
    normals = np.empty((depth + 1) * WIDTH, np.float32)
    for y in range(start, stop):
        for x in range(0, width, WIDTH):
            at, n = y * width + x, width - x
            state, scale = load_first(states, at, n), floats(1)
            if weight.size:
                scale = 1.0 / sqrt(load_first(weight, at, n) + 1e-30)
            off_paper(image, y, x, residual)
            for g in range(groups):
                for j in range(0, depth, 2):
                    first, second = normal_pair(
                        random_bits(keys[g, j, 0], keys[g, j, 1], at),
                        random_bits(keys[g, j + 1, 0], keys[g, j + 1, 1], at),
                    )
                    store(normals, j * WIDTH, first * scale)
                    store(normals, (j + 1) * WIDTH, second * scale)
                for j in range(depth):
                    value = _look_up(dist.offset, g, j, 0, state)
                    for i in range(size):
                        gain = _look_up(dist.weights, g, j, i, state)
                        value += gain * load(residual, (g * size + i) * WIDTH)
                    for i in range(j + 1):
                        root = _look_up(dist.weights, g, j, size + i, state)
                        value += root * load(normals, i * WIDTH)
                    store_first(sources, dist.planes[g, j] * image.seen.size + at, value, n)


@kernel
def add_up_sources(
    start: int,
    stop: int,
    data: Array,
    sources: Array,
    members: Array,
    about: Reference,
    gram: Array,
    by_class: Array,
) -> None:
    """For each chunk and group, fill the lower half of the Gram matrix of (residuals, sources, 1),
    and each class's count, sum and sum of squares about its `mean`."""
    data_planes, source_planes, owners = about.data_planes, about.source_planes, about.owners
    mixing, mean = about.mixing, about.mean
    pixels, (groups, width, depth) = data.shape[1], mixing.shape
    rows = np.empty((width + depth + 1) * _ROW, np.float32)
    member = np.empty(depth * _ROW, np.int32)
    for chunk in range(start, stop):
        first = chunk * CHUNK
        size = min(CHUNK, pixels - first)
        for g in range(groups):
            for at in range(0, size, WIDTH):
                left = size - at
                inside = lane_numbers() < left
                store(rows, (width + depth) * _ROW + at, floats(inside))
                for j in range(depth):
                    value = load_first(sources, source_planes[g, j] * pixels + first + at, left)
                    label = load_first(members, owners[j] * pixels + first + at, left)
                    store(rows, (width + j) * _ROW + at, value)
                    store(member, j * _ROW + at, where(inside, ints(label), -1))
                for i in range(width):
                    value = load_first(data, data_planes[g, i] * pixels + first + at, left)
                    for j in range(depth):
                        value -= load(rows, (width + j) * _ROW + at) * mixing[g, i, j]
                    store(rows, i * _ROW + at, value)
            for a in range(width + depth + 1):
                for b in range(a + 1):
                    value = floats(0)
                    for at in range(0, size, WIDTH):
                        value += load(rows, a * _ROW + at) * load(rows, b * _ROW + at)
                    gram[chunk, g, a, b] = total(value)
            for j in range(depth):
                for k in range(mean.shape[2]):
                    count, summed, squared = floats(0), floats(0), floats(0)
                    centre = mean[g, j, k]
                    for at in range(0, size, WIDTH):
                        belongs = load(member, j * _ROW + at) == k
                        value = where(belongs, load(rows, (width + j) * _ROW + at) - centre, 0.0)
                        count += where(belongs, floats(1), 0.0)
                        summed += value
                        squared += value * value
                    by_class[chunk, 0, g, j, k] = total(count)
                    by_class[chunk, 1, g, j, k] = total(summed)
                    by_class[chunk, 2, g, j, k] = total(squared)


@inline
def _tally(gram: Array, values: Array, joint: int, sign: float) -> None:
    for g in range(values.shape[0]):
        for a in range(values.shape[1]):
            for b in range(a + 1):
                gram[g, joint, a, b] += sign * values[g, a] * values[g, b]


@kernel
def move_between_classes(
    data: Array,
    planes: Array,
    centre: Array,
    classes: Array,
    labels: Array,
    counted: Array,
    gram: Array,
) -> None:
    """Bring each joint class's Gram matrix of (data - centre, 1) from `counted` to `labels`.

    Few labels change in a sweep, so only those pixels are read. A counted label of -1 is none yet.
    """
    pixels = data.shape[1]
    values = np.ones((planes.shape[0], planes.shape[1] + 1))
    for at in range(0, pixels, WIDTH):
        left, changed = pixels - at, False
        for source in range(classes.size):
            here = source * pixels + at
            changed |= any_lane(load_first(labels, here, left) != load_first(counted, here, left))
        for pixel in range(at, at + min(left, WIDTH) if changed else at):
            old = new = 0
            for source in range(classes.size):
                old = old * classes[source] + counted[source, pixel]
                new = new * classes[source] + labels[source, pixel]
                counted[source, pixel] = labels[source, pixel]
            if old != new:
                for g in range(planes.shape[0]):
                    for i in range(planes.shape[1]):
                        values[g, i] = data[planes[g, i], pixel] - centre[g, i]
                _tally(gram, values, new, 1.0)
                if old >= 0:
                    _tally(gram, values, old, -1.0)


@kernel
def update_running_mean(
    start: int, stop: int, draw: Array, counts: tuple[int, int], mean: Array, squares: Array
) -> None:
    """Welford's update of flat arrays, by a `draw` that comes so many times, of so many in all."""
    times, share = np.float32(counts[0]), np.float32(counts[0] / counts[1])
    part = slice(start * CHUNK, stop * CHUNK)
    draw, mean, squares = draw[part], mean[part], squares[part]
    for i in range(draw.size):
        value, before = draw[i], mean[i]
        mean[i] = after = before + (value - before) * share
        squares[i] += (value - before) * (value - after) * times


def chunks(pixels: int) -> int:
    return -(-pixels // CHUNK)
