"""From the data to a mean-field fit, and from that to a different start for each chain."""

import numpy as np

from unbleed.custom_steps.mean_field import MeanField
from unbleed.models.lattice import likeliest
from unbleed.models.mixtures import Mixtures
from unbleed.models.spec import ModelSpec
from unbleed.models.starts import inside_support, pose

_RANDOM_PROBES = _DOUBTFUL_PROBES = 6
_VARIANCE_JITTER, _WIDENING = 0.4, 3.0


def start_mean_field(data: Mixtures, spec: ModelSpec) -> MeanField:
    return MeanField(*pose(data, spec))


def choose_probes(probability: np.ndarray) -> np.ndarray:
    """Flat positions of the pixels whose sources are traced: some at random, some in most doubt."""
    sureness = probability.max(2).min((0, 1)).ravel()
    count = min(_DOUBTFUL_PROBES, sureness.size)
    doubtful = np.argpartition(sureness, count - 1)[:count]
    return np.union1d(doubtful, np.random.default_rng(0).integers(0, sureness.size, _RANDOM_PROBES))


def chain_starts(
    fit: MeanField, seed: int, chains: int
) -> tuple[list[dict[str, np.ndarray]], np.ndarray]:
    """Starts scattered more widely than the posterior, and the probe pixels."""
    problem, probability = fit.problem, fit.probability()
    fields = {"labels": likeliest(probability).reshape(problem.label_shape)}
    if problem.smooth:
        fields["sources"] = fit.fields().sources
    starts = []
    for chain in range(chains):
        rng, point = np.random.default_rng([seed, chain]), dict(fit.point)
        # Together, or a chain's first sweep meets a misfit that scrambles its labels.
        scattered = fit.scattered(rng, _WIDENING)
        for name, value in fit.point.items():
            if name in ("mixing_free", "class_mean"):
                point[name] = scattered[name]
            else:  # one factor for a whole covariance matrix keeps it positive definite
                shape = (len(value), 1, 1) if name == "noise_cov" else value.shape
                point[name] = value * rng.lognormal(0, _VARIANCE_JITTER, shape)
        starts.append(inside_support(problem, point) | fields)
    return starts, choose_probes(probability)
