"""Boxes of pixels, and images kept as one value for each square block."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.scans.derived import Derived, Image, row_bands


class Box(NamedTuple):
    """Rows `top:bottom` and columns `left:right`. It may reach past the page."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grown(self, margin: int) -> "Box":
        return Box(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def clipped(self, shape: tuple[int, ...]) -> "Box":
        top, left = max(self.top, 0), max(self.left, 0)
        return Box(top, left, min(self.bottom, shape[0]), min(self.right, shape[1]))

    def holds(self, other: "Box") -> bool:
        starts = self.top <= other.top and self.left <= other.left
        return starts and other.bottom <= self.bottom and other.right <= self.right

    def blocks(self, size: int) -> "Box":
        """The same box, counted in blocks of `size` pixels."""
        return Box(*(edge // size for edge in self))

    def inside(self, outer: "Box") -> "Box":
        """Where this box lies in an array that holds `outer`."""
        top, left = self.top - outer.top, self.left - outer.left
        return Box(top, left, top + self.shape[0], left + self.shape[1])

    def within(self, outer: "Box") -> tuple[slice, slice]:
        return self.inside(outer).slices


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    size = 2 * int(np.ceil(3 * sigma)) + 1
    return cv2.GaussianBlur(image, (size, size), sigma).reshape(image.shape)


def shrink(image: Image, step: int) -> np.ndarray:
    """Means over blocks of `step` pixels. Rows and columns short of a block are left out."""
    if step == 1:
        return np.asarray(image)
    if isinstance(image, Derived) and len(image) >= step:
        bands = (rows for rows in row_bands(image, step) if rows.start + step <= len(image))
        return np.concatenate([shrink(image[rows], step) for rows in bands])
    rows, columns = (max(size // step, 1) for size in image.shape[:2])
    whole = image[: rows * step, : columns * step]
    small = cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)
    return small.reshape(rows, columns, *image.shape[2:])


def blocks_around(box: Box, step: int) -> tuple[np.ndarray, np.ndarray, Box]:
    """The rows and columns of blocks whose centres enclose `box`, and the pixels they cover."""
    half = step // 2 + 1
    top, left = (box.top - half) // step, (box.left - half) // step
    bottom, right = (box.bottom + half) // step + 1, (box.right + half) // step + 1
    covered = Box(top * step, left * step, bottom * step, right * step)
    return np.arange(top, bottom), np.arange(left, right), covered


def block_centres(shape: tuple[int, ...], step: int) -> np.ndarray:
    """The (x, y) of the middle of each block of a grid, row by row."""
    return (np.indices(shape[:2]).reshape(2, -1)[::-1].T + 0.5) * step - 0.5


def cut(plane: Image, box: Box) -> np.ndarray:
    """A copy of `box`, with zeros where it reaches past the plane."""
    if Box(0, 0, *plane.shape[:2]).holds(box):
        part = plane[box.slices]
        return part if part.flags.owndata else part.copy()
    part, inside = np.zeros((*box.shape, *plane.shape[2:]), plane.dtype), box.clipped(plane.shape)
    if min(inside.shape) > 0:
        part[inside.within(box)] = plane[inside.slices]
    return part
