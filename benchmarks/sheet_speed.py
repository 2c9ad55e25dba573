"""Time `unbleed restore` on an A4 pair, beside the release and a script that runs FastICA.

    python benchmarks/sheet_speed.py [--large] [--gibbs] [--text-size N] [--repeats N]

Each figure is a whole process, reading and writing included; kernels are compiled beforehand.
"""

import argparse
import json
import tempfile
from pathlib import Path

import cv2
import numpy as np
from processes import Cost, release, run

A4 = (3508, 2480)
GIBBS_RUNS = ("release", 500), ("restore", 500), ("restore", 1500)  # the default draws, and more
# Five iterations suit an aligned pair. On raw scans FastICA runs to its limit of 200, which would
# flatter us tenfold.
PEER = """
import sys, warnings, cv2, numpy as np
warnings.simplefilter("ignore")
from sklearn.decomposition import FastICA
front, back = cv2.imread(sys.argv[1]), cv2.imread(sys.argv[2])[:, ::-1]
pages = np.empty((2, *front.shape), np.uint8)
for channel in range(3):
    mixed = np.column_stack([side[..., channel].ravel() for side in (front, back)])
    parts = FastICA(2, max_iter=5, random_state=0).fit_transform(mixed.astype(np.float32)).T
    for page, part in zip(pages, parts):
        stretched = cv2.normalize(part, None, 0, 255, cv2.NORM_MINMAX)
        page[..., channel] = stretched.reshape(page.shape[:2])
for name, page in zip(("first", "second"), pages):
    cv2.imwrite(f"{sys.argv[3]}/{name}.png", page)
"""
# In a process of its own: a child's peak memory starts from that of its parent.
MAKE = """
import sys, cv2
from unbleed.models.sheet import simulate_sheet
sheet = simulate_sheet(0, (int(sys.argv[2]), int(sys.argv[3])), text_size=int(sys.argv[4]))
for name in ("front", "back", "front_clean", "back_clean"):
    cv2.imwrite(f"{sys.argv[1]}/{name}.png", getattr(sheet, name)[..., ::-1])
"""


def restore(folder: Path, *options: str, **environment: str) -> Cost:
    words = "restore", folder / "front.png", folder / "back.png", "-o", folder / "out", "--force"
    return run("-m", "unbleed", *words, "-q", *options, **environment)


def psnr_gain(folder: Path) -> float:
    def gain(side: str) -> float:
        clean, scan, restored = (
            cv2.imread(str(folder / f"{name}.png"))
            for name in (f"{side}_clean", side, f"out/{side}")
        )
        return cv2.PSNR(restored, clean) - cv2.PSNR(scan, clean)

    return float(np.mean([gain("front"), gain("back")]))


def verdict(folder: Path) -> str:
    return json.loads((folder / "out/result.json").read_text())["diagnostics"]["verdict"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also ten times the pixels")
    parser.add_argument("--gibbs", action="store_true", help="also the Gibbs engine")
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run is reported")
    parser.add_argument("--text-size", type=int, default=46, help="30 is small print")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, release() as old:
        folder, versions = Path(name), {"release": old, "restore": {}}
        run("-c", MAKE, folder, *A4, options.text_size)
        for version in versions.values():  # compiles
            restore(folder, *["--engine=gibbs", "--draws=1"] * options.gibbs, **version)
        costs: dict[str, list[Cost]] = {"FastICA": [], "release": [], "restore": []}
        gains = {}
        for _ in range(options.repeats):
            scans = folder / "front.png", folder / "back.png"
            costs["FastICA"].append(run("-c", PEER, *scans, folder))
            for title, version in versions.items():
                costs[title].append(restore(folder, **version))
                gains[title] = f", {psnr_gain(folder):.1f} dB"
        best = {title: min(each) for title, each in costs.items()}
        for title, cost in best.items():
            ratio = cost.wall / best["FastICA"].wall
            print(f"A4, {title} {cost}, {ratio:.2f} x FastICA{gains.get(title, '')}", flush=True)
        for title, draws in GIBBS_RUNS * options.gibbs:
            cost = restore(folder, "--engine=gibbs", f"--draws={draws}", **versions[title])
            print(f"A4, {title}, Gibbs, {draws} draws {cost}. {verdict(folder)}", flush=True)
        if options.large:
            run("-c", MAKE, folder, *(round(size * 10**0.5) for size in A4), options.text_size)
            for title, version in versions.items():
                cost = restore(folder, **version)
                ratio = cost.wall / best[title].wall
                print(f"10 x A4, {title} {cost}, {ratio:.1f} x A4, {psnr_gain(folder):.1f} dB")


if __name__ == "__main__":
    main()
