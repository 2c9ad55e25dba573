"""Do default fits find the right mode? `python benchmarks/modes.py [FIRST SEED] [COUNT]`.

Random segmentations of 3 to 6 classes with uneven means and shares, Gaussian and Poisson in turn.
Each default fit stands beside one whose chains start at the truth.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment

import unbleed

SHAPE = (40, 50)


def segmentation(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Labels, class means and an image. Neighbouring means are 2 to 10 noise sds apart."""
    rng = np.random.default_rng(seed)
    classes = rng.integers(3, 7)
    shares = 0.03 + (1 - 0.03 * classes) * rng.dirichlet(np.ones(classes))
    smooth = gaussian_filter(rng.normal(size=SHAPE), rng.uniform(2.5, 5))
    labels = rng.permutation(classes)[
        np.digitize(smooth, np.quantile(smooth, shares.cumsum()[:-1]))
    ]
    steps = np.cumsum(2 * 5 ** rng.random(classes))
    if seed % 2:
        means = (steps / 2) ** 2  # the root of a count has the sd 1 / 2
        return labels, means, rng.poisson(means[labels])
    means = steps / (steps[-1] + 3)
    return labels, means, rng.normal(means[labels], 1 / (steps[-1] + 3))


def model_of(image: np.ndarray, classes: int, seed: int) -> pm.Model:
    """Priors that say the order but not the spacing, or nothing; beta fixed, or inferred."""
    ordered, learnt = seed % 4 < 2, seed % 3 == 0
    with pm.Model() as model:
        beta = pm.Uniform("beta", 0, 3) if learnt else 0.8
        labels = unbleed.models.Potts("labels", beta, classes=(classes,), lattice=SHAPE)[0]
        if seed % 2:
            centre = np.linspace(1, 5, classes) if ordered else np.full(classes, 3.0)
            pm.Poisson("image", pm.LogNormal("mean", centre, 1.5)[labels], observed=image)
        else:
            centre = np.linspace(0.2, 0.8, classes) if ordered else np.full(classes, 0.5)
            mean = pm.Normal("mean", centre, 0.2)
            pm.Normal("image", mean[labels], pm.HalfNormal("sd", 0.3), observed=image)
    return model


def right(fit: Any, labels: np.ndarray) -> float:
    """Per cent, in the best numbering."""
    counts = pd.crosstab(fit.labels.values.ravel(), labels.ravel()).values
    return 100 * counts[linear_sum_assignment(counts, maximize=True)].sum() / labels.size


def measure(seed: int) -> dict[str, Any]:
    labels, means, image = segmentation(seed)
    model, started = model_of(image, len(means), seed), time.perf_counter()
    fit = unbleed.sample(model, progress=False)
    row = {"seed": seed, "classes": len(means), "seconds": time.perf_counter() - started}
    truth = {"mean": means, "labels": labels[None]}
    peer = unbleed.sample(model, initvals=truth, chains=2, draws=200, progress=False)
    row |= {"default": right(fit, labels), "from the truth": right(peer, labels)}
    row |= {"as numbered": 100 * np.mean(fit.labels.values == labels), "clean": not fit.warnings}
    if not seed % 2:
        spec = unbleed.ModelSpec(sources=1, classes=len(means), beta=0.8)
        row["built in"] = right(unbleed.separate(image[None], spec, progress=False), labels)
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", unbleed.UnbleedWarning)
    first, count = (*map(int, sys.argv[1:]), *(1000, 50)[len(sys.argv) - 1 :])
    table = pd.DataFrame([measure(seed) for seed in range(first, first + count)])
    print(table.round(1).to_string(index=False))
    close = table[["default", "built in"]].ge(table["from the truth"] - 2, axis=0)
    print(f"Within two points: {close.default.sum()} of {count}")
    print(f"Of the rest, with a clean verdict: {table.clean[~close.default].sum()}")
    print(f"Built in: {close['built in'].sum()} of {table['built in'].count()}")
