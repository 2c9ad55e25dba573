"""From a correction in `unbleed review` to its A4 leaf on screen, beside one `unbleed restore`.

    python benchmarks/review_speed.py

The book has four pages at 300 dpi, with three ghosts.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from book_speed import made
from playwright.sync_api import Browser, sync_playwright

UNBLEED = [sys.executable, "-m", "unbleed"]


def seconds(*arguments: object) -> float:
    started = time.perf_counter()
    subprocess.run([*UNBLEED, *map(str, arguments), "--quiet"], check=True, capture_output=True)
    return time.perf_counter() - started


def corrected(browser: Browser, folder: Path) -> tuple[float, float]:
    """The seconds to open the first leaf, and to see it again at half the strength."""
    command = [*UNBLEED, "review", str(folder), "--no-browser"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as server:
        assert server.stdout
        page, address = browser.new_page(), server.stdout.readline().strip()
        page.set_default_timeout(600_000)
        started = time.perf_counter()
        page.goto(f"{address}leaves/1")
        page.get_by_text("to settle").wait_for()
        opened = time.perf_counter() - started
        time.sleep(5)  # as a reviewer looks, while the next leaf is made ready
        page.get_by_label("Strength").first.fill("0.5")
        started = time.perf_counter()
        page.keyboard.press("Enter")
        page.get_by_text("Done:").wait_for()
        redone = time.perf_counter() - started
        server.terminate()
    return opened, redone


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, sync_playwright() as playwright:
        root = Path(temporary)
        scans = made(root / "scans", 4, 3508, 2480)
        seconds("book", scans, "-o", root / "book")
        alone = seconds("restore", scans / "0.png", scans / "1.png", "-o", root / "leaf")
        print(f"unbleed restore: {alone:.1f} s")
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for name in ("leaf", "book"):
            print(
                "{}: opened in {:.1f} s, and corrected in {:.1f} s".format(
                    name, *corrected(browser, root / name)
                )
            )
