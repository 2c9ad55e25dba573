"""Models in plain PyMC, and their fits, that several test modules read."""

from functools import cache

import numpy as np
import pymc as pm

import unbleed
from unbleed.models import Potts, build_model, simulate

PAGE = simulate(unbleed.ModelSpec(sources=1), shape=(40, 50), channels=1, snr=6)
IMAGE = PAGE.x[0, ..., 0]
PAIR = simulate(shape=(40, 50), channels=1, snr=8, spread=0.08)


def one_page(image=IMAGE, infer_beta=False):
    """The linear model of one source, with that source integrated out."""
    with pm.Model(coords={"label": ["paper", "ink"]}) as model:
        beta = pm.Uniform("beta", 0, 2) if infer_beta else 1.5
        labels = Potts("labels", beta, classes=(2,), lattice=image.shape)
        level = pm.Normal("level", [0.8, 0.2], 0.2, dims="label")
        mean = pm.Deterministic("mean", level[labels[0]])
        pm.Normal("image", mean, pm.HalfNormal("sigma", 0.5), observed=image)
    return model


@cache
def own_fit():
    model = one_page()
    return model, unbleed.sample(model)


def hierarchical(name, dims):
    return pm.LogNormal(name, pm.Normal("mu", -6, 2), pm.HalfNormal("tau", 1), dims=dims)


@cache
def hierarchical_fit():
    model = build_model(PAIR.x, priors={"noise_var": hierarchical})
    return model, unbleed.sample(model)


def agree(first, second):
    """Whether two sets of draws (chain, draw) have one mean, within their Monte Carlo errors."""
    import arviz as az

    errors = [az.mcse(np.asarray(each)) for each in (first, second)]
    return abs(float(np.mean(first) - np.mean(second))) < 4 * np.hypot(*errors)
