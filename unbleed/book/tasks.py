"""What workers do for pages and openings. Only paths and small records travel, never pixels."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from unbleed.book.pages import Page
from unbleed.book.pairing import Match
from unbleed.book.results import LAYERS, MASKS, PageFiles
from unbleed.book.sheets import Settings
from unbleed.scans import Scan, write_grey
from unbleed.scans.grids import shrink
from unbleed.scans.gutters import filled_share, find_gutter, half_of, part_of
from unbleed.scans.likeness import detail_of, same_page
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.reading import read_quietly
from unbleed.scans.scan import fingerprint
from unbleed.scans.writing import Form, write_page

REPEATED_WITHIN = 2  # scans; both pages of an opening may be shot again


def scan_of(page: Page) -> Scan:
    scan = read_quietly(page.path, page.index)
    if "/" in page.whole.name:  # each camera's files may have the same names
        scan = replace(scan, name=page.whole.name)
    return half_of(scan, page.half, page.gutter) if page.half else scan


def inspect_page(page: Page) -> dict[str, Any]:
    """Prove that a page can be read, digest it apart from the rest of its file, and outline it."""
    scan = scan_of(page)
    digest = hashlib.sha256()
    for part in fingerprint(scan):
        digest.update(part)
    # What else a result repeats: its file's digest or, lest one page redo all, its own metadata.
    said = ascii(scan.sha256 if scan.name.endswith(page.path.name) else scan._metadata).encode()
    gutter = find_gutter(scan._image)
    grey = _grey(scan)
    across = find_gutter(np.ascontiguousarray(grey.T)[..., None])
    return {
        "digest": digest.hexdigest()[:32],
        "described": hashlib.sha256(said).hexdigest()[:32],
        "pixels": math.prod(scan._image.shape[:2]),
        "shape": scan._image.shape[:2],
        "gutter": gutter or find_gutter(scan._image, surely=True),
        "like_an_opening": gutter is not None,
        "gutter_on_its_side": across and across._replace(x=across.x * _step(scan)),
        "filled": filled_share(scan._image),
    }


def _step(scan: Scan) -> int:
    return max(max(scan._image.shape[:2]) // 1200, 1)


def _grey(scan: Scan) -> np.ndarray:
    return np.asarray(shrink(scan._image, _step(scan)), np.float32).mean(2)


def repeats_among(scans: Sequence[Page]) -> list[tuple[int, int]]:
    """The places of those that show the same page as one of the next two."""
    details = [detail_of(_grey(scan_of(scan))) for scan in scans]
    near = [(a, b) for a, b in combinations(range(len(scans)), 2) if b - a <= REPEATED_WITHIN]
    return [(a, b) for a, b in near if same_page(details[a], details[b])]


def match_pages(front: Page, back: Page) -> Match:
    from unbleed.scans.alignment.matching import MATCH_THRESHOLD, best_trial, pictures_of
    from unbleed.scans.alignment.one_way import rough_strength

    best = best_trial(*pictures_of(scan_of(front), scan_of(back)))
    if not best or best.confidence < MATCH_THRESHOLD:
        return Match(best.confidence if best else 0.0)
    return Match(best.confidence, rough_strength(best))


def share_grain(front: Page, back: Page) -> bool:
    from unbleed.restoration.leaf import are_one_sheet

    return are_one_sheet([scan_of(front), scan_of(back)])


def join_halves(
    opening: Page,
    halves: Sequence[Page],
    settings: Settings,
    made: Provenance,
    book: Path,
    folder: Path,
) -> None:
    """From the files in `book` into `folder`. What the `halves` leave is as scanned."""
    scan, files = scan_of(opening), PageFiles(opening.stem)
    parts = [(half, PageFiles(half.stem, halved=True)) for half in halves]

    def pasted(canvas: np.ndarray, names: Sequence[str]) -> np.ndarray | None:
        found = [(h, book / n) for h, n in zip(halves, names, strict=True) if (book / n).is_file()]
        for half, path in found:
            canvas[part_of(half.half or "", half.gutter)] = read_quietly(path).pixels
        return canvas if found else None

    page = scan.pixels.copy()
    pasted(page, [own.page(scan.suffix) for _, own in parts])
    write_page(folder / files.page(settings.form.suffix(scan)), page, scan, settings.form, made)
    greys = {files.ink: [own.ink for _, own in parts]}
    for name in MASKS if settings.layers else ():
        greys[files.layer(name)] = [own.layer(name) for _, own in parts]
    for target, names in greys.items():
        if (grey := pasted(np.ones((*page.shape[:2], 1), np.float32), names)) is not None:
            write_grey(folder / target, grey[..., 0], dpi=scan.dpi)
    for name in LAYERS if settings.layers else ():
        page.fill(1)
        if pasted(page, [own.layer(name, scan.suffix) for _, own in parts]) is not None:
            layer = replace(made, outcome="removed layer")
            write_page(folder / files.layer(name, scan.suffix), page, scan, Form(), layer)
