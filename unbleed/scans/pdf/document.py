"""Opening a PDF, once for all of its pages."""

import io
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pikepdf

from unbleed.errors import InputError
from unbleed.scans.limits import cut_short
from unbleed.scans.remembered import remembered

ONE_AT_A_TIME = threading.RLock()  # neither library is thread-safe
_ENDING = re.compile(rb"%%EOF|startxref\s+\d+[\r\n]\Z")
_LAST_BYTES = 2**14
_MOST_ADDED = 10_000  # objects made for rendering, which only a new parse frees


class _Source(io.RawIOBase):
    """A file without any padding at its end, which is open only while it is in use."""

    file: IO[bytes]

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.opened():
            self.size = _unpadded_size(self.file)

    @contextmanager
    def opened(self) -> Iterator[None]:
        with self.path.open("rb") as self.file:
            yield

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self.file.seek(self.size + offset) if whence == 2 else self.file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        data = self.file.read(max(min(len(buffer), self.size - self.file.tell()), 0))
        buffer[: len(data)] = data
        return len(data)


def _unpadded_size(file: IO[bytes]) -> int:
    end = file.seek(-1, 2) + 1
    padding = file.read(1).replace(b"F", b"") + b"\0 \r\n"
    while end:
        start = file.seek(max(end - _LAST_BYTES, 0))
        if (end := start + len(file.read(end - start).rstrip(padding))) > start:
            break
    start = file.seek(max(end - _LAST_BYTES, 0))
    if not _ENDING.search(file.read(end + 1 - start)):  # or some pages would be quietly salvaged
        raise cut_short()
    return end


def _parsed(path: Path) -> tuple[_Source, pikepdf.Pdf, list[pikepdf.Page]]:
    source = _Source(path)
    with source.opened():
        try:
            pdf = pikepdf.open(source)  # type: ignore[arg-type]
        except pikepdf.PasswordError:
            raise InputError("the PDF needs a password") from None
        stated, pages = pdf.Root.Pages.get("/Count"), list(pdf.pages)
    if isinstance(stated, int) and stated > len(pages):
        raise InputError("the PDF's list of pages is damaged")
    return source, pdf, pages


_holder = remembered(lambda path: [_parsed(path)])


@contextmanager
def reading(path: Path) -> Iterator[tuple[pikepdf.Pdf, list[pikepdf.Page]]]:
    """The document and its pages. They are shared: objects may be added, but none changed."""
    with ONE_AT_A_TIME:
        source, pdf, pages = (held := _holder(path))[0]
        with source.opened():
            yield pdf, pages
            objects = pdf.make_indirect(pikepdf.Dictionary()).objgen[0]
            is_bloated = objects > _MOST_ADDED + 2 * int(pdf.trailer.get("/Size", 0))
        if is_bloated:
            held[0] = _parsed(path)


@contextmanager
def editing(path: Path) -> Iterator[tuple[pikepdf.Pdf, list[pikepdf.Page]]]:
    with ONE_AT_A_TIME:
        source, pdf, pages = _parsed(path)
        with source.opened(), pdf:
            yield pdf, pages
