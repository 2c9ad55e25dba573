"""Which pages a book has, in which order, and what their results are called."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from natsort import natsort_keygen, ns

from unbleed.book.copies import find_copies
from unbleed.errors import InputError
from unbleed.outputs import identity, one_line
from unbleed.scans import page_count
from unbleed.scans.openings import HALVES, half_name
from unbleed.scans.reading import blaming, holds_a_scan
from unbleed.scans.remembered import file_sha256

# A file with such a suffix was meant as a page, so failing to read it is reported.
_PAGE_SUFFIXES = {
    *(".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jpe", ".jp2", ".j2k", ".jpx", ".jpf", ".webp"),
    *(".bmp", ".pbm", ".pgm", ".ppm", ".pnm", ".pdf", ".gif", ".heic", ".heif", ".avif", ".jxl"),
}
_NATURAL = natsort_keygen(alg=ns.IGNORECASE)


@dataclass(frozen=True)
class Page:
    """`stem` names the page's results. `error` says why its file can't be opened.

    A page may be the "left" or "right" `half` of an `opening`, cut at the column `gutter`.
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
    return [f"{page.stem}_{half}" for half in HALVES]


def halves_of(page: Page, gutter: int, taken: set[str]) -> tuple[Page, Page]:
    """The left and the right. Their stems are none of those `taken`, which are `folded`."""
    left, right = (
        replace(
            page,
            name=half_name(page.name, half),
            stem=_free(stem, taken),
            opening=page,
            half=half,
            gutter=gutter,
        )
        for half, stem in zip(HALVES, half_stems(page), strict=True)
    )
    return left, right


class Found(NamedTuple):
    """With the names of the files that were passed over."""

    pages: list[Page]
    strays: list[str]
    copies: list[str]

    def without(self, files: Sequence[Path], source: Path) -> "Found":
        """Less these `files`, which are no pages although they may lie among the scans."""
        others = set(map(identity, files))
        pages = [page for page in self.pages if identity(page.path) not in others]
        strays = [name for name in self.strays if identity(source / name) not in others]
        return Found(pages or self.pages, strays, self.copies)


def find_pages(source: Path, known_copies: dict[str, str] | None = None) -> Found:
    """The pages of a folder or a file, in natural order. See `find_copies` for `known_copies`."""
    digest = cache(file_sha256)
    if not source.is_dir():
        return Found(_pages_of(source, source.stem, digest), [], [])
    with blaming(source):
        entries = sorted(source.iterdir(), key=_natural_order)
        files = [path for path in entries if not path.name.startswith(".") and not path.is_dir()]
    scans = dict.fromkeys(filter(_is_scan, files))
    if not scans:
        raise InputError(one_line(f"{source}: there are no scans in this folder"))
    copies = find_copies(list(scans), digest, {} if known_copies is None else known_copies)
    masters, pages = [path for path in scans if path not in copies], []
    repeats = Counter(folded(path.stem) for path in masters)
    for path in masters:
        stem = path.stem if repeats[folded(path.stem)] == 1 else f"{path.stem}_{path.suffix[1:]}"
        try:
            pages += _pages_of(path, stem, digest)
        except InputError as error:
            pages.append(Page(path, 0, path.name, stem, error=str(error)))
    strays = [path.name for path in files if path not in scans]
    return Found(_with_distinct_stems(pages), strays, [p.name for p in scans if p in copies])


def _natural_order(path: Path) -> tuple[object, ...]:
    # The stem on its own first, so that "12.tif" comes before "12a.tif" and "12-verso.tif".
    return _NATURAL(one_line(path.stem)), path.name


def _is_scan(path: Path) -> bool:
    return path.suffix.lower() in _PAGE_SUFFIXES or holds_a_scan(path)


def _pages_of(path: Path, stem: str, digest_of: Callable[[Path], str]) -> list[Page]:
    count = page_count(path)
    with blaming(path):
        if not count:
            raise InputError("it has no pages")
        digest = digest_of(path)
    if count == 1:
        return [Page(path, 0, path.name, stem, digest)]
    return [
        Page(path, index, f"{path.name}, page {index + 1}", f"{stem}_{index + 1:04}", digest)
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
