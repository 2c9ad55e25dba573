"""Potts fields in plain PyMC: speed beside the built-in model, cluster moves, a large volume, and
the calibration of `predict`.

Usage: potts_fields.py [classes] [clusters] [volume] [predict]; all by default.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import unbleed
from unbleed import ModelSpec
from unbleed.custom_steps import PottsGibbs
from unbleed.models import Potts, draw_potts, neighbour_graph, simulate

ONE_CORE: dict[str, Any] = {"processes": 1, "threads": 1, "progress": False}


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def gaussian_classes(
    image: np.ndarray, means: np.ndarray, tied: bool, beta: Any = None
) -> pm.Model:
    with pm.Model() as model:
        beta = pm.Uniform("beta", 0, 2) if beta is None else beta
        z = Potts("z", beta, classes=(means.size,), lattice=image.shape)[0]
        sd = pm.HalfNormal("sd", 0.2) if tied else pm.HalfNormal("sd", 0.2, shape=means.size)[z]
        pm.Normal("image", pm.Normal("mean", means, 0.2)[z], sd, observed=image)
    return model


def classes() -> None:
    """Five Gaussian classes at 200 x 200, with beta, means and sds unknown, at the default draws.

    Whole fits are timed, but the first of each kind compiles and estimates Z, and is left out.
    """
    means, rows = np.linspace(0.1, 0.9, 5), []
    for seed in (0, 0, 1, 2):
        rng = np.random.default_rng(seed)
        image = rng.normal(means[draw_potts(rng, (200, 200), 1.0, 5)], 0.08)
        for variance in ("free", "tied"):
            spec = ModelSpec(
                sources=1, classes=5, beta="infer", noise_sd=0.01, class_variance=variance
            )
            model = gaussian_classes(image, means, variance == "tied")
            ways = {
                "plain PyMC": partial(unbleed.sample, model, **ONE_CORE),
                "built in": partial(unbleed.separate, image[None], spec, **ONE_CORE),
            }
            for name, work in ways.items():
                fit, seconds = timed(work)
                ess = fit.verdict.table.query("kind == 'parameter'").ess_bulk.min()
                rows.append((variance, name, fit.settings["draws"], seconds, ess / seconds))
    found = pd.DataFrame(rows[4:], columns=["sds", "model", "draws", "CPU s", "least ESS a second"])
    print(found.groupby(["sds", "model"]).median().round(1).to_string())


def clusters() -> None:
    """Sixteen islands of 4 x 4 pixels in a mask, tightly coupled, with weak data.

    The ESS is the least of the islands' inked areas, for the labels' step alone.
    """
    rng, mask = np.random.default_rng(0), np.tile(np.pad(np.ones((4, 4), bool), (0, 1)), (4, 4))
    island = np.kron(np.arange(16).reshape(4, 4), np.ones((5, 5), int))[mask]
    with pm.Model() as model:
        z = Potts("z", 1.6, classes=(2,), graph=neighbour_graph(mask))
        pm.Normal("data", z[0], 4, observed=rng.normal(rng.integers(2, size=16)[island], 4))

    def areas(step: PottsGibbs, draws: int) -> np.ndarray:
        point, found = model.initial_point(), []
        for _ in range(draws):
            point = step.step(point)[0]
            found.append(np.bincount(island, point["z"][0]))
        return np.transpose(found)

    for moves in (False, True):
        step = PottsGibbs(model=model, clusters=moves, rng=0)
        areas(step, 1000)
        found, seconds = timed(partial(areas, step, 50_000))
        ess = min(az.ess(each[None], method="mean") for each in found)
        print(f"clusters={moves}: ESS {ess:.0f} in {seconds:.1f} s, {ess / seconds:.0f} a second")


def volume() -> None:
    """Three classes in 100 x 100 x 100 voxels with beta learnt, by a default fit in one process."""
    rng, means, started = np.random.default_rng(0), np.array([0.2, 0.5, 0.8]), time.perf_counter()
    truth = draw_potts(rng, (100, 100, 100), 0.5, 3, sweeps=30)
    fit = unbleed.sample(
        gaussian_classes(rng.normal(means[truth], 0.08), means, False), processes=1
    )
    print(fit.verdict, fit.summary().loc["beta", ["mean", "sd"]].to_dict())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    right, seconds = float((fit.labels[0] == truth).mean()), time.perf_counter() - started
    print(f"{right:.1%} of labels right, in {seconds:.0f} s and {peak:.2f} GiB")


def predict() -> None:
    """Twenty noisy pages of 120 x 160 from the model, each predicted from a fit of a crop of
    40 x 40 that is then left out of the count. Then the same pages at other exposures."""
    spec, said, relit, inked = ModelSpec(beta=0.7), [], [], []
    outside = np.pad(np.zeros((40, 40), bool), ((0, 80), (0, 120)), constant_values=True)
    for seed in range(100, 120):
        truth = simulate(spec, shape=outside.shape, channels=1, snr=4, labels="potts", seed=seed)
        fit = unbleed.separate(truth.x[:, :40, :40], spec, progress=False)
        said.append(fit.predict(truth.x).label_probability.values[:, 1, outside])
        gain, offset = np.random.default_rng(seed).uniform((0.4, -0.1), (1.4, 0.3), (2, 2)).T
        other = (offset + gain * truth.x.T).T
        relit.append(fit.predict(other).label_probability.values[:, 1, outside])
        inked.append(truth.labels[:, outside])
    for each in (said, relit):
        found = pd.DataFrame({"said": np.ravel(each), "true": np.ravel(inked)})
        bins = pd.cut(found.said, [-1, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1])
        print(found.groupby(bins).mean().assign(pixels=bins.value_counts()).round(4).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (classes, clusters, volume, predict):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
