"""How often 90% intervals hold the beta, and the field's coefficients, that labels were drawn at.

`python benchmarks/beta_coverage.py beta` or `... field`. The labels are taken as known, as they
nearly are on clean data, so this tests the normaliser and the exchange step.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from unbleed.custom_steps import PottsExchange
from unbleed.errors import muted
from unbleed.models import Potts, draw_potts
from unbleed.models.neighbourhood import Lattice
from unbleed.models.normaliser import potts_normaliser
from unbleed.models.swendsen_wang import cluster_sweeps

SIDE, FIELDS, SETTLING = 64, 400, 5000
PLACES = {"below": 0.85, "at": 1.0, "above": 1.15}  # times the critical beta
# Exact with four neighbours. With eight, about where the equal edges of a large lattice vary most.
CRITICAL = {(k, 4): np.log1p(np.sqrt(k)) for k in (2, 4, 6, 8, 12)} | {
    (k, 8): beta for k, beta in ((2, 0.380), (4, 0.489), (6, 0.563), (8, 0.618), (12, 0.700))
}
FIELD_SIDE, FIELD_FITS, TUNE, DRAWS = 32, 200, 40, 160
FIELD_CASES = ((2, 4, 0.4), (2, 4, 0.88), (2, 4, 1.0), (3, 8, 0.35), (6, 4, 1.0))


def beta_coverage(case: tuple[int, int, str]) -> float:
    """On fields from one long run of plain Swendsen-Wang sweeps, which owe nothing to Z."""
    classes, neighbours, place = case
    beta = CRITICAL[classes, neighbours] * PLACES[place]
    apart = classes * (50 if place == "at" else 10)
    rng, labels = np.random.default_rng([classes, neighbours]), np.zeros((SIDE, SIDE), np.int8)
    sites = Lattice(labels.shape, neighbours)
    equal = cluster_sweeps(rng, labels, beta, classes, sites, SETTLING + apart * FIELDS)
    log_z = potts_normaliser(sites, classes)
    grid = beta * (1 + np.linspace(-0.3, 0.3, 6000))
    logp = equal[SETTLING::apart, None] * grid - [log_z(each) for each in grid]
    density = np.exp(logp - logp.max(1, keepdims=True))
    return 100 * np.mean(np.abs(density[:, grid < beta].sum(1) / density.sum(1) - 0.5) < 0.45)


def field_coverage(case: tuple[int, int, float]) -> dict[str, float]:
    """The last class has the log odds intercept + slope * covariate, which varies smoothly."""
    classes, neighbours, beta = case
    rng, shape = np.random.default_rng(classes), (FIELD_SIDE, FIELD_SIDE)
    covariate = np.sin(np.indices(shape) / 2.5).sum(0)[..., None]
    last, truth = np.arange(classes) == classes - 1, {"beta": beta, "intercept": -0.1, "slope": 0.4}
    with pm.Model() as model:
        given = pm.Data("given", np.zeros((1, *shape), int))
        odds = (pm.Normal("intercept") + pm.Normal("slope") * pt.constant(covariate)) * last
        settings = {"classes": (classes,), "lattice": shape, "neighbours": neighbours}
        coupling = pm.Uniform("beta", 0, 3, default_transform=None)
        Potts("labels", coupling, **settings, field=odds, observed=given)
    held, slow = [], []
    for _ in range(FIELD_FITS):
        field = (truth["intercept"] + truth["slope"] * covariate) * last
        labels = draw_potts(rng, shape, beta, classes, neighbours, field=field)
        pm.set_data({"given": labels[None]}, model=model)
        step, point, draws = PottsExchange(model=model), model.initial_point(), []
        point["beta"] = np.array(2 / neighbours)
        step.setup_chain(rng, TUNE, DRAWS)
        with muted():
            for _ in range(TUNE + DRAWS):
                point = step.step(point)[0]
                draws.append([point[name] for name in truth])
        low, high = np.quantile(draws[TUNE:], (0.05, 0.95), axis=0, method="weibull")
        held.append((low < [*truth.values()]) & ([*truth.values()] < high))
        slow.append(step.sweeps)
    return dict(zip(truth, 100 * np.mean(held, 0), strict=True)) | {"sweeps": np.median(slow)}


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        if sys.argv[1] == "beta":
            cases = [(*lattice, place) for lattice in CRITICAL for place in PLACES]
            index = pd.MultiIndex.from_tuples(cases, names=["classes", "neighbours", "beta"])
            table = pd.Series(list(pool.map(beta_coverage, cases)), index).unstack([1, 2])
        else:
            index = pd.MultiIndex.from_tuples(FIELD_CASES, names=["classes", "neighbours", "beta"])
            table = pd.DataFrame(pool.map(field_coverage, FIELD_CASES), index)
    print(table.round().to_string())
