"""Simulation-based calibration of `separate`, its starting points and tuning included.

Usage: calibration.py PLOT.png [REPLICATES]
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import unbleed
from unbleed.models import build_model, simulate

SHAPE, KEPT, THINNING, BINS = (24, 24), 99, 4, 10
# Stated in full, as priors that are scaled to the data can't be simulated from. Mixing weights
# near 0.3 keep the sources from swapping.
SPEC = unbleed.ModelSpec(
    beta=0.6,
    mixing_prior="gaussian",
    anchors=(0, 1),
    priors=unbleed.Priors(
        class_mean_centre=0.5,
        class_mean_sd=0.4,
        class_var_scale=0.01,
        noise_scale=0.01,
        mixing_mean=0.3,
        mixing_sd=0.08,
    ),
)


def quantities(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Functions that don't depend on the order of the classes, which the prior leaves open."""
    light = values["class_mean"][..., 0, :, 0]
    return {
        "mixing[0, 0, 1]": values["mixing"][..., 0, 0, 1],
        "mixing[2, 1, 0]": values["mixing"][..., 2, 1, 0],
        "noise_var[0, 0]": values["noise_var"][..., 0, 0],
        "class_var[1, 1]": values["class_var"][..., 1, 1],
        "higher class mean": light.max(-1),
        "lower class mean": light.min(-1),
        "larger class share": values["class_share"][..., 0, :].max(-1),
        "a source pixel": values["probe"],
    }


def ranks(replicates: int) -> pd.DataFrame:
    model, rng, rows = build_model(simulate(shape=SHAPE).x, SPEC), np.random.default_rng(0), []
    names = ["mixing", "noise_var", "class_mean", "class_var", "labels", "sources", "observed"]
    draws = pm.draw([model[name] for name in names], replicates, random_seed=0, mode="FAST_COMPILE")
    for seed in range(replicates):
        truth = {name: each[seed] for name, each in zip(names, draws, strict=True)}
        x = np.moveaxis(truth["observed"], 1, 3)
        trace = unbleed.separate(x, SPEC, chains=1, draws=KEPT * THINNING, seed=seed).trace
        kept = {
            str(name): values.values[0, ::THINNING]
            for group in ("posterior", "field_draws")
            for name, values in trace[group].dataset.items()
        }
        kept["probe"] = kept["probe_source"][:, 0, 0]
        truth["probe"] = truth["sources"][0].mean(0).flat[int(trace.field_draws.probe[0])]
        truth["class_share"] = np.mean(truth["labels"][:, None] == [[[0]], [[1]]], (2, 3))
        found, true = quantities(kept), quantities(truth)
        # Ties, which a share can have, are broken at random.
        rows.append(
            {
                k: rng.integers((v < true[k]).sum(), (v <= true[k]).sum() + 1)
                for k, v in found.items()
            }
        )
    return pd.DataFrame(rows)


def main(plot: Path, replicates: int = 400) -> None:
    found = ranks(replicates)
    counts = found.apply(lambda column: np.bincount(column * BINS // (KEPT + 1), minlength=BINS))
    covered = ((found >= 5) & (found < 95)).mean()
    print(
        pd.DataFrame({"90% covers": covered, "uniform p": stats.chisquare(counts).pvalue}).round(3)
    )
    print(f"Monte Carlo error of a coverage: {np.sqrt(0.09 / replicates):.3f}")
    figure, axes = plt.subplots(
        2, 4, figsize=(10, 4), sharex=True, sharey=True, layout="constrained"
    )
    for ax, name in zip(axes.flat, counts, strict=True):
        ax.axhspan(*stats.binom.interval(0.99, replicates, 1 / BINS), color="0.85")
        ax.stairs(counts[name], np.linspace(0, KEPT + 1, BINS + 1), linewidth=2)
        ax.set_title(name, fontsize="medium")
    figure.supxlabel("rank of the truth among 99 draws; grey is the 99% range of one bin")
    figure.savefig(plot, dpi=80)


if __name__ == "__main__":
    warnings.simplefilter("ignore", unbleed.UnbleedWarning)
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
