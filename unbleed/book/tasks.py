"""What workers find out about pages. Only paths and small records travel, never pixels."""

import hashlib
import math
from typing import Any

from unbleed.book.pages import Page
from unbleed.scans import Scan
from unbleed.scans.gutters import find_gutter
from unbleed.scans.openings import half_of
from unbleed.scans.reading import read_quietly
from unbleed.scans.scan import fingerprint


def scan_of(page: Page) -> Scan:
    scan = read_quietly(page.path, page.index)
    return half_of(scan, page.half, page.gutter) if page.half else scan


def survey_page(page: Page) -> dict[str, Any]:
    """Prove that a page can be read, digest it apart from the rest of its file, and outline it."""
    scan = scan_of(page)
    digest = hashlib.sha256()
    for part in fingerprint(scan):
        digest.update(part)
    # What else a result repeats: its file's digest or, lest one page redo all, its own metadata.
    said = ascii(scan.sha256 if scan.name == page.path.name else scan._metadata).encode()
    gutter = find_gutter(scan._image)
    return {
        "digest": digest.hexdigest()[:32],
        "described": hashlib.sha256(said).hexdigest()[:32],
        "pixels": math.prod(scan._image.shape[:2]),
        "shape": scan._image.shape[:2],
        "gutter": gutter or find_gutter(scan._image, surely=True),
        "like_an_opening": gutter is not None,
    }


def match_pages(front: Page, back: Page) -> float:
    from unbleed.scans.alignment import match_confidence

    return float(match_confidence(scan_of(front), scan_of(back)))
