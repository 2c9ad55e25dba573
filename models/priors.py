"""Prior families, each stated once for both the PyMC model and the steps."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np


class Terms(NamedTuple):
    """Log density `linear v + square v^2 + log ln(v) + inverse / v`, for `low < v < high`.

    Every scalar prior here has this form, so one compiled move serves them all.
    """

    linear: Any = 0.0
    square: Any = 0.0
    log: Any = 0.0
    inverse: Any = 0.0
    low: Any = -np.inf
    high: Any = np.inf

    def logp(self, value: Any) -> Any:
        inside = (value > self.low) & (value < self.high)
        safe = np.where(value > 0, value, 1.0)
        logp = (self.linear + self.square * value) * value
        return np.where(inside, logp + self.log * np.log(safe) + self.inverse / safe, -np.inf)


@dataclass(frozen=True, eq=False)
class Prior:
    """A prior whose fields are the arguments of the PyMC distribution named `family`."""

    family: ClassVar[str]

    def terms(self) -> Terms:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        raise NotImplementedError

    def logp(self, value: np.ndarray) -> np.ndarray:
        """The log density of each entry, less a constant."""
        return self.terms().logp(value)

    def updated(self, count: np.ndarray | int, scatter: np.ndarray) -> "Prior":
        """The posterior of a variance, after `count` zero-mean values of this `scatter`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Normal(Prior):
    family = "Normal"
    mu: Any
    sigma: Any

    def terms(self) -> Terms:
        return Terms(linear=self.mu / self.sigma**2, square=-0.5 / self.sigma**2)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.normal(self.mu, self.sigma, shape)


@dataclass(frozen=True, eq=False)
class Uniform(Prior):
    family = "Uniform"
    lower: float
    upper: float

    def terms(self) -> Terms:
        return Terms(low=self.lower, high=self.upper)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.uniform(self.lower, self.upper, shape)


@dataclass(frozen=True, eq=False)
class Gamma(Prior):
    family = "Gamma"
    alpha: float
    beta: float

    def terms(self) -> Terms:
        return Terms(linear=-self.beta, log=self.alpha - 1, low=0.0)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.gamma(self.alpha, 1 / self.beta, shape)


@dataclass(frozen=True, eq=False)
class InverseGamma(Prior):
    family = "InverseGamma"
    alpha: Any
    beta: Any

    def terms(self) -> Terms:
        return Terms(log=-self.alpha - 1, inverse=-self.beta, low=0.0)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return self.beta / rng.gamma(self.alpha, size=shape)

    def updated(self, count: np.ndarray | int, scatter: np.ndarray) -> Prior:
        return InverseGamma(self.alpha + count / 2, self.beta + np.maximum(scatter, 0) / 2)


@dataclass(frozen=True, eq=False)
class InverseWishart(Prior):
    """Over the last two axes. It has no scalar terms: see `weight`."""

    family = "InverseWishart"
    nu: float
    scale: np.ndarray

    @classmethod
    def like_variances(
        cls, shape: float, scale: float | None, typical: np.ndarray
    ) -> "InverseWishart":
        """With InverseGamma(shape, scale) on the diagonal; by default near a third of `typical`."""
        size = typical.shape[-1]
        half = shape * typical / 3 if scale is None else scale * np.eye(size) + 0 * typical
        return cls(2 * shape + size - 1, 2 * half)

    @property
    def weight(self) -> float:
        """The density equals the likelihood of this many zero-mean vectors of scatter `scale`."""
        return self.nu + self.scale.shape[-1] + 1

    def terms(self) -> Terms:
        return Terms()

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        # Bartlett's factor for a whole stack at once; SciPy draws for one scale at a time.
        size = np.arange(shape[-1])
        factor = np.tril(rng.standard_normal(shape), -1)
        factor[..., size, size] = np.sqrt(rng.chisquare(self.nu - size, shape[:-1]))
        root = np.linalg.solve(factor, np.linalg.cholesky(self.scale).mT)
        drawn = root.mT @ root
        return (drawn + drawn.mT) / 2

    def logp(self, value: np.ndarray) -> np.ndarray:
        spread = np.trace(np.linalg.solve(value, self.scale), axis1=-2, axis2=-1)
        return -0.5 * (self.weight * np.linalg.slogdet(value)[1] + spread)

    def updated(self, count: np.ndarray | int, scatter: np.ndarray) -> Prior:
        return InverseWishart(self.nu + float(count), self.scale + (scatter + scatter.mT) / 2)


def given_or(given: Any, default: Any) -> Any:
    return default if given is None else given
