"""The scale on which sources mix: the data's own, or optical density."""

from dataclasses import dataclass

import numpy as np

from unbleed.errors import InputError
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.spec import ModelSpec

_BLACK = 0.02  # of white: stray light and noise leave no pixel truly black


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


def dequantised(data: Mixtures, step: float) -> Mixtures:
    """With each value somewhere in the `step` that it was rounded from, by a fixed seed."""
    if not step:
        return data
    planes = np.random.default_rng(0).random(data.planes.shape, np.float32)
    planes -= 0.5
    planes *= step
    planes += data.with_gaps()
    return Mixtures.from_gaps(planes)


def scale_for(spec: ModelSpec, white: float) -> AsGiven:
    return Density(_BLACK * white) if spec.density else AsGiven()


def white_of(data: Mixtures) -> float:
    """The power of two that is nearest the lightest values, and so 1 for most scans."""
    light = np.quantile(np.abs(data.sample), 0.99) or np.abs(data.extremes).max()
    return float(2 ** np.round(np.log2(light)))
