"""Score and time `restore_book` with three ghosts, beside `ghosts="back"`.

python benchmarks/book_ghosts.py [--seeds N...] [FOLDER...]

Each FOLDER holds scans/ and clean/, with the same file names, from a recto on. Each seed makes a
simulated book. A book is restored as it is, joined into openings and shuffled; a simulated one is
also made without its neighbours' ghosts.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import batched, chain
from pathlib import Path

import cv2
import numpy as np
from sheet_scores import against_truth

from unbleed import restore_book
from unbleed.models.sheet.book_simulation import SimulatedPage, simulate_book

type Layout = Sequence[Sequence[int]]  # the pages of each scan, from left to right


def read_book(folder: Path) -> list[SimulatedPage]:
    paths = sorted((folder / "scans").iterdir(), key=lambda path: (len(path.stem), path.stem))
    return [
        SimulatedPage(read(path), read(next(folder.glob(f"clean/{path.stem}.*"))), None)
        for path in paths
    ]


def read(path: Path) -> np.ndarray:
    return cv2.imread(str(path))[..., ::-1]


def layouts(count: int) -> Iterator[tuple[str, Layout]]:
    yield "as bound", [[page] for page in range(count)]
    yield "openings", [[0], *batched(range(1, count), 2)]
    # No leaf stays beside its neighbour, nor any page in the second.
    leaves = list(batched(range(count), 2))
    yield "leaves shuffled", [[page] for page in chain(*leaves[1::2], *leaves[::2])]
    yield "pages shuffled", [[int(page)] for page in np.random.default_rng(0).permutation(count)]


def scored(pages: Sequence[SimulatedPage], layout: Layout, ghosts: str | None) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        scans, out = Path(scratch, "scans"), Path(scratch, "out")
        scans.mkdir()
        for number, parts in enumerate(layout):
            scan = np.hstack([pages[page].scan for page in parts])
            cv2.imwrite(str(scans / f"{number}.png"), scan[..., ::-1])
        started = time.perf_counter()
        restore_book(scans, out, ghosts=ghosts, workers=0)
        seconds, figures = time.perf_counter() - started, []
        for number, parts in enumerate(layout):
            halves = np.split(read(out / f"pages/{number}.png"), len(parts), axis=1)
            figures += [
                against_truth(half, *pages[p]) for half, p in zip(halves, parts, strict=True)
            ]
    gains, damage = ([each[name] for each in figures] for name in ("PSNR gain", "damage"))
    kept = [each["faint kept"] for each in figures if "faint kept" in each]
    return (
        f"gain {np.median(gains):4.1f} dB, least {min(gains):4.1f}; damage {max(damage):4.1f}; "
        f"{f'faint kept {min(kept):.2f}; ' if kept else ''}{seconds:5.1f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--seeds", type=int, nargs="*", default=[100, 101, 102])
    options = parser.parse_args()
    scored(simulate_book(0, 4, (300, 240), text_size=18), [[0], [1], [2], [3]], None)  # compiles
    books = {folder.name: read_book(folder) for folder in options.folders}
    books |= {f"seed {seed}": simulate_book(seed) for seed in options.seeds}
    cases = [(f"{n}, {how}", b, each) for n, b in books.items() for how, each in layouts(len(b))]
    for seed in options.seeds:
        book = simulate_book(seed, facing=0, beneath=0)
        cases.append((f"seed {seed}, backs alone", book, [[page] for page in range(len(book))]))
    for name, pages, layout in cases:
        for ghosts in (None, "back"):
            print(f"{name:28} {ghosts or 'three':6} {scored(pages, layout, ghosts)}", flush=True)


if __name__ == "__main__":
    main()
