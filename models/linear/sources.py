"""Equation 3 of the paper, s_j(r) | z_j(r) = k ~ N(μ_jk, v_jk): each pixel follows its class."""

from typing import Any, NamedTuple

import numpy as np

from unbleed.models.family import Values
from unbleed.models.lattice import Surroundings
from unbleed.models.linear.parameter import Groups, Parameter
from unbleed.models.linear.source_draws import correlated_noise
from unbleed.models.linear.spec import ModelSpec


class LocalPrior(NamedTuple):
    """A pixel's labels and sources before its data are seen: a mixture for each source."""

    log_weight: np.ndarray  # (source, label, pixel), not normalised
    mean: np.ndarray | None = None  # (channel, source, label, pixel); None for the class's own
    variance: np.ndarray | None = None


class IndependentSources:
    """Other distributions of the sources say how they differ."""

    # Why the sources can't be integrated out pixel by pixel, if they can't.
    not_integrable: str | None = None

    def __init__(self, spec: ModelSpec) -> None:
        self.spec = spec

    def parameters(self, groups: Groups, typical: np.ndarray) -> list[Parameter]:
        """Those that it adds. `typical` (source, channel) is a rough class variance."""
        return []

    def start(self, class_var: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def simulated(self, class_var: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def declare(
        self, name: str, labels: Any, mean: Any, sd: Any, values: Any, **options: Any
    ) -> Any:
        """The random variable, given each pixel's label and its class's `mean` and `sd`."""
        import pymc as pm

        sd = sd / pm.math.sqrt(values["weight"]) if "weight" in values else sd
        return pm.Normal(name, mean, sd, **options)

    def draw(
        self,
        rng: np.random.Generator,
        labels: np.ndarray,
        mean: np.ndarray,
        sd: np.ndarray,
        values: Values,
    ) -> np.ndarray:
        """As `declare`, in NumPy and at unit weight."""
        return mean + sd * rng.standard_normal(mean.shape, np.float32)

    def members(self, labels: np.ndarray) -> np.ndarray:
        """The class that each pixel follows; -1 for none."""
        return labels

    def local_prior(
        self, around: Surroundings, values: Values, labels: np.ndarray, channels: slice
    ) -> LocalPrior:
        """At a sample of pixels, for one panel's `labels` (source, y, x) and `channels`."""
        alike = around.alike(labels, max(self.spec.class_counts), self.spec.neighbours)
        return LocalPrior(values["beta"][:, None, None] * alike)


class CorrelatedSources(IndependentSources):
    """The channels of a pixel follow their class together."""

    def declare(
        self, name: str, labels: Any, mean: Any, sd: Any, values: Any, **options: Any
    ) -> Any:
        from unbleed.models.linear.distributions import ChannelNormal

        weight = values.get("weight", np.ones((1, 1)))
        return ChannelNormal(name, mean, values["class_var"], labels[:, 0], weight, **options)

    def draw(
        self,
        rng: np.random.Generator,
        labels: np.ndarray,
        mean: np.ndarray,
        sd: np.ndarray,
        values: Values,
    ) -> np.ndarray:
        return mean + correlated_noise(rng, values["class_cov"], labels[:, 0])
