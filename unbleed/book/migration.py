"""Bringing the progress of a book to the present format.

Format 1 kept no digests, by which to tell unchanged files. Format 2 only counted the flags.
"""

import csv
import html
import re
from pathlib import Path

from unbleed.book.journal import Journal
from unbleed.book.ownership import UNKNOWN
from unbleed.book.results import INDEX, PDF, TABLE, PageFiles, leaf_from_record
from unbleed.book.summary import row_of
from unbleed.errors import InputError
from unbleed.scans.reading import read_quietly
from unbleed.scans.remembered import file_sha256

_COLUMNS = 12
_AFTER_THE_JOURNAL = 60  # seconds within which a run wrote its index
# The last update to a restored PDF, as it was written. An editor rewrites it or adds another.
_PDF_ENDING = re.compile(rb"\d+ 1\n\d{10} 00000 n \ntrailer\n<<.*>>\nstartxref\n\d+\n%%EOF\n\Z")


_FLAG = re.compile(
    r'data-box="([\d ]+)">.*?"reason">([^<]*) \((\d+) of 255 levels lighter\)', re.DOTALL
)


def recover_flags(journal: Journal) -> None:
    """From each leaf's report, which lists the front's and then the back's."""
    for leaf in (record["leaf"] for record in journal.sections["leaf"].values()):
        sides = [side for side in (leaf["front"], leaf["back"]) if side and side.get("flags")]
        if not (
            sides and leaf["report"] and (path := journal.path.parent / leaf["report"]).is_file()
        ):
            continue
        found = _FLAG.findall(path.read_text("utf-8", "replace"))
        for side in sides:
            own, found = found[: side["flags"]], found[side["flags"] :]
            side["places"] = [
                ([*map(int, box.split())], html.unescape(why[:1].lower() + why[1:]), float(levels))
                for box, why, levels in own
            ]


def file_digests(journal: Journal) -> dict[str, str]:
    folder, leaves = journal.path.parent, journal.sections["leaf"].values()
    sizes = {name: size for record in leaves for name, size in record["sizes"].items()}
    checks = {TABLE: _is_our_table, INDEX: _is_our_index, PDF: _is_our_pdf}
    verdicts: dict[str, bool | None] = {
        name: check(folder / name, journal) or None
        for name, check in checks.items()
        if (folder / name).is_file()
    }
    for files in map(PageFiles, journal.stems):
        possible = {
            files.png,
            files.page(".tif"),
            files.ink,
            files.report,
            files.before,
            files.after,
        }
        # A leaf that was cut short, or whose scans are gone, has files but no record.
        for name in possible & sizes.keys() or possible:
            if (folder / name).is_file():
                verdicts[name] = _is_our_page(folder, name, files, sizes.get(name))
    return {
        name: UNKNOWN if ours is None else file_sha256(folder / name) if ours else "changed"
        for name, ours in verdicts.items()
    }


def _is_our_page(folder: Path, name: str, files: PageFiles, size: int | None) -> bool | None:
    """None if nothing tells. A change to a compressed file shows in its size."""
    status, thumbnail = (folder / name).stat(), folder / files.after
    if size not in (None, status.st_size):
        return False
    if name in (files.before, files.after) or (size and not _is_uncompressed(folder / name)):
        return True
    # The thumbnail was written last. But a copy of the folder has other times.
    return False if thumbnail.exists() and status.st_mtime > thumbnail.stat().st_mtime else None


def _is_uncompressed(path: Path) -> bool:
    try:
        return path.suffix == ".tif" and bool(read_quietly(path)._tags.get("uncompressed", True))
    except InputError:
        return True


def _is_our_table(path: Path, journal: Journal) -> bool:
    leaves = (leaf_from_record(record["leaf"]) for record in journal.sections["leaf"].values())
    rows = (row_of(0, leaf)[1:_COLUMNS] for leaf in leaves)
    expected = sorted(["" if cell is None else str(cell) for cell in row] for row in rows)
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *found = csv.reader(file)
    except (ValueError, csv.Error):
        return False
    return len(header) == _COLUMNS and sorted(row[1:] for row in found) == expected


def _is_our_index(path: Path, journal: Journal) -> bool:
    is_whole = path.read_bytes().rstrip().endswith(b"</html>")
    return is_whole and path.stat().st_mtime < journal.path.stat().st_mtime + _AFTER_THE_JOURNAL


def _is_our_pdf(path: Path, journal: Journal) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        return bool(_PDF_ENDING.search(file.read()))
