"""`separate` on a registered leaf and on multispectral bands, beside FastICA and Otsu.

Usage: real_separation.py DATA, a folder with registered/fraktur and multispectral.
"""

import sys
import time
import warnings
from pathlib import Path

import cv2
import numpy as np

import unbleed
from unbleed import ModelSpec
from unbleed.analysis import posterior_check
from unbleed.analysis.baselines import fast_ica
from unbleed.analysis.metrics import f_measure


def ink(path: Path) -> np.ndarray:
    return unbleed.read_scan(path).pixels[..., 0] < 0.5


def best_threshold(components: np.ndarray, truth: np.ndarray) -> float:
    """Otsu on the component, channel and sign that suit the truth best."""
    scores = []
    for image in np.moveaxis(components, 3, 1).reshape(-1, *truth.shape):
        levels = np.uint8(255 * (image - image.min()) / np.ptp(image))
        light = cv2.threshold(levels, 0, 1, cv2.THRESH_OTSU)[1] > 0
        scores += [f_measure(light, truth), f_measure(~light, truth)]
    return max(scores)


def score(paths: list[Path], masks: list[np.ndarray], specs: list[tuple[ModelSpec, str]]) -> None:
    for spec, engine in specs:
        started = time.perf_counter()
        fit = unbleed.separate(paths, spec, engine=engine)
        seconds = time.perf_counter() - started
        found = [round(max(f_measure(z, mask) for z in fit.labels), 1) for mask in masks]
        print(f"{spec}, {engine}: F {found}, {seconds:.0f} s")
        print(f"  {fit.verdict}\n  {posterior_check(fit)}")
    components = fast_ica(fit.mixtures, spec.sources)
    print("FastICA, then Otsu: F", [round(best_threshold(components, mask), 1) for mask in masks])


def main(data: Path) -> None:
    leaf, bands = data / "registered" / "fraktur", data / "multispectral"
    specs = [(ModelSpec(), "gibbs"), (ModelSpec(), "mean-field"), (ModelSpec.paper(), "mean-field")]
    score(sorted(leaf.glob("mixture_*")), [ink(p) for p in sorted(leaf.glob("ink_*"))], specs)
    three = ModelSpec(sources=3)
    specs = [(three, "gibbs"), (three, "mean-field"), (three.replace(noise="full"), "mean-field")]
    score(sorted(bands.glob("F*")), [ink(next(bands.glob("*GT*")))], specs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", unbleed.UnbleedWarning)
    main(Path(sys.argv[1]))
