"""What a worker does to restore one leaf of a book."""

import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unbleed.book.pages import Page
from unbleed.book.results import FlaggedPlace, Leaf, PageFiles, Side
from unbleed.book.sheets import Settings, Sheet, Treatment
from unbleed.book.tasks import scan_of
from unbleed.errors import muted
from unbleed.outputs import atomic_write
from unbleed.scans import Scan, write_grey, write_mask
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.writing import Form, write_page

if TYPE_CHECKING:
    from unbleed.restoration import RestoredSide
    from unbleed.restoration.neighbours import Neighbour

_ALONE = "No scan was found for the other side of this page, so {}."
_COMPILING = "Compiling for this machine; later runs skip this."


def restore_leaf(
    sheet: Sheet, treatments: Sequence[Treatment], settings: Settings, folder: Path, announce: bool
) -> Leaf:
    """Write all the files of a leaf into `folder`. `announce` explains a compilation."""
    from unbleed.compiled import announcing_compilation
    from unbleed.report import write_report
    from unbleed.restoration.leaf import Fitting, restore_alone, restore_scans
    from unbleed.restoration.reporting import describe
    from unbleed.restoration.subtraction.page import Removal

    scans = list(map(scan_of, sheet.sides))
    fitting = Fitting(engine=settings.engine, seed=settings.seed)
    usual = Removal(settings.strength, settings.cautious, None, settings.removed)
    removals = [
        treatment.removal(usual, page, scan._image.shape[:2])
        for page, scan, treatment in zip(sheet.sides, scans, treatments, strict=True)
    ]
    losses = [message for scan in scans for message in settings.form.losses(scan)]
    with (
        announcing_compilation(lambda: print(_COMPILING, file=sys.stderr) if announce else None),
        muted(),  # they go in the table
    ):
        if len(scans) == 2:
            result = restore_scans(scans, removals, fitting, _neighbours(sheet), sheet.placed)
            sides = [result.front, result.back]
        else:
            result = None
            sides = [restore_alone(scans[0], removals[0], fitting, _neighbours(sheet))]
    status: str = result.status if result else "skipped" if sheet.skipped else "unpaired"
    if status in ("no-match", "unpaired") and any(side._removed_ghosts for side in sides):
        status = "partial" if any(side.changed for side in sides) else "unchanged"
    warnings = [*(result.warnings if result else _of_one_page(status, sides[0])), *losses]
    confidence = float(result.confidence) if result else None
    report = None
    if settings.reports and (result or status in ("partial", "unchanged")):
        report = PageFiles(sheet.pages[0].stem).report
        rest = (result.alignment, result._diagnostics) if result else (None, None)
        told = describe(sides, status, confidence, warnings, *rest)
        write_report(folder / report, replace(told, in_book=True))
    written = []
    for page, side, treatment in zip(sheet.pages, sides, treatments, strict=False):
        stated = fitting.settings(removals) | {"ghosts": settings.removed}
        made = _provenance(side, scans, stated, treatment, settings.form)
        written.append(_write_side(page, side, folder, settings, made))
    return Leaf(
        status=status,
        front=written[0] if result else replace(written[0], ghost_strength=None),
        back=written[1] if len(written) > 1 else None,
        confidence=confidence,
        warnings=tuple(warnings),
        report=report,
        ghosts=settings.removed,
    )


def sources_of(sheet: Sheet) -> list[list[str | None]]:
    """As `Side.sources`, for each side that `restore_leaf` would give. It takes half as long."""
    from unbleed.restoration.leaf import ghosts_from

    found = map(dict, ghosts_from(list(map(scan_of, sheet.sides)), _neighbours(sheet)))
    return [[names.get("facing"), names.get("beneath")] for names in found][: len(sheet.pages)]


def _neighbours(sheet: Sheet) -> list["Neighbour"]:
    from unbleed.restoration.neighbours import Neighbour

    return [
        Neighbour(replace(scan_of(page), name=page.name), may_cast)
        for page, may_cast in sheet.neighbours
    ]


def _of_one_page(status: str, side: "RestoredSide") -> list[str]:
    from unbleed.restoration.warnings import BITONAL, is_bitonal, side_warnings

    outcomes = {
        "unpaired": "it was copied unchanged",
        "unchanged": "it was copied unchanged",
        "partial": "only the ghosts of other pages were removed",
    }
    alone = [_ALONE.format(outcomes[status])] if status in outcomes else []
    alone += [BITONAL] if alone and is_bitonal(side.scan) else []
    return [*alone, *side.scan.warnings, *side_warnings("page", side)]


def _provenance(
    side: "RestoredSide",
    scans: Sequence[Scan],
    stated: dict[str, Any],
    treatment: Treatment,
    form: Form,
) -> Provenance:
    sources = [(scan.name, scan.sha256) for scan in (side.scan, *scans)]
    sources += [(ghost.source, ghost.sha256) for ghost in side._ghosts if ghost.kind != "back"]
    if treatment.protect:
        sources.append((treatment.protect.name, treatment.protect_digest))
    if len(scans) == 1 and not side._ghosts:
        return Provenance("unchanged", asdict(form), tuple(sources[:1]))
    own: dict[str, Any] = {"strength": side._removal.strength, "cautious": side._removal.cautious}
    own |= {"protected_boxes": treatment.boxes} if treatment.boxes else {}
    outcome = "restored" if side.changed else "unchanged"
    return Provenance(outcome, stated | own | asdict(form), tuple(dict.fromkeys(sources)))


def _write_side(
    page: Page, side: "RestoredSide", folder: Path, settings: Settings, made: Provenance
) -> Side:
    from unbleed.report.images import thumbnail

    scan, files = side.scan, PageFiles(page.stem, halved=bool(page.half))
    form = Form() if page.half else settings.form  # a half must lose nothing before it is joined
    write_page(folder / files.page(form.suffix(scan)), side._image, scan, form, made)
    write_mask(folder / files.ink, side.ink, dpi=scan.dpi)
    if settings.layers:
        layer = replace(made, outcome="removed layer")
        write_page(
            folder / files.layer("removed", scan.suffix), side._removed(), scan, Form(), layer
        )
        for ghost in side._removed_ghosts:
            path = folder / files.layer(ghost.kind, scan.suffix)
            write_page(path, side._removed(ghost), scan, Form(), layer)
        write_grey(folder / files.layer("probability"), 1 - side.ink_probability, dpi=scan.dpi)
        write_mask(folder / files.layer("pale"), side.pale_marks, dpi=scan.dpi)
    for name, image in ((files.before, scan._image), (files.after, side._image)):
        with atomic_write(folder / name) as temporary:
            temporary.write_bytes(thumbnail(image))
    found: dict[str, Any] = {}
    for ghost in (ghost for ghost in side._ghosts if ghost.kind != "back"):
        found[f"{ghost.kind}_source"] = ghost.source
        found[f"{ghost.kind}_strength"] = ghost.parameters["ghost_strength"]
    return Side(
        name=page.name,
        stem=page.stem,
        output=PageFiles(page.whole.stem).page(settings.form.suffix(scan)),
        ghost_strength=float(side.ghost_strength),
        blank=bool(side.blank),
        sha256=scan.sha256,
        half=page.half,
        flags=len(side.flags),
        places=tuple(FlaggedPlace(flag.box, flag.reason, flag.lightened) for flag in side.flags),
        ghost_left=side.ghost_left,
        ink_change=side.ink_change,
        **found,
    )
