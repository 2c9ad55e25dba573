"""Write simulated leaves that nothing was tuned on, as folders for `sheet_quality.py`.

python benchmarks/sheet_made_up.py DIR
"""

import sys
from pathlib import Path

import cv2

from unbleed.models.sheet import simulate_sheet

LEAVES = {
    "writing": {"ghost": 0.3},
    "soaked": {"ghost": 0.35, "soak": 0.3},
    "pictures": {"ghost": 0.15, "pictures": True},
    "stains": {"ghost": 0.25, "stains": True, "colours": True},
    "additive": {"ghost": 0.1, "pictures": True, "additive": True},
    "everything": {"ghost": 0.2, "pictures": True, "colours": True, "stains": True, "soak": 0.2},
    "ruled": {"ghost": 0.25, "ruling": 0.1},
    "blotched": {"ghost": 0.15, "blotches": 0.5},
    "soft": {"ghost": 0.2, "focus": 1.2},
    "sharpened": {"ghost": 0.2, "sharpen": 1.0},
    "staged": {"ghost": 0.3, "backdrop": 0.1, "guard": True},
}

if __name__ == "__main__":
    for seed, (name, kind) in enumerate(LEAVES.items(), 500):
        sheet, folder = simulate_sheet(seed, **kind), Path(sys.argv[1], name)
        folder.mkdir(parents=True, exist_ok=True)
        for part in ("front", "back", "front_clean", "back_clean"):
            cv2.imwrite(str(folder / f"{part}.png"), getattr(sheet, part)[..., ::-1])
        for part in ("front_ink", "back_ink", "front_faint"):
            cv2.imwrite(str(folder / f"{part}.png"), (~getattr(sheet, part)).view("u1") * 255)
