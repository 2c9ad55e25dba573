"""Small models with moderate priors, one for each variant, for tests against the joint law."""

from functools import cache

import numpy as np
import pymc as pm

from unbleed import ModelSpec, Priors
from unbleed.models import build_model

PRIORS = Priors(
    class_mean_centre=0.4,
    class_mean_sd=0.5,
    class_var_shape=5,
    class_var_scale=0.5,
    smooth_var_shape=5,
    smooth_var_scale=0.2,
    noise_shape=5,
    noise_scale=0.4,
    mixing_bound=0.9,
    mixing_mean=0.3,
    mixing_sd=0.2,
    beta_max=1.5,
)
VARIANTS = {
    "base": {},
    "paper": {"class_variance": "free", "noise": "full"},
    "shared": {"channel_mixing": "shared", "mixing_prior": "gaussian"},
    "cross": {"channel_mixing": "cross", "noise": "full", "mixing_prior": "gaussian"},
    "positive": {"mixing_prior": "positive", "noise_sd": (0.2, 0.3)},
    "own labels": {"channel_labels": "independent", "class_variance": "free", "beta": "infer"},
    "uneven": {"classes": (3, 2), "neighbours": 8, "beta": ("infer", 0.3)},
    "bands": {"mixtures": 3, "anchors": (2, 0), "mixing_prior": "gaussian"},
    "smooth": {"source_prior": "smooth", "beta": 1.0},
    "smooth mixed": {
        "source_prior": "smooth",
        "channel_mixing": "shared",
        "channel_labels": "independent",
        "class_variance": "free",
        "mixing_prior": "positive",
        "noise": "full",
        "classes": (2, 3),
        "neighbours": 8,
        "beta": 0.55,
    },
}
SMOOTH = [name for name in VARIANTS if "smooth" in name]
INDEPENDENT = [name for name in VARIANTS if name not in SMOOTH]


def tiny_model(variant, shape=(5, 5), channels=2, **changes):
    fields = {"beta": 0.5, "priors": PRIORS, **VARIANTS[variant], **changes}
    x = np.random.default_rng(0).normal(0.5, 0.5, (fields.pop("mixtures", 2), *shape, channels))
    return build_model(x, ModelSpec(**fields))


def prior_points(model, count, seed):
    """Points that PyMC draws from the model's prior, each with its data planes."""
    variables = [*model.free_RVs, model["observed"]]
    *draws, data = pm.draw(variables, count, random_seed=seed, mode="FAST_COMPILE")
    if model.problem.spec.noise == "full":
        data = np.moveaxis(data, -1, 1)
    names = [variable.name for variable in model.free_RVs]
    return [
        ({k: d[n].copy() for k, d in zip(names, draws, strict=True)}, data[n]) for n in range(count)
    ]


@cache
def case(variant):
    """A model, its compiled logp, and two unrelated points."""
    model = tiny_model(variant)
    (first, _), (second, _) = prior_points(model, 2, seed=1)
    for point in (first, second):  # as the kernels will read them
        point["sources"] = point["sources"].astype("f4").astype("f8")
    return model, model.compile_logp(mode="FAST_COMPILE"), first, second
