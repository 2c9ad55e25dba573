"""The end of a run: its notes, its summaries, and its PDF."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from unbleed.book.overview import write_index, write_navigation, write_no_report
from unbleed.book.ownership import OwnFiles
from unbleed.book.pages import Found, Page
from unbleed.book.results import (
    CHANGED,
    FLAGS,
    INDEX,
    NAVIGATION,
    NO_REPORT,
    PDF,
    TABLE,
    Book,
    Leaf,
)
from unbleed.book.summary import write_flags, write_table
from unbleed.errors import GHOSTS, MATCHED, InputError, some
from unbleed.outputs import one_line, unfinished_path
from unbleed.scans.metadata.carried import Provenance

_WAYS: dict[str | None, str] = {"left": "left to right", "right": "right to left"}
_WAYS |= {"top": "top to bottom", "bottom": "bottom to top"}


def summarised(
    book: Book, source: Path, found: Found, files: OwnFiles, order: str, dropped: Sequence[Page]
) -> Book:
    """`order` is the one that was asked for, and the `dropped` pages are left out of the PDF."""
    notes = [*book.notes, *_notes(book, found, files, order)]
    if dropped:
        numbers = ", ".join(str(page.index + 1) for page in dropped)
        notes.append(f"Blank, and so left out of {PDF}: page{'s' * bool(dropped[1:])} {numbers}.")
    book = replace(book, notes=tuple(map(one_line, notes)))
    aside = unfinished_path(book.folder / "summaries")
    write_table(aside / TABLE, book)
    write_flags(aside / FLAGS, book)
    write_index(aside / INDEX, book, title=source.resolve().name)
    write_navigation(aside / NAVIGATION, book)
    write_no_report(aside / NO_REPORT)
    for name in (TABLE, FLAGS, INDEX, NAVIGATION, NO_REPORT):
        files.install(name, aside / name)
    return book


def blank_scans(book: Book, pages: Mapping[str, Page], files: OwnFiles) -> list[Page]:
    """Those with no writing on any half. One that the user has corrected or retouched is none."""
    blank: dict[Page, bool] = {}
    for side in (side for leaf in book.leaves for side in leaf.sides):
        scan = pages[side.name].whole
        blank[scan] = blank.get(scan, True) and bool(side.blank) and not side.corrections
    found = [
        scan for scan, is_blank in blank.items() if is_blank and not files.retouched(scan.stem)
    ]
    return sorted(found, key=lambda scan: scan.index) if len(found) < len(blank) else []


def write_pdf(
    source: Path, pages: list[Page], book: Book, files: OwnFiles, dropped: Sequence[Page]
) -> None:
    from pikepdf import PdfError

    from unbleed.scans.pdf_writing import replace_pages

    restored = _outputs(leaf for leaf in book.leaves if leaf.status in CHANGED)
    names = {page.index: files.retouched(page.stem) or restored.get(page.stem) for page in pages}
    pictures = {number: book.folder / name for number, name in names.items() if name}
    made = Provenance("restored", book.settings, ((source.name, pages[0].file_digest),))
    target = unfinished_path(book.folder / "summaries") / PDF
    try:
        replace_pages(source, target, pictures, made, {page.index for page in dropped})
    except PdfError as error:
        cause = f"its pages are restored, but it is too damaged to hold them ({error})"
        raise InputError(one_line(f"{source}: {cause}")) from error
    files.install(PDF, target)


def _notes(book: Book, found: Found, files: OwnFiles, order: str) -> Iterator[str]:
    if found.strays:
        yield f"Ignored, because they are not scans: {some(found.strays)}."
    if found.copies:
        yield f"Ignored, because they are copies of other scans: {some(found.copies)}."
    names = Counter(path.with_suffix("") for path in {page.path for page in found.pages})
    if twice := sorted(path.name for path, count in names.items() if count > 1):
        yield (
            f"Taken as different pages, although they differ only in suffix: {some(twice)}. "
            "If some are copies, move those to another folder and use --force."
        )
    gone = files.journal.stems - _outputs(book.leaves).keys()
    left = [name for stem in sorted(gone) for name in files.of(stem)]
    if pages := [name for name in left if name.startswith("pages/")]:
        yield f"Kept from an earlier run, although their scans are gone or failed: {some(pages)}."
    leaves = book.leaves
    if halves := [side for leaf in leaves for side in leaf.sides if side.half]:
        count, way = len(halves) // 2, _WAYS[halves[0].half]
        scans = "One scan is an opening" if count == 1 else f"{count} scans are openings"
        yield f"{scans} of two pages, read from {way}. If that is wrong, use --spreads no."
    done = [leaf for leaf in leaves if leaf.status not in ("failed", "skipped")]
    if older := sum(leaf.ghosts != book.settings["ghosts"] for leaf in done):
        yield (
            f"An earlier release made {older} of the leaves, and removed only the back's ghost. "
            f"To redo them, use --ghosts {','.join(GHOSTS)}."
        )
    if (
        not halves
        and len(leaves) > 2
        and sum(leaf.status in MATCHED for leaf in leaves) < len(leaves) / 3
    ):
        advice = "name some pairs with --corrections" if order == "auto" else "leave out --order"
        yield f"Few scans match in this order. If these pages do show through, {advice}."


def _outputs(leaves: Iterable[Leaf]) -> dict[str, str]:
    """By the stem of the whole scan."""
    names = (side.output for leaf in leaves for side in leaf.sides if side.output)
    return {PurePosixPath(name).stem: name for name in names}
