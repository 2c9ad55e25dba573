"""The work that is sent to workers. Only paths and small records travel, never pixels."""

import hashlib
import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from unbleed.book.pages import Page
from unbleed.book.results import Leaf, PageFiles, Side
from unbleed.errors import UnbleedWarning
from unbleed.outputs import atomic_write
from unbleed.scans import Scan, read_scan, write_mask, write_scan
from unbleed.scans.scan import fingerprint

_UNPAIRED = "No other scan is the back of this one, so it was copied unchanged."


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything besides the scans that decides a leaf's files."""

    engine: str
    strength: float
    seed: int
    reports: bool


def survey_page(page: Page) -> dict[str, Any]:
    """Prove that a page can be read, and digest it apart from the rest of its file."""
    scan = _read(page)
    digest = hashlib.sha256()
    for part in fingerprint(scan):
        digest.update(part)
    return {"digest": digest.hexdigest()[:32], "pixels": math.prod(scan.pixels.shape[:2])}


def match_pages(front: Page, back: Page) -> float:
    from unbleed.scans.alignment import match_confidence

    return float(match_confidence(_read(front), _read(back)))


def restore_leaf(front: Page, back: Page | None, folder: Path, settings: Settings) -> Leaf:
    if back is None:
        scan = _read(front)
        side = _write_side(front, scan, scan.pixels, folder)
        return Leaf(status="unpaired", front=side, warnings=(_UNPAIRED,))

    from unbleed.report import write_report
    from unbleed.restoration import restore

    with warnings.catch_warnings(action="ignore", category=UnbleedWarning):  # they go in the table
        result = restore(
            _read(front),
            _read(back),
            engine=settings.engine,
            strength=settings.strength,
            seed=settings.seed,
        )
    sides = []
    for page, restored in ((front, result.front), (back, result.back)):
        side = _write_side(page, restored.scan, restored.pixels, folder)
        write_mask(folder / PageFiles.of(page.stem).ink, restored.ink, dpi=restored.scan.dpi)
        strength = float(restored.ghost_strength)
        sides.append(replace(side, ghost_strength=strength, blank=bool(restored.blank)))
    report = PageFiles.of(front.stem).report if settings.reports else None
    if report:
        write_report(folder / report, result.report())
    return Leaf(
        status=result.status,
        front=sides[0],
        back=sides[1],
        confidence=float(result.confidence),
        warnings=tuple(result.warnings),
        report=report,
    )


def files_of(leaf: Leaf) -> list[str]:
    """The files that `restore_leaf` wrote for `leaf`."""
    names = [leaf.report]
    for side in leaf.sides:
        files = PageFiles.of(side.stem)
        names += [side.output, files.before, files.after, files.ink if leaf.back else None]
    return [name for name in names if name]


def _read(page: Page) -> Scan:
    return read_scan(page.path, page.index)


def _write_side(page: Page, scan: Scan, pixels: Any, folder: Path) -> Side:
    from unbleed.report.images import thumbnail

    files = PageFiles.of(page.stem)
    written = write_scan(folder / "pages" / page.stem, pixels, scan)
    for name, image in ((files.before, scan.pixels), (files.after, pixels)):
        with atomic_write(folder / name) as temporary:
            temporary.write_bytes(thumbnail(image))
    return Side(name=page.name, stem=page.stem, output=f"pages/{written.name}")
