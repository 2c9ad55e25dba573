"""How well the confidence tells a leaf's two sides from scans that are not one leaf.

python benchmarks/sheet_matching.py FOLDER...

Each FOLDER holds front.* and back.*. Every front is tried with every back, and with itself.
"""

import argparse
import time
from pathlib import Path

from unbleed import read_scan
from unbleed.scans.alignment import MATCH_THRESHOLD, match_confidence


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    folders = parser.parse_args().folders
    backs = {folder.name: read_scan(next(folder.glob("back.*"))) for folder in folders}
    leaves, strangers, seconds = {}, {}, []
    for folder in folders:
        front = read_scan(next(folder.glob("front.*")))
        for name, back in {**backs, "itself": front}.items():
            start = time.process_time()
            group = leaves if name == folder.name else strangers
            group[f"{folder.name} with {name}"] = match_confidence(front, back)
            seconds.append(time.process_time() - start)
    for title, group, pick in (("Leaves", leaves, min), ("Mismatched pairs", strangers, max)):
        accepted = sum(confidence >= MATCH_THRESHOLD for confidence in group.values())
        nearest = pick(group, key=group.__getitem__)
        print(f"{title}: {accepted} of {len(group)} accepted; nearest to the threshold of")
        print(f"  {MATCH_THRESHOLD} is {nearest}, at {group[nearest]:.2f}")
    print(f"{sum(seconds) / len(seconds):.2f} s of CPU a pair")


if __name__ == "__main__":
    main()
