"""Pages a minute, memory and disk for a book of A4 pages at 300 dpi with three ghosts.

    python benchmarks/book_speed.py [--pages 200]

Simulating a page takes about as long as restoring it, so one gathering is repeated, with a pixel
changed in each copy. That gathering alone is then restored by one worker and by two.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import pandas as pd
import psutil
from processes import python, resident, run

GATHERING = 12  # pages
MAKE = """
import sys, cv2
from unbleed.models.sheet.book_simulation import simulate_book
count, *shape = map(int, sys.argv[2:])
for number, page in enumerate(simulate_book(0, count, tuple(shape), text_size=46)):
    cv2.imwrite(f"{sys.argv[1]}/{number}.png", page.scan[..., ::-1])
"""


def made(folder: Path, pages: int, *shape: int) -> Path:
    folder.mkdir()
    run("-c", MAKE, folder, pages, *shape)
    return folder


def repeated(gathering: Path, folder: Path, pages: int) -> Path:
    folder.mkdir()
    for number in range(pages):
        scan = cv2.imread(str(gathering / f"{number % GATHERING}.png"))
        scan[0, number] ^= 1
        cv2.imwrite(str(folder / f"{number}.png"), scan)
    return folder


def gigabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e9


def restored(book: Path, workers: int, cores: int) -> str:
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    with tempfile.TemporaryDirectory() as name:
        out, started, peak = Path(name), time.perf_counter(), 0
        process = psutil.Popen(
            python("-m", "unbleed", "book", book, "-o", out, "--workers", workers),
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        while process.poll() is None:
            peak = max(peak, resident(process))
            time.sleep(0.2)
        if process.returncode:
            sys.exit(f"a run failed with status {process.returncode}")
        minutes, leaves = (time.perf_counter() - started) / 60, pd.read_csv(out / "book.csv")
        pages = len(list(book.iterdir()))
        return (
            f"{pages} pages, {workers} workers on {cores} cores: {pages / minutes:.2f} a minute, "
            f"{peak / 2**30:.2f} GiB; {leaves.status.eq('restored').sum()} leaves restored; "
            f"{gigabytes(book):.2f} GB in, {gigabytes(out):.2f} out, "
            f"{gigabytes(out / 'reports'):.2f} of it reports"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", type=int, default=200)
    pages = parser.parse_args().pages
    with tempfile.TemporaryDirectory() as name:
        restored(made(Path(name, "small"), 4, 800, 600), 1, 2)  # compiles
        gathering = made(Path(name, "gathering"), GATHERING, 3508, 2480)
        for workers, cores in ((1, 1), (1, 2), (2, 2)):
            print(restored(gathering, workers, cores), flush=True)
        print(restored(repeated(gathering, Path(name, "book"), pages), 2, 2))


if __name__ == "__main__":
    main()
