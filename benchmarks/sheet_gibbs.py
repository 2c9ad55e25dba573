"""How far the Gibbs posterior mean of a region lies from the delivered page, in 8-bit levels RMS.

python benchmarks/sheet_gibbs.py FOLDER...    # each holds front.* and back.*
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

from unbleed import restore

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for folder in map(Path, sys.argv[1:]):
        scans = (next(folder.glob(f"{side}.*")) for side in ("front", "back"))
        leaf = restore(*scans, engine="gibbs", chains=2, draws=100)
        with tempfile.TemporaryDirectory() as out:
            leaf.write(Path(out, "leaf"), report=False)
            gaps = json.loads(Path(out, "leaf", "result.json").read_text())["diagnostics"]
        sides = gaps["against_mean_field"].items()
        found = ", ".join(f"{side} {gap['page_rms_difference']:.2f}" for side, gap in sides)
        print(f"{folder.name}: {found}", flush=True)
