"""`separate` on scans and on made-up leaves: the default and `real_paper`, beside FastICA.

Usage: real_separation.py DATA [whole | crop], where DATA has registered/ and multispectral/.
`whole` fits each by mean field. `crop` samples four specs on part of a leaf and compares them.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
from made_leaves import KINDS, made_leaf

import unbleed
from unbleed import ModelSpec
from unbleed.analysis import posterior_check
from unbleed.analysis.baselines import fast_ica
from unbleed.analysis.comparison import label_scores
from unbleed.analysis.metrics import f_measure
from unbleed.inference.linear.inputs import gather
from unbleed.scans import Scan

CROP = np.s_[:, 200:440, 700:1000]
SPECS = {"default": ModelSpec(), "real paper": ModelSpec.real_paper()}


def read(folder: Path, images: str, masks: str) -> tuple[np.ndarray, np.ndarray]:
    ink = [unbleed.read_scan(path).pixels[..., 0] < 0.5 for path in sorted(folder.glob(masks))]
    return np.moveaxis(gather(sorted(folder.glob(images))).planes, 1, 3), np.array(ink)


def cases(data: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for folder in sorted((data / "registered").iterdir()):
        yield folder.name, *read(folder, "mixture_*", "ink_*")
    yield "bands", *read(data / "multispectral", "F*", "*GT*")
    for seed, kind in enumerate(KINDS, 800):
        yield kind, *made_leaf(kind, seed)


def best_threshold(components: np.ndarray, truth: np.ndarray) -> float:
    """Otsu on the component, channel and sign that suit the truth best."""
    scores = []
    for image in np.moveaxis(components, 3, 1).reshape(-1, *truth.shape):
        levels = np.uint8(255 * (image - image.min()) / np.ptp(image))
        light = cv2.threshold(levels, 0, 1, cv2.THRESH_OTSU)[1] > 0
        scores += [f_measure(light, truth), f_measure(~light, truth)]
    return max(scores)


def whole(data: Path) -> None:
    rows = {}
    for name, x, masks in cases(data):
        for title, spec in SPECS.items():
            fit = unbleed.separate(x, spec, engine="mean-field")
            rows[name, title] = label_scores(fit, masks)
        scans = [Scan.from_array(np.uint8(255 * image + 0.5)) for image in x]
        rows[name, "files with no spec"] = label_scores(unbleed.separate(scans), masks)
        components = fast_ica(x, min(len(x), 3))
        found = np.mean([best_threshold(components, mask) for mask in masks])
        rows[name, "FastICA, then Otsu"] = {"f_measure": found}
    print(pd.DataFrame(rows).T.round(4).to_string())


def crop(data: Path) -> None:
    x, masks = (each[CROP] for each in read(data / "registered" / "fraktur", "mixture_*", "ink_*"))
    specs = SPECS | {
        "free variances": ModelSpec(class_variance="free"),
        "smooth": ModelSpec(source_prior="smooth"),
    }
    fits = {}
    for name, spec in specs.items():
        unbleed.separate(x[:, :60, :60], spec, chains=1, draws=4, tune=4)  # compiles
        started = time.perf_counter()
        fits[name] = fit = unbleed.separate(x, spec)
        print(f"{name}, {time.perf_counter() - started:.0f} s\n  {fit.verdict}")
        print(f"  {posterior_check(fit)}", flush=True)
    for by in ("blocks", "loo"):
        print(unbleed.compare(fits, truth=masks, by=by).round(4).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", unbleed.UnbleedWarning)
    for part in sys.argv[2:] or ("whole", "crop"):
        {"whole": whole, "crop": crop}[part](Path(sys.argv[1]))
