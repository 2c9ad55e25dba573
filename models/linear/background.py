"""A smooth background for each plane: the bare paper, bilinear between knots."""

from functools import cached_property
from typing import Any

import numpy as np

from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.parameter import Parameter, numbered
from unbleed.models.priors import Normal

KNOTS = "background_knots"
KNOT_DIMS = ("mixture", "knot_y", "knot_x", "channel")
_MOST_CELLS = 64  # along a side, as all knots are drawn in one block
_MEDIAN_OF = 24  # pixels along each side of a knot's window
_PART, _FAR = 0.08, 0.3  # of a window, and of the ink's depth


def _hats(size: int, spacing: int) -> np.ndarray:
    """Each knot's weight at each pixel along one side, as (pixel, knot)."""
    cells = min(max(round(size / spacing), 1), _MOST_CELLS)
    distance = np.abs(np.linspace(0, cells, size)[:, None] - np.arange(cells + 1))
    return np.maximum(1 - distance, 0).astype(np.float32)


class Background:
    """On a lattice of `shape`, with knots about `spacing` pixels apart."""

    def __init__(self, shape: tuple[int, int], spacing: int) -> None:
        self.down, self.across = (_hats(size, spacing) for size in shape)
        self.shape = (self.down.shape[1], self.across.shape[1])

    def parameter(self, level: np.ndarray, sd: np.ndarray) -> Parameter:
        """About the paper's `level` (mixture, channel)."""
        index = numbered(len(level), *self.shape, level.shape[1])
        prior = Normal(level[:, None, None], sd[:, None, None])
        return Parameter(KNOTS, KNOT_DIMS, index.shape, prior, index)

    def planes(self, knots: Any, rows: slice = slice(None)) -> Any:
        """(mixture, channel, y, x), from an array or a tensor."""
        return self.down[rows] @ knots.transpose(0, 3, 1, 2) @ self.across.T

    def at(self, knots: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """(plane, pixel), at flat positions."""
        y, x = np.divmod(pixels, len(self.across))
        by_row = (self.down @ knots.transpose(0, 3, 1, 2)).reshape(
            -1, len(self.down), self.shape[1]
        )
        left = np.minimum((self.across > 0).argmax(1), self.shape[1] - 2)[x]
        return np.add(*(by_row[:, y, left + n] * self.across[x, left + n] for n in (0, 1)))

    @cached_property
    def overlaps(self) -> list[np.ndarray]:
        """Down and across: each hat times itself and times the next, as (pixel, knot * 2)."""
        return [
            np.stack((hats, np.pad(hats[:, 1:], ((0, 0), (0, 1)))), 2).reshape(len(hats), -1)
            * hats.repeat(2, 1)
            for hats in (self.down, self.across)
        ]

    def rough_knots(self, data: Mixtures) -> np.ndarray:
        """The median round each knot, since most of a page is paper.

        Where it is far darker than part of its window, as at the edge of a picture, it is the
        median of that part. The paper would else sink beside the picture, and letters into it.
        """
        knots = np.empty((*self.shape, data.count, data.channels))
        darkest, usual, lightest = np.quantile(data.sample.mean(1), (0.01, 0.5, 0.99), -1)
        depth = np.where(usual - darkest > 2 * (lightest - usual), usual - darkest, np.inf)
        rows, columns = (
            [pixels[:: -(-pixels.size // _MEDIAN_OF)] for pixels in map(_reach, hats.T)]
            for hats in (self.down, self.across)
        )
        for i, j in np.ndindex(self.shape):
            pixels = (rows[i][:, None] * data.shape[1] + columns[j]).ravel()
            pixels = pixels[data.seen.take(pixels)] if data.missing.size else pixels
            values = data.flat.take(pixels, 1).reshape(data.count, data.channels, -1)
            knots[i, j] = _paper_in(values, _FAR * depth) if values.size else data.median
        return knots.transpose(2, 0, 1, 3).copy()

    def levelled(self, data: Mixtures, knots: np.ndarray) -> Mixtures:
        return Mixtures.from_gaps(data.with_gaps() - self.planes(knots.astype(np.float32)))


def _paper_in(values: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Of `values` (mixture, channel, pixel)."""
    found, grey = _median(values), values.mean(1)
    light = np.sort(grey)[:, int((1 - _PART) * grey.shape[1])]
    for n in np.flatnonzero(light - found.mean(1) > far):
        found[n] = _median(values[n][:, grey[n] > light[n] - far[n] / 2])
    return found


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis. On so few, NumPy's own takes far longer."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., count // 2] + ordered[..., (count - 1) // 2]) / 2


def _reach(hat: np.ndarray) -> np.ndarray:
    """On a side of one pixel, the second knot reaches none."""
    return np.flatnonzero(hat) if hat.any() else np.zeros(1, np.intp)
