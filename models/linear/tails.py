"""Heavy tails: each pixel has a weight that divides the variances of its sources and its noise.

With a gamma weight integrated out, a pixel's data are Student-t given its labels.
"""

import math
from dataclasses import dataclass

import numpy as np

from unbleed.models.linear.spec import ModelSpec


class NormalTails:
    """A `distance` is the squared Mahalanobis distance of so many `planes`."""

    @property
    def inflation(self) -> float:
        """Of a variance."""
        return 1.0

    def log_density(self, distance: np.ndarray, planes: int) -> np.ndarray:
        """Less half the log determinant."""
        return -0.5 * (distance + planes * math.log(2 * math.pi))

    def prior_weights(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray | float:
        return 1.0


@dataclass(frozen=True)
class StudentTails(NormalTails):
    nu: float

    @property
    def inflation(self) -> float:
        return self.nu / (self.nu - 2)

    def log_density(self, distance: np.ndarray, planes: int) -> np.ndarray:
        shape = (self.nu + planes) / 2
        constant = math.lgamma(shape) - math.lgamma(self.nu / 2)
        constant -= planes / 2 * math.log(math.pi * self.nu)
        # Only `log` is vectorised on most processors, and not `log1p`.
        return constant + shape * math.log(self.nu) - shape * np.log(self.nu + distance)

    def prior_weights(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_gamma(self.nu / 2, shape, np.float32) * (2 / self.nu)


def tails_of(spec: ModelSpec) -> NormalTails:
    return NormalTails() if spec.tails is None else StudentTails(spec.tails)
