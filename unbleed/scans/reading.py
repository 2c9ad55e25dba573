"""Recognise a file by its content and hand it to its decoder."""

import logging
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from unbleed.errors import InputError, is_lack_of_memory, warn
from unbleed.outputs import one_line
from unbleed.scans.limits import check_page, cut_short
from unbleed.scans.remembered import sha256_of
from unbleed.scans.scan import Scan, scan_of

# Format: how its files begin, and the module that decodes them.
_FORMATS = {
    "TIFF": (rb"II[*+]\0|MM\0[*+]", "tiff"),
    "PNG": (rb"\x89PNG\r\n\x1a\n", "png"),
    "JPEG": (rb"\xff\xd8\xff", "jpeg"),
    "JPEG 2000": (rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "jpeg2000"),
    "WebP": (rb"RIFF....WEBP", "pictures"),
    "BMP": (rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", "pictures"),
    "PNM": (rb"P[1-6]\s+[#\d]", "pnm"),
    "PDF": (rb".{0,1019}%PDF-", "pdf.reading"),
}
PAGED_FORMATS = ("TIFF", "PDF")

# These log what they dislike in a file, which Python would print beside our one line.
for _library in ("tifffile", "imagecodecs", "PIL", "pikepdf", "pypdfium2"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def read_scan(path: str | os.PathLike[str], page: int = 0) -> Scan:
    """Read a TIFF, PNG, JPEG, JPEG 2000, WebP, BMP, PNM or PDF file, whatever its suffix.

    `page` counts from 0. Raises `InputError`, naming the file and the cause, if the file is
    missing, empty, truncated, damaged, not an image, or over `MAX_PIXELS` or `MAX_BANDS`.
    Each of the scan's `warnings` is also an `UnbleedWarning`.

    Returns
    -------
    Scan
        Its `pixels` are float32 (y, x, channel), from 0 to 1.

    Examples
    --------
    >>> from PIL import Image
    >>> Image.new("RGB", (60, 40), "white").save("page.png")
    >>> read_scan("page.png").pixels.shape
    (40, 60, 3)
    """
    scan = read_quietly(path, page)
    for message in scan.warnings:
        warn(message, stacklevel=2)
    return scan


def read_quietly(path: str | os.PathLike[str], page: int = 0) -> Scan:
    """For a caller that passes the scan's warnings on with its own."""
    path = Path(path)
    with blaming(f"{path}, page {page + 1}" if page else path):
        kind = _known_format(path)
        if kind in PAGED_FORMATS:
            raster = _decoder(kind).read(path, page)
        else:
            check_page(page, 1)
            raster = _decoder(kind).read(path)
        name = f"{path.name}, page {page + 1}" if raster.pages > 1 else path.name
        lost = [
            f"its {part} is damaged, so results will lack some of it"
            for part in raster.metadata.damaged
        ]
        said = tuple(one_line(f"{name}: {message}.") for message in (*raster.warnings, *lost))
        origin = {"format": kind, "path": path, "page": page, "sha256": sha256_of(path)}
        return scan_of(raster, name=name, warnings=said, **origin)


def page_count(path: str | os.PathLike[str]) -> int:
    """The pages of a TIFF or PDF, not counting thumbnails; 1 for any other image.

    Returns
    -------
    int
    """
    path = Path(path)
    with blaming(path):
        kind = _known_format(path)
        return _decoder(kind).count(path) if kind in PAGED_FORMATS else 1


def file_format(path: Path) -> str | None:
    """The format that a file's first bytes announce, if it is one that can be read."""
    with path.open("rb") as file:
        start = file.read(1024)
    matches = (kind for kind, (magic, _) in _FORMATS.items() if re.match(magic, start, re.DOTALL))
    return next(matches, None)


def holds_a_scan(path: Path) -> bool:
    try:
        return path.is_file() and file_format(path) is not None
    except OSError:
        return False


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Turn whatever goes wrong while reading into one line that names `source`."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # decoders raise anything at all on damaged files
        if is_lack_of_memory(error):
            raise MemoryError from error
        raise InputError(one_line(f"{source}: {_cause(error)}")) from error


def _cause(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, FileNotFoundError):
        return "no such file"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    if "truncated" in str(error):
        return str(cut_short())
    return f"the file is damaged or truncated ({str(error)[:120] or type(error).__name__})"


def _known_format(path: Path) -> str:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError("this is a folder, not a file" if path.is_dir() else "not a regular file")
    if not status.st_size:
        raise InputError("the file is empty")
    if kind := file_format(path):
        return kind
    raise InputError(f"not an image in a supported format ({', '.join(_FORMATS)})")


def _decoder(kind: str) -> ModuleType:
    return import_module(f"unbleed.scans.{_FORMATS[kind][1]}")
