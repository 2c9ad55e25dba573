"""The paper's model in plain PyMC. Numbers are those of its equations and sections.

F. Su and A. Mohammad-Djafari (2007), Bayesian Separation of Document Images with Hidden Markov
Model, arXiv:0705.2461. These are the defaults, `ModelSpec()`. docs/model.md says where and why
they depart from the paper; `build_model(x, ModelSpec.paper())` has its own beta and variances.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from unbleed.models.linear.build import with_fast_steps
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.linear.starts import initialise
from unbleed.models.potts import Potts


def paper_model(x: Any) -> pm.Model:
    """Two sources of two classes each, mixed linearly into `x` (mixture, y, x[, channel]).

    Returns
    -------
    pm.Model
        With the variables and the logp of `build_model(x)`, so `unbleed.sample` fits it as fast.
    """
    problem, start = initialise(Mixtures.of(x), ModelSpec())  # priors on the scale of the data
    prior = {name: vars(each.prior) for name, each in problem.parameters.items()}
    free = np.isnan(problem.anchored_mixing)  # one weight of each source is 1, to fix its scale
    j, data = np.arange(2)[:, None, None], problem.data

    with pm.Model(coords={**problem.coords, "mixing_entry": range(free.sum())}) as model:
        # Section 3.1: the priors. Section 2.3 b: each channel has its own parameters.
        a = pm.Uniform("mixing_free", **prior["mixing"], dims="mixing_entry")
        A = pt.ones(free.shape)[free.nonzero()].set(a)
        A = pm.Deterministic("mixing", A, dims=("channel", "mixture", "source"))
        R = pm.InverseGamma("noise_var", **prior["noise"], dims=("mixture", "channel"))
        mu = pm.Normal("class_mean", **prior["class_mean"], dims=("source", "class_id", "channel"))
        v = pm.InverseGamma("class_var", **prior["class_var"], dims=("source", "channel"))

        # (5): p(z_j) ∝ exp(β × the number of edges with equal labels). Channels share z_j.
        z = Potts("labels", 1.5, classes=(2, 2), lattice=data.shape, dims=("source", "y", "x"))

        # (3): s_j(r) | z_j(r) = k ~ N(μ_jk, σ²_jk), with one σ² for both classes k
        mean, sd = mu[j, z].transpose(0, 3, 1, 2), pt.sqrt(v)[..., None, None]
        s = pm.Normal("sources", mean, sd, dims=("source", "channel", "y", "x"))

        # (1) and (2): x(r) ~ N(A s(r), R)
        mean = (A.transpose(1, 2, 0)[..., None, None] * s).sum(axis=1)  # over the sources
        sd = pt.sqrt(R)[..., None, None]
        pm.Normal("observed", mean, sd, observed=data.planes, dims=("mixture", "channel", "y", "x"))

    # Its logp is (6). Edit a copy as you like: only what is left as it was gets our fast steps.
    return with_fast_steps(model, problem, start)
