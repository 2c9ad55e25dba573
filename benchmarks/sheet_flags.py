"""How much of the damage to simulated leaves is flagged.

python benchmarks/sheet_flags.py [--first SEED] [--count N]

Each seed draws the kind of its leaf too. A pixel is damaged if the 16 x 16 block round it is over
8 levels (RMS) farther from the truth than it was.
"""

import argparse
import warnings

import cv2
import numpy as np

from unbleed import restore
from unbleed.models.sheet import simulate_sheet
from unbleed.restoration import RestoredSide

# Each option, its value and its chance.
OPTIONS = {
    "pictures": (True, 0.4),
    "colours": (True, 0.4),
    "stains": (True, 0.5),
    "soak": (0.3, 0.4),
    "ruling": (0.1, 0.25),
    "blotches": (0.5, 0.25),
    "focus": (1.0, 0.25),
    "sharpen": (0.8, 0.25),
}


def figures(side: RestoredSide, clean: np.ndarray) -> tuple[float, ...]:
    """Its damage, the pixels damaged and those of them flagged, its flags and their area."""
    errors = (((255 * x - clean) ** 2).mean(2) for x in (side.scan.pixels, side.pixels))
    before, after = (np.sqrt(cv2.blur(each, (16, 16)).clip(0)) for each in errors)
    damaged, flagged = after - before > 8, np.zeros(before.shape, bool)
    for left, top, width, height in (flag.box for flag in side.flags):
        flagged[top : top + height, left : left + width] = True
    counts = damaged.sum(), damaged[flagged].sum(), len(side.flags)
    return (after - before).max(), *counts, flagged.mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=300)
    parser.add_argument("--count", type=int, default=24)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for seed in range(options.first, options.first + options.count):
        rng = np.random.default_rng(seed)
        ghost, width, size = rng.uniform((0.1, 1, 22), (0.4, 2.2, 36))
        kind = {name: value for name, (value, chance) in OPTIONS.items() if rng.random() < chance}
        sheet = simulate_sheet(
            seed, (480, 600), ghost=ghost, ghost_width=width, text_size=size, **kind
        )
        leaf = restore(sheet.front, sheet.back)
        rows += [figures(leaf.front, sheet.front_clean), figures(leaf.back, sheet.back_clean)]
        print(seed, *kind, f"damage {max(rows[-1][0], rows[-2][0]):.1f}", flush=True)
    worst, damaged, flagged, flags, area = np.transpose(rows)
    print(f"{np.sum(worst > 8)} of {len(rows)} sides are damaged; the worst by {worst.max():.1f}.")
    print(f"{flagged.sum():.0f} of {damaged.sum():.0f} damaged pixels are flagged.")
    print(f"A side has {flags.mean():.1f} flags, over {area.mean():.1%} of it.")


if __name__ == "__main__":
    main()
