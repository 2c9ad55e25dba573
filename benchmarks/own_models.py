"""The Potts step for any model, and users' priors, each beside the built-in model in one run.

Usage: own_models.py [sweep] [priors]; both by default.
"""

import sys
import time
import timeit
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import unbleed
from unbleed.custom_steps import PottsGibbs, gibbs_steps
from unbleed.models import Potts, build_model, simulate

SEEDS = range(3)


def sweep() -> None:
    """Two binary fields at 300 x 240, with new parameters each time, as NUTS would leave them."""
    for channels in (1, 3):
        x = simulate(channels=channels).x
        with pm.Model() as model:
            labels = Potts("labels", 1.5, classes=(2, 2), lattice=x.shape[1:3])
            level = pm.Normal("level", [[0.85], [0.25]], 0.1, shape=(2, 2, channels))
            front, back = level[0][labels[0]], level[1][labels[1]]
            mean = pm.math.stack([front + 0.3 * back, back + 0.3 * front])
            pm.StudentT("x", nu=4, mu=mean, sigma=pm.HalfNormal("sigma", 0.05), observed=x)
        built = build_model(x)
        steps = {
            "PottsGibbs": (PottsGibbs(model=model), model),
            "built-in": (gibbs_steps(built)[0], built),
        }
        for name, (step, own) in steps.items():
            point, rng = step.step(own.initial_point())[0], np.random.default_rng(0)

            def once(step: Any = step, point: Any = point, rng: Any = rng) -> None:
                step.step(point | {"sigma_log__": np.array(rng.normal(-3, 0.01))})

            median = np.median(timeit.repeat(once, number=1, repeat=60))
            print(f"two mixtures of {channels} channels, {name}: {1e3 * median:.1f} ms a sweep")


def centred_noise(name: str, dims: Any) -> Any:
    return pm.LogNormal(name, pm.Normal("mu", -7, 2), pm.HalfNormal("tau", 1), dims=dims)


def non_centred_noise(name: str, dims: Any) -> Any:
    logs = pm.Normal("mu", -7, 2) + pm.HalfNormal("tau", 1) * pm.Normal("z", dims=dims)
    return pm.Deterministic(name, pm.math.exp(logs), dims=dims)


def shared_noise_scale(name: str, dims: Any) -> Any:
    return pm.InverseGamma(name, 3, pm.Gamma("scale", 2, 1000), dims=dims)


def centred_mixing(name: str, dims: Any) -> Any:
    return pm.Normal(name, pm.Normal("typical", 0.3, 0.3), pm.HalfNormal("spread", 0.2), dims=dims)


def non_centred_mixing(name: str, dims: Any) -> Any:
    deviations = pm.HalfNormal("spread", 0.2) * pm.Normal("w", dims=dims)
    return pm.Deterministic(name, pm.Normal("typical", 0.3, 0.3) + deviations, dims=dims)


PRIORS: dict[str, dict[str, Callable[..., Any]]] = {
    "built-in": {},
    "log-normal noise, centred": {"noise_var": centred_noise},
    "log-normal noise, non-centred": {"noise_var": non_centred_noise},
    "inverse gamma noise, shared scale": {"noise_var": shared_noise_scale},
    "normal mixing, centred": {"mixing_free": centred_mixing},
    "normal mixing, non-centred": {"mixing_free": non_centred_mixing},
    "noise and mixing, centred": {"noise_var": centred_noise, "mixing_free": centred_mixing},
}


def priors() -> None:
    """The paper's experiment in four chains of 400 draws. ESS is the least of bulk and tail."""
    rows = []
    for name, declared in PRIORS.items():
        for seed in SEEDS:
            started = time.perf_counter()
            model = build_model(simulate(seed=10 + seed).x, priors=declared)
            fit = unbleed.sample(model, draws=400, seed=seed, progress=False)
            table = fit.verdict.table.query("kind == 'parameter'")
            figures = table[["ess_bulk", "ess_tail"]].min(axis=None), table.r_hat.max()
            rows.append((name, *figures, time.perf_counter() - started))
    found = pd.DataFrame(rows, columns=["prior", "ESS", "R-hat", "seconds"])
    worst = {"ESS": "min", "R-hat": "max", "seconds": "median"}
    print(found.groupby("prior", sort=False).agg(worst).round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (sweep, priors):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
