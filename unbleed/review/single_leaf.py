"""Corrections to the results of `restore`. Its two pages are named "front" and "back"."""

import json
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from unbleed.book.corrections import applied
from unbleed.book.kept_corrections import PAIRINGS, Entry, KeptCorrections
from unbleed.book.ownership import put_aside
from unbleed.book.pages import Page
from unbleed.book.results import Book, FlaggedPlace, Leaf, Side
from unbleed.book.run import Finished
from unbleed.book.sheets import Treatment
from unbleed.errors import InputError, muted, removal_strength, warn
from unbleed.models.sheet.region import SIDES
from unbleed.models.sheet.spec import SheetSpec
from unbleed.outputs import one_line
from unbleed.restoration import Restoration
from unbleed.restoration.driver import restore_leaf
from unbleed.restoration.inputs import read_leaf, read_masks
from unbleed.restoration.leaf import Fitting
from unbleed.restoration.subtraction.page import Removal
from unbleed.result_sets import CORRECTIONS, SUMMARY, listed_in
from unbleed.review.work import Work
from unbleed.scans import Scan
from unbleed.scans.remembered import file_sha256

type Masks = tuple[Path | None, Path | None]


def _pages(scans: Sequence[Scan]) -> list[Page]:
    return [Page(scan.path or Path(), n, SIDES[n], SIDES[n]) for n, scan in enumerate(scans)]


def _treatments(table: KeptCorrections, scans: Sequence[Scan]) -> list[Treatment]:
    pages, cells = _pages(scans), table.corrections()
    for cell in (cell for cell in cells if cell.column in PAIRINGS):
        raise cell.row.error(f"{cell.column} is for a book, and this is one leaf")
    shapes = {page: scan._image.shape[:2] for page, scan in zip(pages, scans, strict=True)}
    found = applied(cells, pages, shapes)
    skipped = dict.fromkeys(found.skipped, Treatment(strength=0.0, pairing="skipped"))
    return [(found.treatments | skipped).get(page, Treatment()) for page in pages]


def _restored(
    scans: tuple[Scan, Scan],
    treatments: Sequence[Treatment],
    usual: Removal,
    masks: Masks,
    fitting: Fitting,
) -> Restoration:
    removal_strength(usual.strength)
    plain = [usual._replace(protect=mask) for mask in read_masks(masks, scans)[0]]
    removals = [
        treatment.removal(each, page, scan._image.shape[:2])
        for treatment, each, page, scan in zip(treatments, plain, _pages(scans), scans, strict=True)
    ]
    said = [*map(str, treatments)]
    settings = fitting.settings(plain) | ({"corrections": said} if any(said) else {})
    result = restore_leaf(scans, removals, fitting)
    return replace(result, settings=settings, _mask_files=masks, _corrected=True)


def restore_corrected(
    scans: tuple[Scan, Scan], folder: Path, usual: Removal, masks: Masks, fitting: Fitting
) -> Restoration:
    """As `restore`, under the corrections that are kept in `folder`, if they are of these scans."""
    earlier = _summary(folder) if (folder / SUMMARY).exists() else {}
    digests = [earlier.get(side, {}).get("sha256") for side in SIDES]
    if any(digest not in (None, scan.sha256) for digest, scan in zip(digests, scans, strict=True)):
        moved = put_aside(folder, CORRECTIONS)
        warn(f"The corrections were of other scans, so they are now in {moved}.")
    table = KeptCorrections(folder, _pages(scans))
    result = _restored(scans, _treatments(table, scans), usual, masks, fitting)
    for doubt in result.warnings:
        warn(doubt)
    return result


def _summary(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / SUMMARY).read_bytes()))
    except (ValueError, TypeError):
        raise InputError(one_line(f"{folder / SUMMARY}: it is damaged")) from None


