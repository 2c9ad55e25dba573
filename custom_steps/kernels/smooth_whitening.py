"""One channel's smooth sources, in coordinates that are nearly standard normal in the posterior.

A pixel is `centre + sd * white`, plus `gain` times the sum of the pixels above it and to its left.
The gain is 0 on contours. Arrays are (source, cell), laid out by diagonals so that no pixel of a
block follows another: those two lie `stride + 1` and `stride` cells back. `cells` is that stride
and the starts of the blocks. A cell without a pixel has the label -1, and is 0 in all else.
"""

from typing import Any, NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.lane_math import normal_pair, random_bits
from unbleed.custom_steps.kernels.lanes import floats, load, sqrt, store, total, where

Array = np.ndarray


class Cells(NamedTuple):
    stride: int  # from a cell to the one that follows it
    blocks: Array  # the first cell of each block that holds pixels


class Basis(NamedTuple):
    """A source is `centre + gain * (the sum of its parents) + sd * white`, by (source, cell)."""

    gain: Array
    centre: Array
    sd: Array
    mean: Array  # of the pixel's class, as is the next
    precision: Array


class Filtered(NamedTuple):
    """What a basis is made from."""

    labels: Array
    inside: Array  # a region
    seen: Array
    unmixed: Array  # the sources that the data alone would give
    class_normal: Array  # (source, class, [mean, precision])
    step_precision: Array  # (source)
    weights: Array  # (source): the precision of `unmixed`


class Projected(NamedTuple):
    """The data as `root @ sources` plus unit noise."""

    root: Array
    values: Array
    seen: Array


@inline
def _parents(values: Array, at: int, stride: int) -> Any:
    return load(values, at - stride) + load(values, at - stride - 1)


@inline
def _children(handed: Array, at: int, stride: int) -> Any:
    return load(handed, at + stride) + load(handed, at + stride + 1)


@kernel
def backward_filter(cells: Cells, given: Filtered, basis: Basis, handed: Array) -> None:
    """Fill the `basis`. Each pixel hands half of what the data say of it to each that it follows.

    That is exact for a level field: an incomplete Cholesky factor that keeps the row sums.
    """
    stride, blocks, labels, inside = cells.stride, cells.blocks, given.labels, given.inside
    seen, unmixed, weights = given.seen, given.unmixed, given.weights
    class_normal, step_precision = given.class_normal, given.step_precision
    gain, centre, sd, mean, precision = (
        basis.gain,
        basis.centre,
        basis.sd,
        basis.mean,
        basis.precision,
    )
    for j in range(len(gain)):
        for block in blocks[::-1]:
            at = j * gain.shape[1] + block
            label, within = load(labels, at), load(inside, at) > 0
            level, hold = floats(0), floats(0)
            for k in range(class_normal.shape[1]):
                level = where(label == k, floats(class_normal[j, k, 0]), level)
                hold = where(label == k, floats(class_normal[j, k, 1]), hold)
            store(mean, at, level)
            store(precision, at, hold)
            own = load(seen, block) * weights[j]
            weight = own + _children(handed, at, stride)
            pull = own * load(unmixed, at) + _children(handed, gain.size + at, stride)
            variance = where(
                label >= 0, 1.0 / (where(within, floats(step_precision[j]), hold) + weight), 0.0
            )
            half = where(within, variance * step_precision[j] * 0.5, 0.0)
            store(gain, at, half)
            store(centre, at, where(within, pull, pull + hold * level) * variance)
            store(sd, at, sqrt(variance))
            store(handed, at, half * weight)
            store(handed, gain.size + at, half * pull)


@kernel
def whiten(cells: Cells, basis: Basis, growth: Array, values: Array, white: Array) -> None:
    """Each source's sd inside regions is multiplied by its `growth`."""
    stride, blocks, gain, centre, sd = (
        cells.stride,
        cells.blocks,
        basis.gain,
        basis.centre,
        basis.sd,
    )
    for j in range(len(gain)):
        for at in j * gain.shape[1] + blocks:
            half, scale = load(gain, at), load(sd, at)
            deviation = load(values, at) - load(centre, at) - half * _parents(values, at, stride)
            scale = where(half > 0.0, scale * growth[j], scale)
            store(white, at, where(scale > 0.0, deviation / scale, 0.0))


