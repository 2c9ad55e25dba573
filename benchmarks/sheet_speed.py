"""Time `unbleed restore` on an A4 pair, beside a script that runs FastICA on each channel.

    python benchmarks/sheet_speed.py [--large] [--gibbs] [--repeats N]

Each figure is a whole process, reading and writing included; kernels are compiled beforehand.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

A4 = (3508, 2480)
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
sheet = simulate_sheet(0, (int(sys.argv[2]), int(sys.argv[3])), text_size=46)
for name in ("front", "back", "front_clean", "back_clean"):
    cv2.imwrite(f"{sys.argv[1]}/{name}.png", getattr(sheet, name)[..., ::-1])
"""


class Cost(NamedTuple):
    wall: float
    cpu: float
    gibibytes: float

    def __str__(self) -> str:
        return f"{self.wall:6.1f} s wall {self.cpu:6.1f} s CPU {self.gibibytes:5.2f} GiB"


def run(*arguments: object) -> Cost:
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"a run failed with status {status}")
    peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak)


def restore(folder: Path, *options: str) -> Cost:
    scans = folder / "front.png", folder / "back.png"
    return run("-m", "unbleed", "restore", *scans, "-o", folder / "out", "--force", "-q", *options)


def psnr_gain(folder: Path) -> float:
    def gain(side: str) -> float:
        clean, scan, restored = (
            cv2.imread(str(folder / f"{name}.png"))
            for name in (f"{side}_clean", side, f"out/{side}")
        )
        return cv2.PSNR(restored, clean) - cv2.PSNR(scan, clean)

    return float(np.mean([gain("front"), gain("back")]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also ten times the pixels")
    parser.add_argument("--gibbs", action="store_true", help="also the Gibbs engine")
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run is reported")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run("-m", "unbleed", "demo", "-q", "-o", folder / "demo")
        run("-c", MAKE, folder, *A4)
        scans = folder / "front.png", folder / "back.png"
        runs = [(run("-c", PEER, *scans, folder), restore(folder)) for _ in range(options.repeats)]
        peer, ours = (min(costs) for costs in zip(*runs, strict=True))
        print(f"A4, FastICA script {peer}")
        ratio = ours.wall / peer.wall
        print(f"A4, restore        {ours}, {ratio:.2f} x the script, {psnr_gain(folder):.1f} dB")
        if options.gibbs:
            print(f"A4, Gibbs engine   {restore(folder, '--engine', 'gibbs')}")
        if options.large:
            run("-c", MAKE, folder, *(round(size * 10**0.5) for size in A4))
            large = restore(folder)
            ratio = large.wall / ours.wall
            print(f"10 x A4, restore   {large}, {ratio:.1f} x A4, {psnr_gain(folder):.1f} dB")


if __name__ == "__main__":
    main()
