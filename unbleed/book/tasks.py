"""The work that is sent to workers. Only paths and small records travel, never pixels."""

import hashlib
import math
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from unbleed.book.pages import Page
from unbleed.book.results import Leaf, PageFiles, Side
from unbleed.errors import UnbleedWarning
from unbleed.outputs import atomic_write
from unbleed.scans import Scan, read_scan, write_mask, write_scan
from unbleed.scans.scan import fingerprint

if TYPE_CHECKING:
    from unbleed.restoration import RestoredSide

type Engine = Literal["mean-field", "gibbs"]

_UNPAIRED = "No scan was found for the other side of this page, so it was copied unchanged."
_COMPILING = "Compiling for this machine; later runs skip this."


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything besides the scans that decides a leaf's files."""

    engine: Engine
    strength: float
    seed: int
    reports: bool
    cautious: bool = False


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


def restore_leaf(sheet: Sequence[Page], folder: Path, settings: Settings, announce: bool) -> Leaf:
    """Restore a leaf of one or two pages and write its files. `announce` explains a compilation."""
    from unbleed.compiled import announcing_compilation
    from unbleed.report import write_report
    from unbleed.restoration import restore

    scans = [_read(page) for page in sheet]
    with (
        announcing_compilation(lambda: print(_COMPILING, file=sys.stderr) if announce else None),
        warnings.catch_warnings(action="ignore", category=UnbleedWarning),  # they go in the table
    ):
        if len(sheet) == 1:  # with nothing behind it, it stays as it is but still gets its mask
            alone = restore(scans[0], np.ones((1, 1))).front
            side = replace(_write_side(sheet[0], alone, folder), ghost_strength=None)
            return Leaf(status="unpaired", front=side, warnings=(_UNPAIRED,))
        result = restore(
            scans[0],
            scans[1],
            engine=settings.engine,
            strength=settings.strength,
            cautious=settings.cautious,
            seed=settings.seed,
        )
    report = PageFiles.of(sheet[0].stem).report if settings.reports else None
    if report:
        write_report(folder / report, result.report())
    return Leaf(
        status=result.status,
        front=_write_side(sheet[0], result.front, folder),
        back=_write_side(sheet[1], result.back, folder),
        confidence=float(result.confidence),
        warnings=tuple(result.warnings),
        report=report,
    )


def files_of(leaf: Leaf) -> list[str]:
    """The files that `restore_leaf` wrote for `leaf`."""
    names = [leaf.report]
    for side in leaf.sides:
        files = PageFiles.of(side.stem)
        names += [side.output, files.ink, files.before, files.after]
    return [name for name in names if name]


def _read(page: Page) -> Scan:
    return read_scan(page.path, page.index)


def _write_side(page: Page, side: "RestoredSide", folder: Path) -> Side:
    from unbleed.report.images import thumbnail

    files = PageFiles.of(page.stem)
    written = write_scan(folder / "pages" / page.stem, side.pixels, side.scan)
    write_mask(folder / files.ink, side.ink, dpi=side.scan.dpi)
    for name, image in ((files.before, side.scan.pixels), (files.after, side.pixels)):
        with atomic_write(folder / name) as temporary:
            temporary.write_bytes(thumbnail(image))
    return Side(
        name=page.name,
        stem=page.stem,
        output=f"pages/{written.name}",
        ghost_strength=float(side.ghost_strength),
        blank=bool(side.blank),
    )
