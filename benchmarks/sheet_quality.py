"""Score `unbleed.restore` beside simpler methods, or with each part of its model left out.

python benchmarks/sheet_quality.py [--peers | --ablate] [--keep DIR] FOLDER...

Each FOLDER holds front.* and back.* and, where they are known, front_clean.*, front_ink.* and
front_faint.* (black is ink), and the same for the back. Damage and glow are the worse side's,
and the other figures the mean of the two.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import fields
from itertools import chain
from pathlib import Path
from unittest.mock import patch

import cv2
import doxapy
import numpy as np
import pandas as pd
from sheet_scores import Judge, darkness_and_ink
from sklearn.decomposition import FastICA

from unbleed import read_scan, restore
from unbleed.models.sheet import SheetSpec
from unbleed.models.sheet.tuning import TUNING
from unbleed.scans import Scan
from unbleed.scans.alignment import align
from unbleed.scans.grids import Box, blur
from unbleed.scans.paper import BLACK, absorbance, ink_threshold, without_marks

BINARISERS = ("OTSU", "SAUVOLA", "GATOS", "SU", "ISAUVOLA")
WORST = ("damage", "glow")
# Each part of the fit, and the values of `Tuning` that leave it out.
PARTS = {
    "outline": {"no_edge": 99},
    "bounds": {"over_gain": 99, "over_paper": (99, 99), "room": (999, 999)},
    "floor of the background": {"paper_reach": 400},
    "pictures": {"picture_outline": (9, 10)},
    "balance": {"balance": (9, 10)},
    "spots": {"softest_rim": (-2, -1)},
    "likeness": {"likeness": (9, 10)},
    "rules": {"rule_length": 400},
    "gain": {"gain_information": 1e-9},
    "limit to the gain": {"darkest_bleed": 99, "most_added": (98, 99)},
    "tint": {"tint": TUNING.widest_stroke, "stain_sd": 1e-6},
    "only ink bleeds": {"bleeding": (-2, -1)},
    "pale marks nearby": {"pale_share": (8, 9)},
    "pale writing": {"of_detail": 0},
    "caution": {"caution": 0},
    "panels": {"panel_width": 60},
    "echo": {"echo_gain": 0},
    "lone specks": {"speck": (-2, -1)},
    "least cause": {"least_cause": (0.01, 0)},
    "limit to the scatter": {"ink_over_scatter": 1e-6},
}
type Sides = list[tuple[np.ndarray | None, ...]]


def sheet_model(scans: list[Scan], keep: Path | None = None, **settings: object) -> Sides:
    result = restore(*scans, spec=SheetSpec(**settings))
    if keep:
        result.write(keep, force=True, layers=True, report=False)
    return [(side.pixels, side.ink, side.pixels_sd) for side in (result.front, result.back)]


def ablations(scans: list[Scan]) -> Iterator[tuple[str, Sides]]:
    yield "no Potts prior", sheet_model(scans, beta=0)
    for name in (field.name for field in fields(SheetSpec) if field.default is True):
        yield f"no {name}", sheet_model(scans, **{name: False})
    for name, values in PARTS.items():
        with patch.multiple(TUNING, **values):
            sides = sheet_model(scans)
        yield f"no {name}", sides


def peers(scans: list[Scan], judges: list[Judge]) -> Iterator[tuple[str, Sides]]:
    # The two-sided peers are given our alignment; without one they gain nothing.
    warp = align(*scans).warp
    if warp:
        front, back = (scan.pixels for scan in scans)
        views = (front, back, warp), (back, front, warp.inverse(back.shape))
        for method in (subtraction, fast_ica):
            pages = [method(*view) for view in views]
            yield (
                method.__name__,
                [(page, darkness_and_ink(255 * page.mean(2))[1]) for page in pages],
            )
    if all(judge.ink is not None for judge in judges):
        for name in BINARISERS:
            yield f"doxapy {name}", [(None, binarise(scan.pixels, name)) for scan in scans]


def density(pixels: np.ndarray) -> np.ndarray:
    absorbed = absorbance(pixels)
    return absorbed - without_marks(absorbed, 31)


def subtraction(side: np.ndarray, other: np.ndarray, warp) -> np.ndarray:
    """Take out the other side's blurred ink density, at one strength for the page."""
    own, behind = map(density, (side, other))
    behind = warp.pull(behind, Box(0, 0, *own.shape))
    behind *= (behind > 0.5 * ink_threshold(behind)) & (behind > 0.8 * own)
    ghost = blur(behind, 1.5)
    backed = (ghost > 0.5 * ink_threshold(ghost)) & (own < np.maximum(ghost, ink_threshold(own)))
    strength = np.median(own[backed] / ghost[backed])
    return (side + BLACK) * np.exp(np.float32(strength) * ghost)[..., None] - BLACK


def fast_ica(side: np.ndarray, other: np.ndarray, warp) -> np.ndarray:
    """In each channel, keep the component that is most like this side."""
    usual = np.median(other[::8, ::8], (0, 1))
    behind = warp.pull(other - usual, Box(0, 0, *side.shape[:2]))
    page = np.empty_like(side)
    for channel in range(side.shape[2]):
        mixed = np.column_stack([x[..., channel].ravel() for x in (side, behind)])
        ica = FastICA(2, random_state=0).fit(mixed[:: max(len(mixed) // 300_000, 1)])
        keep = np.abs(ica.mixing_[0]).argmax()
        own = mixed @ (ica.components_[keep] * ica.mixing_[0, keep])
        own += np.quantile(mixed[::7, 0], 0.8) - np.quantile(own[::7], 0.8)
        page[..., channel] = own.reshape(side.shape[:2])
    return page


def binarise(pixels: np.ndarray, name: str) -> np.ndarray:
    grey = cv2.convertScaleAbs(pixels.mean(2), alpha=255)
    method = doxapy.Binarization(getattr(doxapy.Binarization.Algorithms, name))
    method.initialize(grey)
    mask = np.empty_like(grey)
    method.to_binary(mask, {})
    return mask == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--ablate", action="store_true", help="leave out each part in turn")
    parser.add_argument("--peers", action="store_true", help="also simpler methods")
    parser.add_argument("--keep", type=Path, help="write each leaf's results under this folder")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for folder in options.folders:
        scans = [read_scan(next(folder.glob(f"{side}.*"))) for side in ("front", "back")]
        judges = [Judge(folder, "front", "back"), Judge(folder, "back", "front")]
        ours = "sheet model", sheet_model(scans, options.keep and options.keep / folder.name)
        others = (
            ablations(scans) if options.ablate else peers(scans, judges) if options.peers else ()
        )
        for method, sides in chain([ours], others):
            for judge, side in zip(judges, sides, strict=True):
                rows += [(folder.name, method, *figure) for figure in judge(*side).items()]
    scores = pd.DataFrame(rows, columns=["sheet", "method", "figure", "value"])
    for figure, part in scores.groupby("figure", sort=False):
        table = part.pivot_table(
            "value", "method", "sheet", "max" if figure in WORST else "mean", sort=False
        )
        table = table.assign(mean=table.mean(axis=1), median=table.median(axis=1))
        print(f"\n{figure}\n{table.to_string(float_format='{:.3f}'.format)}")


if __name__ == "__main__":
    main()