@kernel
def colour(
    cells: Cells,
    basis: Basis,
    growth: Array,
    step_precision: Array,
    white: Array,
    values: Array,
    slope: Array,
) -> Array:
    """The reverse of `whiten`. `slope` gets each pixel's deviation times its prior precision.

    Returns half the squared deviations, as (on contours or inside regions, source).
    """
    stride, blocks, gain, centre = cells.stride, cells.blocks, basis.gain, basis.centre
    sd, mean, precision = basis.sd, basis.mean, basis.precision
    squares = np.zeros((2, len(gain)))
    for j in range(len(gain)):
        for at in j * gain.shape[1] + blocks:
            half, followed = load(gain, at), _parents(values, at, stride)
            inside, own = half > 0.0, load(sd, at) * load(white, at)
            value = load(centre, at) + where(inside, own * growth[j], own) + half * followed
            deviation = value - where(inside, followed * 0.5, load(mean, at))
            pull = deviation * where(inside, floats(step_precision[j]), load(precision, at))
            store(values, at, value)
            store(slope, at, pull)
            squares[0, j] += total(where(inside, 0.0, pull * deviation))
            squares[1, j] += total(where(inside, pull * deviation, 0.0))
    return squares / 2


@kernel
def data_deviations(blocks: Array, data: Projected, values: Array, deviations: Array) -> float:
    """Of `root @ values` from the `projected` data, which have unit noise. Half their squares."""
    root, projected, seen, size, squares = data.root, data.values, data.seen, values.shape[1], 0.0
    for block in blocks:
        for j in range(len(root)):
            deviation = floats(0) - load(projected, j * size + block)
            for other in range(len(root)):
                deviation += load(values, other * size + block) * root[j, other]
            deviation *= load(seen, block)
            store(deviations, j * size + block, deviation)
            squares += total(deviation * deviation)
    return squares / 2


@kernel
def pull_back(
    cells: Cells,
    basis: Basis,
    growth: Array,
    root: Array,
    white: Array,
    deviations: Array,
    slope: Array,
    handed: Array,
) -> Array:
    """Turn `slope` into the whole gradient in `white`. Return that in the log of `growth`."""
    stride, blocks, gain, sd = cells.stride, cells.blocks, basis.gain, basis.sd
    size, found = gain.shape[1], np.zeros(len(gain))
    for j in range(len(gain)):
        for block in blocks[::-1]:
            at = j * size + block
            half, pull = load(gain, at), load(slope, at)
            inside, whole = half > 0.0, pull + _children(handed, at, stride)
            for other in range(len(root)):
                whole += load(deviations, other * size + block) * root[other, j]
            store(handed, at, half * whole - where(inside, pull * 0.5, 0.0))
            whole = where(inside, whole * growth[j], whole) * load(sd, at)
            store(slope, at, whole)
            found[j] += total(where(inside, whole * load(white, at), 0.0))
    return found


@kernel
def draw_momentum(blocks: Array, sd: Array, keys: Array, momentum: Array) -> float:
    """Returns its energy."""
    squares = 0.0
    for j in range(len(sd)):
        for at in j * sd.shape[1] + blocks:
            drawn, _ = normal_pair(
                random_bits(keys[0, 0], keys[0, 1], at), random_bits(keys[1, 0], keys[1, 1], at)
            )
            drawn = where(load(sd, at) > 0.0, drawn, 0.0)
            store(momentum, at, drawn)
            squares += total(drawn * drawn)
    return squares / 2


@kernel
def kick_and_turn(
    blocks: Array, white: Array, momentum: Array, slope: Array, kick: float, angle: float
) -> float:
    """A standard normal's motion is a rotation, so only the rest of the `slope` needs a kick.

    Returns the momentum's energy before the turn.
    """
    cos, sin, squares = floats(np.cos(angle)), floats(np.sin(angle)), 0.0
    for j in range(len(white)):
        for at in j * white.shape[1] + blocks:
            position = load(white, at)
            speed = load(momentum, at) - (load(slope, at) - position) * floats(kick)
            store(white, at, cos * position + sin * speed)
            store(momentum, at, cos * speed - sin * position)
            squares += total(speed * speed)
    return squares / 2
