"""The end of a run: its notes, book.csv, index.html and restored.pdf."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from unbleed.book.overview import write_index
from unbleed.book.ownership import OwnFiles
from unbleed.book.pages import Found, Page
from unbleed.book.pairing import ORDERS
from unbleed.book.results import INDEX, PDF, TABLE, Book
from unbleed.book.summary import write_table
from unbleed.errors import InputError, warn
from unbleed.outputs import one_line, unfinished_path
from unbleed.scans.metadata.carried import Provenance


def summarised(book: Book, source: Path, found: Found, files: OwnFiles) -> Book:
    book = replace(book, notes=tuple(_notes(book, found, files)))
    aside = unfinished_path(book.folder / "summaries")
    write_table(aside / TABLE, book)
    write_index(aside / INDEX, book, title=source.resolve().name)
    for name in (TABLE, INDEX):
        files.install(name, aside / name)
    if book.pdf:
        _write_pdf(source, aside / PDF, found.pages, book, files)
        files.install(PDF, aside / PDF)
    if files.set_aside:
        moved = _some(files.set_aside)
        warn(f"Files that may hold your changes were moved, not replaced: {moved}.", stacklevel=3)
    return book


def _write_pdf(source: Path, target: Path, pages: list[Page], book: Book, files: OwnFiles) -> None:
    from pikepdf import PdfError

    from unbleed.scans.pdf_writing import replace_pages

    sides = [side for leaf in book.leaves if leaf.status == "restored" for side in leaf.sides]
    restored = {side.stem: side.output for side in sides}
    names = {page.index: files.retouched(page.stem) or restored.get(page.stem) for page in pages}
    pictures = {number: book.folder / name for number, name in names.items() if name}
    made = Provenance("restored", book.settings, ((source.name, pages[0].file_digest),))
    try:
        replace_pages(source, target, pictures, made)
    except PdfError as error:
        cause = f"its pages are restored, but it is too damaged to hold them ({error})"
        raise InputError(one_line(f"{source}: {cause}")) from error


def _notes(book: Book, found: Found, files: OwnFiles) -> Iterator[str]:
    if found.strays:
        yield f"Ignored, because they are not scans: {_some(found.strays)}."
    if found.copies:
        yield f"Ignored, because they are copies of other scans: {_some(found.copies)}."
    names = Counter(path.stem for path in {page.path for page in found.pages})
    if twice := sorted(name for name, count in names.items() if count > 1):
        yield (
            f"Taken as different pages, although they differ only in suffix: {_some(twice)}. "
            "If some are copies, move those to another folder and use --force."
        )
    made = {side.stem for leaf in book.leaves for side in leaf.sides if side.output}
    left = [name for stem in sorted(files.journal.stems - made) for name in files.of(stem)]
    if pages := [name for name in left if name.startswith("pages/")]:
        yield f"Kept from an earlier run, although their scans are gone or failed: {_some(pages)}."
    leaves = book.leaves
    if len(leaves) > 2 and sum(leaf.status == "restored" for leaf in leaves) < len(leaves) / 3:
        other = next(choice for choice in ORDERS if choice != book.settings["order"])
        yield f"Few scans match. If these pages do show through, try --order {other}."


def _some(names: list[str]) -> str:
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return one_line(", ".join(names[:5])) + more
