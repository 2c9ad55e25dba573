"""The colour of the ghost, by regressing each channel on the grey ghost where the paper is bare.

It varies over the page, since red ink shows through red and iron gall ink soaks through brown.
"""

import numpy as np

from unbleed.scans.grids import blur, shrink
from unbleed.scans.paper import BLACK

REACH = 1.0  # cells over which the regression is pooled
RIDGE = 0.1  # weight of the page's usual colour, as a share of a typical ghost's evidence


def colour_sums(pixels: np.ndarray, ghost: np.ndarray, bare: np.ndarray, cell: int) -> np.ndarray:
    """Cell means (term, row, column) for `ghost_colour`, from every other pixel each way."""
    ghost, bare = (np.ascontiguousarray(plane[::2, ::2]) for plane in (ghost, bare))
    absorbed = -np.log(np.moveaxis(pixels[::2, ::2], 2, 0).copy() + np.float32(BLACK))
    chroma = (absorbed - absorbed.mean(0)) * bare
    terms = bare, bare * ghost, bare * ghost * ghost, *chroma, *(chroma * ghost)
    return np.stack([shrink(term, cell // 2) for term in terms])


def ghost_colour(sums: np.ndarray) -> np.ndarray:
    """The ghost's density in each channel over its grey density, as (row, column, channel)."""
    weight, ghost, squares, *rest = (blur(term, REACH) for term in sums)
    channels = len(rest) // 2
    mean = ghost / (weight + np.float32(1e-6))
    # The paper's own colour is the regression's constant.
    covariance = np.dstack(rest[channels:]) - mean[..., None] * np.dstack(rest[:channels])
    variance = np.maximum(squares - mean * ghost, 0)[..., None]
    usual = covariance.mean((0, 1), dtype=float) / (variance.mean() + 1e-9)
    ridge = RIDGE * (variance**2).mean() / (variance.mean() + 1e-9) + 1e-6
    colour = (1 + (covariance + ridge * usual) / (variance + ridge)).clip(0, channels)
    return colour.astype(np.float32)
