"""Small models with moderate priors, one for each variant, for tests against the logp."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from unbleed import ModelSpec, Priors
from unbleed.models import build_model
from unbleed.models.linear.graph_match import LinearMatch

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
    background_sd=0.4,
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
    "holes": {"class_variance": "free", "noise": "full", "holes": True},
    "smooth holes": {"source_prior": "smooth", "beta": 1.0, "holes": True},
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
EXTENDED = {
    "background": {"background": 3, "class_variance": "free"},
    "correlated": {"correlated_channels": True, "class_variance": "free", "classes": (3, 2)},
    "tails": {"tails": 5, "noise": "full", "holes": True},
    "edges": {"edges": 0.3, "classes": (2, 3), "beta": ("infer", 0.3)},
    "real paper": {
        "background": 2,
        "density": True,
        "correlated_channels": True,
        "tails": 4,
        "edges": 0.3,
        "noise": "full",
        "neighbours": 8,
        "beta": 0.3,
        "mixtures": 3,
        "holes": True,
    },
}
SMOOTH = [name for name in VARIANTS if "smooth" in name]
INDEPENDENT = [name for name in VARIANTS if name not in SMOOTH]


def tiny_model(variant, shape=(5, 5), channels=2, declared=None, **changes):
    fields = {"beta": 0.5, "priors": PRIORS, **(VARIANTS | EXTENDED)[variant], **changes}
    x = np.random.default_rng(0).normal(0.5, 0.5, (fields.pop("mixtures", 2), *shape, channels))
    mask = np.indices(shape).sum(0) % 3 > 0 if fields.pop("holes", False) else None
    x = np.exp(x) if fields.get("density") else x
    return build_model(x, ModelSpec(**fields), priors=declared, mask=mask)


def problem_of(model):
    return LinearMatch.of(model).problem


def prior_points(model, count, seed):
    """Points that PyMC draws from the model's joint distribution, each with its data planes.

    Potentials, which must not be positive, act by rejection.
    """
    problem, rng, found = problem_of(model), np.random.default_rng(seed), []
    values = [
        transform.forward(rv, *rv.owner.inputs)
        if (transform := model.rvs_to_transforms[rv])
        else rv
        for rv in model.free_RVs
    ]
    tilt = sum((potential.sum() for potential in model.potentials), pt.constant(0.0))
    draw = pm.compile([], [*values, model["observed"], tilt], random_seed=seed, mode="FAST_COMPILE")
    while len(found) < count:
        *drawn, data, log_chance = draw()
        if log_chance > -rng.exponential():
            planes = problem.data.planes.copy()
            planes[..., problem.data.seen] = problem.noise.as_planes(data).reshape(
                *planes.shape[:2], -1
            )
            found.append(
                ({v.name: d for v, d in zip(model.value_vars, drawn, strict=True)}, planes)
            )
    return found


@cache
def case(variant):
    """A model, its compiled logp, and two unrelated points."""
    model = tiny_model(variant)
    (first, _), (second, _) = prior_points(model, 2, seed=1)
    for point in (first, second):  # as the kernels will read them
        for name in {"sources", "weight", "background_knots"}.intersection(point):
            point[name] = point[name].astype("f4").astype("f8")
    return model, model.compile_logp(mode="FAST_COMPILE"), first, second
