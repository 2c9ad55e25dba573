"""Which pages a book has, in which order, and what their results are called."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from unbleed.book.copies import find_copies
from unbleed.book.journal import NAME as JOURNAL
from unbleed.book.name_order import are_two_sides, in_natural_order, in_order
from unbleed.book.results import FOLDERS
from unbleed.errors import InputError
from unbleed.outputs import identity, one_line
from unbleed.phrases import some
from unbleed.scans import page_count
from unbleed.scans.openings import HALVES, HALVES_ON_ITS_SIDE, half_name
from unbleed.scans.reading import blaming, holds_a_scan
from unbleed.scans.remembered import file_sha256

# A file with such a suffix was meant as a page, so failing to read it is reported.
_PAGE_SUFFIXES = {
    *(".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jpe", ".jp2", ".j2k", ".jpx", ".jpf", ".webp"),
    *(".bmp", ".pbm", ".pgm", ".ppm", ".pnm", ".pdf", ".gif", ".heic", ".heif", ".avif", ".jxl"),
}


@dataclass(frozen=True)
class Page:
    """`stem` names the page's results. `error` says why its file can't be opened.

    A page may be the "left" or "right" `half` of an `opening`, cut at the column `gutter`; or
    the "top" or "bottom" one, cut at that row.
    """

    path: Path
    index: int
    name: str
    stem: str
    file_digest: str = ""
    error: str = ""
    opening: "Page | None" = None
    half: str | None = None
    gutter: int = 0

    @property
    def whole(self) -> "Page":
        return self.opening or self


def half_stems(page: Page) -> list[str]:
    return [f"{page.stem}_{half}" for half in (*HALVES, *HALVES_ON_ITS_SIDE)]


def halves_of(
    page: Page, gutter: int, taken: set[str], names: Sequence[str] = HALVES
) -> tuple[Page, Page]:
    """Their stems are none of those `taken`, which are `folded`."""
    left, right = (
        replace(
            page,
            name=half_name(page.name, half),
            stem=_free(f"{page.stem}_{half}", taken),
            opening=page,
            half=half,
            gutter=gutter,
        )
        for half in names
    )
    return left, right


class Found(NamedTuple):
    """With the names of the files that were passed over, and `notes` on the rest."""

    pages: list[Page]
    strays: list[str]
    copies: list[str]
    notes: tuple[str, ...] = ()

    def without(self, files: Sequence[Path], source: Path) -> "Found":
        """Less these `files`, which are no pages although they may lie among the scans."""
        others = set(map(identity, files))
        pages = [page for page in self.pages if identity(page.path) not in others]
        strays = [name for name in self.strays if identity(source / name) not in others]
        return self._replace(pages=pages or self.pages, strays=strays)


def find_pages(source: Path, known_copies: dict[str, str] | None = None) -> Found:
    """The pages of a folder or a file, in order. See `find_copies` for `known_copies`."""
    digest = cache(file_sha256)
    if not source.is_dir():
        return Found(_pages_of(source, source.name, source.stem, digest), [], [])
    known, found = {} if known_copies is None else known_copies, Found([], [], [])
    folders, notes = _folders(source)
    for folder in folders:
        files = [path for path in _listed(folder) if not path.is_dir()]
        names = {path: path.relative_to(source).as_posix() for path in files}
        scans = dict.fromkeys(in_order(list(filter(_is_scan, files))))
        copies = find_copies(list(scans), digest, known)
        masters = [path for path in scans if path not in copies]
        repeats = Counter(folded(path.stem) for path in masters)
        for path in masters:
            stem = path.stem if folder == source else f"{folder.name}_{path.stem}"
            stem += f"_{path.suffix[1:]}" * (repeats[folded(path.stem)] > 1)
            try:
                found.pages.extend(_pages_of(path, names[path], stem, digest))
            except InputError as error:
                found.pages.append(Page(path, 0, names[path], stem, error=str(error)))
        found.strays.extend(names[path] for path in in_order(files) if path not in scans)
        found.copies.extend(names[path] for path in scans if path in copies)
        if not in_natural_order(masters):
            notes.append("The order follows the roman numerals, sides or counter in the names.")
    if not found.pages:
        raise InputError(
            one_line(" ".join([f"{source}: there are no scans in this folder.", *notes]))
        )
    return found._replace(
        pages=_with_distinct_stems(found.pages), notes=tuple(dict.fromkeys(notes))
    )


def _listed(folder: Path) -> list[Path]:
    with blaming(folder):
        return [path for path in folder.iterdir() if not path.name.startswith(".")]


def _folders(source: Path) -> tuple[list[Path], list[str]]:
    """Those to read, and notes. Two subfolders that hold most of the scans are two cameras'."""

    def scans_in(folder: Path) -> int:
        with suppress(InputError):
            return sum(not path.is_dir() and _is_scan(path) for path in _listed(folder))
        return 0

    ours = {name.partition("/")[0] for name in FOLDERS} if (source / JOURNAL).exists() else set()
    inner = [path for path in _listed(source) if path.is_dir() and path.name not in ours]
    counts = {path: n for path in in_order(inner) if (n := scans_in(path))}
    named = [two for two in pairwise(counts) if are_two_sides([path.name for path in two])]
    both = list(counts) if len(counts) == 2 and min(counts.values()) > scans_in(source) else []
    piles, notes = list(named[0]) if len(named) == 1 else both, []
    if piles:
        notes.append(f"The subfolders {piles[0].name} and {piles[1].name} were read as one book.")
    if unread := [path.name for path in counts if path not in piles]:
        notes.append(f"Not read, although they hold scans: the subfolders {some(unread)}.")
    return [source, *piles], notes


def _is_scan(path: Path) -> bool:
    return path.suffix.lower() in _PAGE_SUFFIXES or holds_a_scan(path)


def _pages_of(path: Path, name: str, stem: str, digest_of: Callable[[Path], str]) -> list[Page]:
    count = page_count(path)
    with blaming(path):
        if not count:
            raise InputError("it has no pages")
        digest = digest_of(path)
    if count == 1:
        return [Page(path, 0, name, stem, digest)]
    return [
        Page(path, index, f"{name}, page {index + 1}", f"{stem}_{index + 1:04}", digest)
        for index in range(count)
    ]


def folded(stem: str) -> str:
    """What a file system that ignores case and the form of accents would compare."""
    return unicodedata.normalize("NFC", stem).casefold()


def _with_distinct_stems(pages: list[Page]) -> list[Page]:
    taken: set[str] = set()
    return [replace(page, stem=_free(page.stem, taken)) for page in pages]


def _free(wanted: str, taken: set[str]) -> str:
    """A stem that was not `taken`, and now is."""
    stem, number = wanted, 1
    while folded(stem) in taken:
        number += 1
        stem = f"{wanted}_{number}"
    taken.add(folded(stem))
    return stem
