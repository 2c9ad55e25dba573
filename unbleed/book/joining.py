"""What a worker does to make an opening whole again from the results of its two halves."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from unbleed.book.pages import Page
from unbleed.book.results import LAYERS, MASKS, PageFiles
from unbleed.book.settings import Settings
from unbleed.book.tasks import scan_of
from unbleed.scans import write_grey
from unbleed.scans.forms import Form
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.openings import part_of
from unbleed.scans.reading import read_quietly
from unbleed.scans.writing import write_page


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

    def pasted(ground: np.ndarray, names: Sequence[str]) -> np.ndarray | None:
        found = [(h, book / n) for h, n in zip(halves, names, strict=True) if (book / n).is_file()]
        for half, path in found:
            ground[part_of(half.half or "", half.gutter)] = read_quietly(path).pixels
        return ground if found else None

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
