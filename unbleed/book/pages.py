"""Which pages a book has, in which order, and what their results are called."""

import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from natsort import natsort_keygen, ns

from unbleed.book.copies import find_copies
from unbleed.errors import InputError
from unbleed.outputs import one_line
from unbleed.scans import page_count
from unbleed.scans.reading import blaming, file_format
from unbleed.scans.remembered import file_sha256

# A file with such a suffix was meant as a page, so failing to read it is reported.
_PAGE_SUFFIXES = {
    *(".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jpe", ".jp2", ".j2k", ".jpx", ".jpf", ".webp"),
    *(".bmp", ".pbm", ".pgm", ".ppm", ".pnm", ".pdf", ".gif", ".heic", ".heif", ".avif", ".jxl"),
}
_NATURAL = natsort_keygen(alg=ns.IGNORECASE)


@dataclass(frozen=True)
class Page:
    """`stem` names the page's results. `error` says why its file can't be opened."""

    path: Path
    index: int
    name: str
    stem: str
    file_digest: str = ""
    error: str = ""


class Found(NamedTuple):
    """With the names of the files that were passed over."""

    pages: list[Page]
    strays: list[str]
    copies: list[str]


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
    repeats = Counter(_folded(path.stem) for path in masters)
    for path in masters:
        stem = path.stem if repeats[_folded(path.stem)] == 1 else f"{path.stem}_{path.suffix[1:]}"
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
    if path.suffix.lower() in _PAGE_SUFFIXES:
        return True
    try:
        return path.is_file() and file_format(path) is not None
    except OSError:
        return False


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


def _folded(stem: str) -> str:
    """What a file system that ignores case and the form of accents would compare."""
    return unicodedata.normalize("NFC", stem).casefold()


def _with_distinct_stems(pages: list[Page]) -> list[Page]:
    taken: set[str] = set()
    distinct = []
    for page in pages:
        stem, number = page.stem, 1
        while _folded(stem) in taken:
            number += 1
            stem = f"{page.stem}_{number}"
        taken.add(_folded(stem))
        distinct.append(replace(page, stem=stem))
    return distinct
