"""The paper's experiment by both engines, beside FastICA and two references that know the truth."""

import time
from typing import Any

import numpy as np
import pandas as pd

import unbleed
from unbleed.analysis.baselines import fast_ica, match_to_truth
from unbleed.analysis.metrics import psnr
from unbleed.models import simulate
from unbleed.models.linear.forward import paint

SETTINGS = ((20, 0.04), (10, 0.08), (5, 0.12))
SEEDS = range(10)


def references(truth: Any) -> tuple[np.ndarray, np.ndarray]:
    """The true mixing inverted, and the posterior mean given all true parameters and labels."""
    values = truth.parameters
    mixing, x = values["mixing"], np.moveaxis(truth.x, 3, 0)
    mean = paint(values["class_mean"], truth.labels).swapaxes(0, 1)
    spread = mixing * values["class_var"].T[:, None]
    gain = spread.mT @ np.linalg.inv(
        spread @ mixing.mT + values["noise_var"].T[:, None] * np.eye(2)
    )
    oracle = mean + np.einsum("cjm,cmyx->cjyx", gain, x - np.einsum("cmj,cjyx->cmyx", mixing, mean))
    return np.einsum("cjm,cmyx->jyxc", np.linalg.inv(mixing), x), np.moveaxis(oracle, 0, 3)


def measure(snr: float, spread: float, seed: int) -> dict[str, float]:
    truth, row = simulate(snr=snr, spread=spread, seed=seed), {}
    for engine in ("mean-field", "gibbs"):
        started = time.perf_counter()
        fit = unbleed.separate(truth.x, engine=engine, seed=seed, progress=False)
        row[f"{engine} seconds"] = time.perf_counter() - started
        row[f"{engine} PSNR"] = psnr(fit.sources, truth.sources)
        row[f"{engine} labels wrong %"] = 100 * np.mean(fit.labels.values != truth.labels)
    rivals = (match_to_truth(fast_ica(truth.x), truth.sources), *references(truth))
    for name, rival in zip(("FastICA", "true inverse", "oracle"), rivals, strict=True):
        row[f"dB over {name}"] = row["gibbs PSNR"] - psnr(rival, truth.sources)
    table = fit.verdict.table.query("kind == 'parameter'")
    return row | {"R-hat": table.r_hat.max(), "bulk ESS": table.ess_bulk.min()}


def main() -> None:
    measure(20, 0.04, 0)  # compile
    for snr, spread in SETTINGS:
        rows = pd.DataFrame([measure(snr, spread, seed) for seed in SEEDS])
        print(f"\nSNR {snr} dB, spread {spread}, {len(SEEDS)} seeds")
        print(rows.agg(["mean", "median", "min", "max"]).T.round(4).to_string())


if __name__ == "__main__":
    main()