class LeafWork(Work):
    is_book = False

    def __init__(self, folder: Path, scans: Path | None) -> None:
        self.folder, self._made = folder, _summary(folder)
        if not all(key in self._made for key in (*SIDES, "settings", "files")):
            raise InputError(
                one_line(f"{folder}: only the results of restore and book are reviewed")
            )
        front, back = (self._found(self._made[side], scans) for side in SIDES)
        self._scans = read_leaf(front, None if front == back else back)
        self.title = " and ".join(scan.name for scan in self._scans)
        settings = self._made["settings"]
        self.usual = settings["strength"], settings.get("cautious", False)
        table = KeptCorrections(folder, _pages(self._scans))
        self._describe(table)
        if [*map(str, _treatments(table, self._scans))] != settings.get("corrections", ["", ""]):
            self.correct((), ())  # which a kill has left undone, or the file was edited

    def _found(self, side: dict[str, Any], scans: Path | None) -> Path:
        """A scan is known by its digest, wherever it lies."""
        name, digest = side["input"].rpartition(", page ")[0] or side["input"], side.get("sha256")
        places = [self.folder / (side.get("path") or name), self.folder.parent / name, Path(name)]
        for path in [scans / name, scans] if scans else places if digest else places[:1]:
            if path.is_file() and digest in (None, file_sha256(path)):
                return path
        raise InputError(
            one_line(f"{name}: this scan was not found as it was; give its folder as --scans")
        )

    def _describe(self, table: KeptCorrections) -> None:
        made, sides = self._made, []
        for name, treatment in zip(SIDES, _treatments(table, self._scans), strict=True):
            own, flags = made[name], made[name].get("flags", [])
            known = {
                key: own.get(key) for key in ("sha256", "blank", "ghost_strength", "ghost_left")
            }
            places = tuple(
                FlaggedPlace(tuple(f["box"]), f["reason"], f["lightened"]) for f in flags
            )
            output = next(each for each in made["files"] if each.startswith(f"{name}."))
            sides.append(
                Side(
                    name=name,
                    stem=name,
                    output=output,
                    flags=len(flags),
                    places=places,
                    corrections=str(treatment),
                    **known,
                )
            )
        leaf = Leaf(
            status=made["status"],
            front=sides[0],
            back=sides[1],
            warnings=tuple(made["warnings"]),
            report="report.html",
        )
        pages = {page.name: page for page in _pages(self._scans)}
        self.finished = Finished(Book(folder=self.folder, leaves=(leaf,)), pages, table.entries())

    def correct(self, removed: Collection[Entry], added: Collection[Entry]) -> None:
        table = KeptCorrections(self.folder, _pages(self._scans))
        table.change(removed, added)
        treatments, settings = _treatments(table, self._scans), self._made["settings"]
        self.require_untouched("front")
        front, back = (self._made[side].get("protect") for side in SIDES)
        masks = front and self.folder / front, back and self.folder / back
        if [*map(bool, masks)] != settings.get("protected", [False, False]):
            raise InputError(
                "this leaf's masks are not on record; run `unbleed restore` again first"
            )
        sampling = {key: settings[key] for key in ("region", "draws", "chains") if key in settings}
        spec = SheetSpec(**settings.get("model", {}))
        fitting = Fitting(engine=settings["engine"], seed=self._made["seed"], spec=spec, **sampling)
        read_masks(masks, self._scans)  # which may be gone
        table.save()
        files, form = self._made["files"], {key: settings.get(key) for key in ("format", "quality")}
        with muted():  # the page shows them
            result = _restored(self._scans, treatments, Removal(*self.usual), masks, fitting)
            layers, report = "front_pale.png" in files, "report.html" in files
            result.write(self.folder, True, layers=layers, report=report, **form)
        self._made = _summary(self.folder)
        self._describe(table)

    def retouched(self, page: str) -> str | None:
        """Both pages are written together. An earlier release kept no digests, but wrote its
        results before their list."""
        digests, written = self._made.get("file_sha256"), (self.folder / SUMMARY).stat().st_mtime
        for name in listed_in(self.folder):
            if (path := self.folder / name).is_file() and (
                digests.get(name) != file_sha256(path)
                if digests
                else path.stat().st_mtime > written
            ):
                return name
        return None

    def pictures(self, side: Side) -> tuple[Scan, Path, Path]:
        scan = self._scans[SIDES.index(side.name)]
        return scan, self.folder / (side.output or ""), self.folder / f"{side.name}_ink.png"

    def files(self) -> set[str]:
        return {SUMMARY, CORRECTIONS, *listed_in(self.folder)}
