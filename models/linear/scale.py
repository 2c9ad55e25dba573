"""The scale on which sources mix: the data's own, or optical density."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.special import ndtr, ndtri

from unbleed.errors import InputError
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.spec import ModelSpec

_BLACK = 0.02  # of white: stray light and noise leave no pixel truly black
_LEAST_CLIPPED = 0.01  # of a plane
# Paper that is all white hides its grain, so that is taken as usual: its sd, and a channel's own.
_GRAIN, _HUE = 4 / 255, 0.45


class AsGiven:
    def of(self, data: Mixtures) -> Mixtures:
        """The data on this scale."""
        return data

    def forth(self, values: np.ndarray) -> np.ndarray:
        return values

    def back(self, values: np.ndarray) -> np.ndarray:
        return values

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Of `back`."""
        return np.ones_like(values)

    def log_jacobian(self, values: np.ndarray) -> np.ndarray:
        """What turns a log density of `values` (..., pixel) into that of the data as given."""
        return -np.log(self.slope(values)).reshape(-1, values.shape[-1]).sum(0)


@dataclass(frozen=True)
class Density(AsGiven):
    """log(x + black). That is minus the density, so that paper stays lighter than ink."""

    black: float

    def of(self, data: Mixtures) -> Mixtures:
        if (least := data.extremes[0].min()) <= -self.black:
            raise InputError(
                f"density=True needs amounts of light, but the data go down to {least:.3g}"
            )
        return Mixtures.from_gaps(self.forth(data.with_gaps()))

    def forth(self, values: np.ndarray) -> np.ndarray:
        light = values + self.black
        np.maximum(light, 1e-7 * self.black, out=light)  # against rounding
        return np.log(light, out=light)

    def back(self, values: np.ndarray) -> np.ndarray:
        return self.slope(values) - self.black

    def slope(self, values: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(values, 40))  # heavy tails would overflow now and then


def rounding_step(data: Mixtures, spec: ModelSpec) -> float:
    """That of 8-bit scans, if ties between their values could draw a variance to zero."""
    levels = data.sample * 255
    is_8_bit = np.abs(levels - levels.round()).max() < 1e-3 and levels.max() <= 255
    return 1 / 255 if spec.tails and is_8_bit else 0.0


def is_clipped(data: Mixtures, spec: ModelSpec) -> bool:
    """Whether so much of a plane is pure white that it could draw a variance to zero."""
    at_white = (data.sample == 1).mean(-1).max()
    return bool(spec.tails and data.extremes[1].max() == 1 and at_white > _LEAST_CLIPPED)


def untied(data: Mixtures, step: float, clipped: bool) -> Mixtures:
    """With each value drawn, by a fixed seed, from the interval that it stands for.

    That is the `step` that it was rounded from or, if it was `clipped`, all that is above white.
    """
    if not (step or clipped):
        return data
    rng = np.random.default_rng(0)
    planes = rng.random(data.planes.shape, np.float32)
    planes -= 0.5
    planes *= step
    planes += data.with_gaps()
    for given, image in zip(data.planes, planes, strict=True) if clipped else ():
        grey = rng.standard_normal(data.shape, np.float32)
        for white, plane in zip((given == 1) & data.seen, image, strict=True):
            hue = rng.standard_normal(np.count_nonzero(white), np.float32)
            noise = _HUE * hue + (1 - _HUE**2) ** 0.5 * grey[white]
            plane[white] = 1 - step / 2 + _GRAIN * _over_limit(white, noise)
    return Mixtures.from_gaps(planes)


def _over_limit(censored: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Values of a normal of sd 1 that was censored from above, less its limit.

    Where a share f is censored nearby, the mean lies Φ⁻¹(f) over the limit. A value is then
    Φ⁻¹(f) - Φ⁻¹(f u), where u = Φ(noise) is uniform.
    """
    share = cv2.GaussianBlur(censored.astype(np.float32), (0, 0), 2)[censored].clip(0.02, 0.9)
    return ndtri(share) - ndtri(share * np.maximum(ndtr(noise), 1e-6))


def scale_for(spec: ModelSpec, white: float) -> AsGiven:
    return Density(_BLACK * white) if spec.density else AsGiven()


def white_of(data: Mixtures) -> float:
    """The power of two that is nearest the lightest values, and so 1 for most scans."""
    light = np.quantile(np.abs(data.sample), 0.99) or np.abs(data.extremes).max()
    return float(2 ** np.round(np.log2(light)))
