"""Scans that a folder holds twice, as a master and as a copy for viewing."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from unbleed.book.journal import key_of
from unbleed.errors import InputError
from unbleed.scans import Scan
from unbleed.scans.likeness import same_picture
from unbleed.scans.reading import blaming, page_count, read_quietly
from unbleed.threads import in_threads

_BEST_FIRST = ("TIFF", "PNG", "PNM", "BMP", "JPEG 2000", "WebP", "JPEG", "PDF")


def find_copies(
    scans: Sequence[Path], digest: Callable[[Path], str], known: dict[str, str]
) -> set[Path]:
    """Of files that differ only in suffix and show the same picture, all but the best.

    `known` remembers, for the digests of two files, that of the copy or "".
    """
    by_stem = defaultdict(list)
    for path in scans:
        by_stem[path.stem].append(path)

    def copy_among(first: Path, second: Path) -> Path | None:
        try:
            with blaming(first):
                digests = digest(first), digest(second)
                if (key := key_of(*digests)) not in known:
                    lesser = _lesser(first, second)
                    known[key] = digest(lesser) if lesser else ""
        except InputError:  # which the page that can't be read will report
            return None
        return second if known[key] == digests[1] else first if known[key] else None

    pairs = [(a, b) for same in by_stem.values() for n, a in enumerate(same) for b in same[n + 1 :]]
    return set(filter(None, in_threads(lambda pair: copy_among(*pair), pairs)))


def _lesser(*paths: Path) -> Path | None:
    """Files of several pages are compared by their first and last."""
    if (count := page_count(paths[0])) != page_count(paths[1]):
        return None
    for page in {count - 1, 0}:
        scans = [read_quietly(path, page) for path in paths]
        if not same_picture(*(scan.pixels for scan in scans)):
            return None
    return min(scans[::-1], key=_worth).path


def _worth(scan: Scan) -> tuple[int, ...]:
    height, _, channels = scan._image.shape
    return scan.bit_depth > 1, height, channels, scan.bit_depth, -_BEST_FIRST.index(scan.format)
