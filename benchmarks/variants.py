"""What each variant gains on data made for it, and whether comparison picks it out."""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import unbleed
from unbleed import ModelSpec
from unbleed.analysis.metrics import psnr
from unbleed.models import simulate

SPECS = {
    "shared": ModelSpec(channel_mixing="shared"),
    "separate": ModelSpec(),
    "cross": ModelSpec(channel_mixing="cross"),
    "smooth": ModelSpec(source_prior="smooth"),
    "three classes": ModelSpec(classes=3),
}
GAINS = {"cross": {"snr": 25, "spread": 0.08}, "smooth": {"snr": 10, "spread": 0.08}}


def gains() -> None:
    for name, setting in GAINS.items():
        truth = simulate(SPECS[name], **setting)
        started = time.perf_counter()
        own = unbleed.separate(truth.x, SPECS[name])
        seconds, base = time.perf_counter() - started, unbleed.separate(truth.x)
        gain = psnr(own.sources, truth.sources) - psnr(base.sources, truth.sources)
        print(
            f"{name}, {setting}: {gain:.2f} dB over the base model, {seconds:.0f} s. {own.verdict}"
        )
    truth = simulate(snr=5, spread=0.12)
    for how in ("shared", "independent"):
        fit = unbleed.separate(truth.x, ModelSpec(channel_labels=how))
        print(f"{how} labels at 5 dB: {np.mean(fit.labels.values != truth.labels):.3%} wrong")
    for beta in (0.4, 0.8):
        truth = simulate(ModelSpec(beta=beta), shape=(200, 200), labels="potts")
        summary = unbleed.separate(truth.x, ModelSpec(beta="infer")).summary()
        print(f"beta {beta}:\n{summary.filter(like='beta', axis=0)[['mean', 'sd']].round(4)}")


def ranking() -> None:
    rows = {}
    for name, spec in SPECS.items():
        table, _ = unbleed.compare_specs(simulate(spec).x, SPECS, chains=2, draws=200)
        rows[name] = {k: f"{r.elpd_diff:.1f} ({r.dse:.1f})" for k, r in table.iterrows()}
        rows[name]["high k"] = table.high_pareto_k[name]
    print("elpd_diff (dse); rows are the truth, columns the fit")
    print(pd.DataFrame(rows).T[[*SPECS, "high k"]].to_string())


def cost() -> None:
    x = simulate().x
    fits = {k: unbleed.separate(x, spec) for k, spec in SPECS.items() if k != "smooth"}
    started = time.perf_counter()
    unbleed.compare(fits)
    seconds = time.perf_counter() - started
    tracemalloc.start()
    unbleed.compare(fits)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    print(f"diagnosing and comparing four fits: {seconds:.1f} s, {peak:.0f} MB allocated at most")


if __name__ == "__main__":
    warnings.simplefilter("ignore", unbleed.UnbleedWarning)
    gains()
    ranking()
    cost()
