"""A fixed sample of pixels, what lies around each, and a pixel's classes summed out."""

import numpy as np

from unbleed.models.lattice import neighbour_offsets

_REACH = 2  # a smooth source looks as far as its neighbours' neighbours


class Neighbourhood:
    """Of `pixels`, given as flat positions on a lattice of `shape`."""

    def __init__(self, shape: tuple[int, int], pixels: np.ndarray) -> None:
        self.pixels, (height, width) = pixels, shape
        y, x = np.divmod(pixels, width)
        self._near = {
            (dy, dx): (
                pixels + dy * width + dx,
                (y + dy >= 0) & (y + dy < height) & (x + dx >= 0) & (x + dx < width),
            )
            for dy in range(-_REACH, _REACH + 1)
            for dx in range(-_REACH, _REACH + 1)
        }
        ring = zip(*(self._near[step] for step in neighbour_offsets(8)), strict=True)
        self._ring, self._on_lattice = map(np.array, ring)

    def at(self, fields: np.ndarray, dy: int = 0, dx: int = 0) -> np.ndarray:
        """Fields (..., y, x) at an offset from each pixel; -1 outside the image."""
        positions, inside = self._near[dy, dx]
        flat = fields.reshape(*fields.shape[:-2], -1)
        return np.where(inside, flat.take(positions, axis=-1, mode="clip"), -1)

    def alike(self, labels: np.ndarray, classes: int, neighbours: int) -> np.ndarray:
        """The number of neighbours with each label, as (..., label, pixel)."""
        flat = labels.reshape(*labels.shape[:-2], 1, -1)
        near = flat.take(self._ring[:neighbours], axis=-1, mode="clip")
        same = near == np.arange(classes, dtype=np.int8)[:, None, None]
        same &= self._on_lattice[:neighbours]
        return same.view(np.int8).sum(-2, dtype=np.int8)


def paired(alike: np.ndarray) -> np.ndarray:
    """Counts (..., pixel) of up to eight, two to a byte, as a fit keeps them for every draw."""
    pairs = alike[..., ::2].copy()
    pairs[..., : alike.shape[-1] // 2] += 9 * alike[..., 1::2]
    return pairs


def unpaired(pairs: np.ndarray, pixels: int) -> np.ndarray:
    return np.stack((pairs % 9, pairs // 9), -1).reshape(*pairs.shape[:-1], -1)[..., :pixels]


def summed_out(log_weight: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
    """Each pixel's likelihood, averaged over its joint classes. Both are (joint class, pixel)."""
    return _log_sum_exp(log_weight + log_likelihood) - _log_sum_exp(log_weight)


def draw_classes(rng: np.random.Generator, log_weight: np.ndarray) -> np.ndarray:
    """One joint class for each pixel."""
    running = np.exp(log_weight - log_weight.max(0)).cumsum(0)
    return (running <= rng.random(running.shape[1]) * running[-1]).sum(0)


def _log_sum_exp(values: np.ndarray) -> np.ndarray:
    highest = values.max(0)
    return highest + np.log(np.exp(np.maximum(values - highest, -50)).sum(0))  # exp is slow far out
