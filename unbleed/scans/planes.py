"""Filters on float32 planes (y, x), or on stacks of them (..., y, x)."""

from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike

from unbleed.scans.grids import Box, blocks_around

Array = np.ndarray


def each(function: Callable[[Array], Array], planes: Array) -> Array:
    if planes.ndim == 2:
        return function(planes)
    return np.stack([each(function, plane) for plane in planes])


def _filled(function: Callable[..., Any], planes: Array, shape: tuple[int, ...] = ()) -> Array:
    """As `each`, for a `function(plane, out)`, which saves a copy."""
    out = np.empty((*planes.shape[:-2], *(shape or planes.shape[-2:])), planes.dtype)
    for at in np.ndindex(planes.shape[:-2]):
        function(planes[at], out[at])
    return out


def as_planes(image: Array) -> Array:
    """From (y, x, channel)."""
    return np.ascontiguousarray(np.moveaxis(image, 2, 0))


def as_image(planes: Array) -> Array:
    return cv2.merge(list(planes)).reshape(*planes.shape[1:], len(planes))


def mixed(matrix: Array, planes: Array) -> Array:
    """`matrix` times the first axis of `planes`."""
    flat = planes.reshape(len(planes), -1)
    return (matrix.astype(planes.dtype) @ flat).reshape(len(matrix), *planes.shape[1:])


def per_plane(values: ArrayLike) -> Array:
    """As float32, with two more axes, so that each goes with a whole plane."""
    return np.asarray(values, np.float32)[..., None, None]


def grey(planes: Array) -> Array:
    return np.einsum("c...->...", planes) * (1 / len(planes))


def ramp(values: Array, low: float, high: float) -> Array:
    """A weight that rises from 0 at `low` to 1 at `high`."""
    return ((values - float(low)) / float(high - low)).clip(0, 1)


def falloff(values: Array, scale: Array | float) -> Array:
    """A weight that is 1 at zero, a half at `scale`, and then soon next to nothing."""
    return 1 / (1 + np.square(np.square(values / scale)))


def softmax(scores: Array) -> Array:
    """Over the first axis."""
    weights = np.exp(np.maximum(scores - scores.max(0), -20))  # denormal numbers are slow
    weights *= 1 / weights.sum(0)
    return weights


def centre_weight(shape: tuple[int, ...]) -> Array:
    """A weight that falls from the middle of a scan to its border."""
    return np.outer(*(np.hanning(size + 2)[1:-1] ** 2 for size in shape))


def blurred(planes: Array, width: float) -> Array:
    """By a Gaussian of this standard deviation. A wide one is applied to a smaller copy."""
    if not width:
        return planes
    if width >= 3 and min(planes.shape[-2:]) > 8:
        small = blurred(each(cv2.pyrDown, planes), (width**2 - 2) ** 0.5 / 2)
        return _filled(lambda p, out: cv2.pyrUp(p, out, out.shape[::-1]), small, planes.shape[-2:])
    size = 2 * int(2.8 * width + 0.5) + 1
    return _filled(lambda plane, out: cv2.GaussianBlur(plane, (size, size), width, out), planes)


def _square(side: float) -> Array:
    return np.ones((max(round(side), 3) | 1,) * 2, np.uint8)


def dilated(planes: Array, reach: float) -> Array:
    return _filled(lambda plane, out: cv2.dilate(plane, _square(2 * round(reach)), out), planes)


def opened(planes: Array, window: float) -> Array:
    """Without what is higher than its surroundings and narrower than `window`."""
    return _filled(lambda p, out: cv2.morphologyEx(p, cv2.MORPH_OPEN, _square(window), out), planes)


def gradient(plane: Array) -> Array:
    """(2, y, x): along x, and along y."""
    out = np.empty((2, *plane.shape), plane.dtype)
    for axis in range(2):
        cv2.Sobel(plane, -1, 1 - axis, axis, out[axis], ksize=1, scale=0.5)
    return out


def hessian(plane: Array, width: float) -> Array:
    """(3, y, x): the second derivatives xx, yy and xy, after a blur of that `width`."""
    smooth, out = blurred(plane, width), np.empty((3, *plane.shape), plane.dtype)
    cv2.Sobel(smooth, -1, 2, 0, out[0], ksize=1)
    cv2.Sobel(smooth, -1, 0, 2, out[1], ksize=1)
    cv2.Sobel(smooth, -1, 1, 1, out[2], ksize=3, scale=1 / 4)
    return out


def dot(first: Array, second: Array) -> Array:
    """The sum of products over the first axis."""
    return np.einsum("c...,c...->...", first, second)


def neighbour_sums(planes: Array) -> Array:
    cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], np.float32)
    return _filled(lambda p, out: cv2.filter2D(p, -1, cross, out, borderType=0), planes)


def sampled(planes: Array, places: Array) -> Array:
    """At `places` (y, x, 2), and zero off the planes."""
    return _filled(lambda p, out: cv2.remap(p, places, None, 1, out), planes, places.shape[:2])


def block_means(planes: Array, step: int) -> Array:
    """Over squares of `step` pixels. The last row and column are repeated to fill theirs."""

    def means(plane: Array) -> Array:
        down, across = (-size % step for size in plane.shape)
        if down or across:
            plane = cv2.copyMakeBorder(plane, 0, down, 0, across, cv2.BORDER_REPLICATE)
        return cv2.resize(plane, None, fx=1 / step, fy=1 / step, interpolation=cv2.INTER_AREA)

    return each(means, planes) if step > 1 else planes


def enlarged(planes: Array, step: int, box: Box, way: int = cv2.INTER_LINEAR) -> Array:
    """From `block_means` back to the pixels of `box`."""
    if step == 1:
        return np.ascontiguousarray(planes[..., *box.slices])
    rows, columns, around = blocks_around(box.grown(step), step)
    inside = around.blocks(step).clipped(planes.shape[-2:])
    down = inside.top - rows[0], rows[-1] + 1 - inside.bottom
    across = inside.left - columns[0], columns[-1] + 1 - inside.right

    def large(plane: Array, out: Array) -> None:
        part = cv2.copyMakeBorder(plane[inside.slices], *down, *across, cv2.BORDER_REPLICATE)
        out[...] = cv2.resize(part, around.shape[::-1], interpolation=way)[box.within(around)]

    return _filled(large, planes, box.shape)


def whole(planes: Array) -> Box:
    return Box(0, 0, *planes.shape[-2:])


def local_mean(planes: Array, weight: Array, width: float, pull: float = 0.003) -> Array:
    """The weighted mean over about `width` pixels.

    It is drawn towards that over twice the width as if by pixels of weight `pull`, and so on, which
    bridges any gap.
    """
    step, stack = max(int(width / 1.2), 1), planes.reshape(-1, *weight.shape)
    sums = np.stack([block_means(p, step) for p in (*(p * weight for p in stack), weight)])
    pyramid = [blurred(sums, width / step)]
    while max(pyramid[-1].shape[1:]) > 1:
        pyramid.append(each(cv2.pyrDown, pyramid[-1]))
    means = pyramid[-1][:-1] / (pyramid[-1][-1] + 1e-20)
    for level in reversed(pyramid):
        wider = np.stack([cv2.resize(plane, level.shape[:0:-1]) for plane in means])
        means = (level[:-1] + pull * wider) / (level[-1] + pull)
    return enlarged(means, step, whole(weight)).reshape(planes.shape)
