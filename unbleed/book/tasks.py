"""The work that is sent to workers. Only paths and small records travel, never pixels."""

import hashlib
import math
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from unbleed.book.pages import Page
from unbleed.book.results import Leaf, PageFiles, Side
from unbleed.errors import muted
from unbleed.outputs import atomic_write
from unbleed.scans import Scan, write_mask
from unbleed.scans.forms import Form
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.reading import read_quietly
from unbleed.scans.scan import fingerprint
from unbleed.scans.writing import write_page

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
    form: Form = field(default_factory=Form)

    def stated(self) -> dict[str, Any]:
        """Those that came after the first release only if they are set, so its keys still hold."""
        values = asdict(self)
        later = {"cautious": values.pop("cautious"), **values.pop("form")}
        return values | {name: value for name, value in later.items() if value}


def survey_page(page: Page) -> dict[str, Any]:
    """Prove that a page can be read, and digest it apart from the rest of its file."""
    scan = _read(page)
    digest = hashlib.sha256()
    for part in fingerprint(scan):
        digest.update(part)
    # What else a result repeats: its file's digest or, lest one page redo all, its own metadata.
    said = ascii(scan.sha256 if scan.name == page.path.name else scan._metadata).encode()
    return {
        "digest": digest.hexdigest()[:32],
        "described": hashlib.sha256(said).hexdigest()[:32],
        "pixels": math.prod(scan.pixels.shape[:2]),
    }


def match_pages(front: Page, back: Page) -> float:
    from unbleed.scans.alignment import match_confidence

    return float(match_confidence(_read(front), _read(back)))


def restore_leaf(sheet: Sequence[Page], folder: Path, settings: Settings, announce: bool) -> Leaf:
    """Restore a leaf of one or two pages into `folder`. `announce` explains a compilation."""
    from unbleed.compiled import announcing_compilation
    from unbleed.report import write_report
    from unbleed.restoration import restore

    scans, form = [_read(page) for page in sheet], settings.form
    losses = [message for scan in scans for message in form.losses(scan)]
    with (
        announcing_compilation(lambda: print(_COMPILING, file=sys.stderr) if announce else None),
        muted(),  # they go in the table
    ):
        if len(sheet) == 1:  # with nothing behind it, it stays as it is but still gets its mask
            alone = restore(scans[0], np.ones((1, 1))).front
            made = Provenance("unchanged", asdict(form), ((scans[0].name, scans[0].sha256),))
            side = replace(_write_side(sheet[0], alone, folder, form, made), ghost_strength=None)
            said = (_UNPAIRED, *scans[0].warnings, *losses)
            return Leaf(status="unpaired", front=side, warnings=said)
        result = restore(
            scans[0],
            scans[1],
            engine=settings.engine,
            strength=settings.strength,
            cautious=settings.cautious,
            seed=settings.seed,
        )
    result = replace(result, warnings=[*result.warnings, *losses])
    report = PageFiles.of(sheet[0].stem).report if settings.reports else None
    if report:
        write_report(folder / report, result.report())
    return Leaf(
        status=result.status,
        front=_write_side(sheet[0], result.front, folder, form, result._provenance(0, form)),
        back=_write_side(sheet[1], result.back, folder, form, result._provenance(1, form)),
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
    return read_quietly(page.path, page.index)


def _write_side(
    page: Page, side: "RestoredSide", folder: Path, form: Form, made: Provenance
) -> Side:
    from unbleed.report.images import thumbnail

    files = PageFiles.of(page.stem)
    output = f"pages/{page.stem}{form.suffix(side.scan)}"
    write_page(folder / output, side.pixels, side.scan, form, made)
    write_mask(folder / files.ink, side.ink, dpi=side.scan.dpi)
    for name, image in ((files.before, side.scan.pixels), (files.after, side.pixels)):
        with atomic_write(folder / name) as temporary:
            temporary.write_bytes(thumbnail(image))
    return Side(
        name=page.name,
        stem=page.stem,
        output=output,
        ghost_strength=float(side.ghost_strength),
        blank=bool(side.blank),
        sha256=side.scan.sha256,
    )
