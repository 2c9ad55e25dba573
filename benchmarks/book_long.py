"""Does a long book need more memory than a short one, and does it survive `kill -9`?

python benchmarks/book_long.py [--pages 200]
"""

import argparse
import hashlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from processes import resident

from unbleed.models.sheet import simulate_sheet
from unbleed.scans import Scan, write_scan

SHAPE = (260, 320)


def make_book(folder: Path, pages: int) -> Path:
    for leaf in range(pages // 2):
        sheet = simulate_sheet(leaf, SHAPE, text_size=20, bend=1, pale_marks=False)
        for number, side in enumerate((sheet.front, sheet.back), 2 * leaf + 1):
            scan = Scan.from_array(side)
            write_scan(folder / str(number), scan.pixels, scan)
    return folder


def run(book: Path, out: Path, kill_after: int | None = None) -> str:
    """Run the command, and describe its time and the peak of all its processes' memory."""
    started, peak = time.monotonic(), 0
    process = psutil.Popen(
        [sys.executable, "-m", "unbleed", "book", book, "-o", out], stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        peak = max(peak, resident(process))
        if kill_after and len(list(out.glob("pages/*.png"))) >= kill_after:
            process.kill()
        time.sleep(0.2)
    seconds = time.monotonic() - started
    return f"exit {process.returncode}, {seconds:.0f} s, peak {peak / 2**20:.0f} MiB"


def digests(folder: Path) -> dict[Path, bytes]:
    files = filter(Path.is_file, folder.rglob("*"))
    return {path.relative_to(folder): hashlib.sha256(path.read_bytes()).digest() for path in files}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", type=int, default=200)
    pages = parser.parse_args().pages
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        run(make_book(root / "first", 2), root / "compiled")  # compiling would count as memory
        print(f"{pages // 10} pages:", run(make_book(root / "short", pages // 10), root / "brief"))
        book = make_book(root / "long", pages)
        print(f"{pages} pages:", run(book, root / "unbroken"))
        restored = (root / "unbroken/book.csv").read_text(encoding="utf-8").count('"restored"')
        print(f"restored: {restored} of {pages // 2} leaves")
        print("killed halfway:", run(book, root / "broken", kill_after=pages // 2))
        print("run again:", run(book, root / "broken"))
        unbroken, broken = digests(root / "unbroken"), digests(root / "broken")
    differing = {name for name, _ in unbroken.items() ^ broken.items()}
    print(f"{len(differing)} of {len(unbroken)} files differ")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
