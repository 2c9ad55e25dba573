"""The conditional of the noise, the scatter and the ink level, on the scale of their logs."""

import numpy as np

from unbleed.custom_steps.sheet.pixels import Pixels
from unbleed.models.sheet.spec import (
    INK,
    INK_SPREAD,
    PALE,
    SHADE_FLOORS,
    SHADE_LOG_SDS,
    SHADE_MEDIANS,
    Shades,
)

_FLOORS, _MEDIANS = np.log(SHADE_FLOORS), np.log(SHADE_MEDIANS)
_PRECISIONS = np.array(SHADE_LOG_SDS) ** -2


class ShadeConditional:
    """Given the fields and the class `probability` of every `stride`-th pixel."""

    def __init__(self, pixels: Pixels, probability: np.ndarray, stride: int = 1) -> None:
        data, strokes = pixels.data, pixels.strokes
        seen, residual, doubt, depth = (
            plane.ravel()[::stride]
            for plane in (data.seen, pixels.residual, data.doubt, strokes.depth)
        )
        shares = probability.reshape(len(probability), -1)[:, ::stride] * seen
        classes, at = np.nonzero(shares > 1e-3)
        pale = np.float32(strokes.pale_level) * (classes == PALE)
        self.share, self.residual = shares[classes, at], residual[at] - pale
        self.doubt, self.depth, self.pale = doubt[at] ** 2, depth[at] * (classes == INK), pale**2
        self.free = np.array([True, pixels.spec.ghost_scatter, True])

    def logs(self, shades: Shades) -> np.ndarray:
        return np.log(np.where(self.free, shades, SHADE_MEDIANS))

    def shades(self, logs: np.ndarray) -> Shades:
        return Shades(*(np.exp(logs) * self.free).tolist())

    def _pixel_laws(self, logs: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The variance that each shade adds, the whole variance, and the mean."""
        noise, scatter, ink_level = self.shades(logs)
        mean = ink_level * self.depth
        parts = [np.full_like(mean, noise**2), scatter**2 * self.doubt, (INK_SPREAD * mean) ** 2]
        return parts, sum(parts, self.pale), mean

    def logp(self, logs: np.ndarray) -> float:
        if (logs < _FLOORS).any():
            return -np.inf
        _, variance, mean = self._pixel_laws(logs)
        deviance = (np.log(variance) + (self.residual - mean) ** 2 / variance) * self.share
        return float(-(deviance.sum(dtype=float) + _PRECISIONS @ (logs - _MEDIANS) ** 2) / 2)

    def slope_and_information(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variances, variance, mean = self._pixel_laws(logs)
        parts, miss, weight = (
            np.divide(variances, variance),
            self.residual - mean,
            self.share / variance,
        )
        slope = np.einsum("pi,i->p", parts, weight * miss**2 - self.share).astype(float)
        information = 2 * np.einsum("pi,qi->pq", parts * self.share, parts).astype(float)
        slope[2] += (weight * mean * miss).sum()
        information[2, 2] += (weight * mean**2).sum()
        return slope - _PRECISIONS * (logs - _MEDIANS), information + np.diag(_PRECISIONS)

    def towards_mode(self, shades: Shades, steps: int) -> Shades:
        """Fisher scoring."""
        logs = self.logs(shades)
        for _ in range(steps):
            slope, information = self.slope_and_information(logs)
            logs = np.maximum(logs + np.linalg.solve(information, slope).clip(-0.5, 0.5), _FLOORS)
        return self.shades(logs)
