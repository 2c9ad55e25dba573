"""The pages for looking through a book: index.html, and the script that links its reports."""

import json
import os
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote

from unbleed.book.results import STATUSES, TABLE, Book, Leaf, PageFiles, Side
from unbleed.book.summary import tally
from unbleed.outputs import one_line, write_text
from unbleed.report.page import write_page


class _Group(NamedTuple):
    heading: str
    meaning: str = ""


class _ResultLink(NamedTuple):
    label: str
    viewable: bool


_GROUPS = _FAILED, _FLAGGED, _DOUBTFUL, _SKIPPED, _SOUND = (
    _Group("Failed", "Nothing was written for these."),
    _Group("Flagged", "A page's own marks may have been lightened. The most flagged come first."),
    _Group("Worth a look"),
    _Group("Skipped", "Copied unchanged, as the corrections ask."),
    _Group("Restored"),
)
_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".tif": "TIFF", ".jp2": "JPEG 2000"}
_VIEWABLE = (".png", ".jpg")


def write_index(path: Path, book: Book, *, title: str) -> None:
    """Write the overview, with the leaves that most need a look first."""
    groups: dict[_Group, list[tuple[int, Leaf]]] = {group: [] for group in _GROUPS}
    for number, leaf in sorted(enumerate(book.leaves, 1), key=lambda item: _urgency(item[1])):
        groups[_group_of(leaf)].append((number, leaf))
    present = {leaf.status for leaf in book.leaves}
    write_page(
        path,
        "index.html",
        title=title,
        book=book,
        tally=tally(book),
        settings=_settings(book),
        table=TABLE,
        first_report=next((leaf.report for leaf in book.leaves if leaf.report), None),
        statuses=[status for status in STATUSES if status in present],
        groups=[(group, leaves) for group, leaves in groups.items() if leaves],
        files_of=PageFiles.of,
        flags_of=_flags,
        facts_of=_facts,
        result_of=_result_link,
        link=_link,
    )


def write_navigation(path: Path, book: Book) -> None:
    """Write the script from which each report learns its leaf's number, neighbours and notes."""
    reports = [
        {"leaf": number, "file": _link(PurePosixPath(leaf.report).name), "flagged": _flags(leaf)}
        | {"warnings": [one_line(each) for each in leaf.warnings]}
        for number, leaf in enumerate(book.leaves, 1)
        if leaf.report
    ]
    content = json.dumps({"leaves": len(book.leaves), "reports": reports})
    write_text(path, f"window.unbleedBook = {content};\n")


def _link(name: str) -> str:
    return quote(os.fsencode(name))


def _flags(leaf: Leaf) -> int:
    return sum(side.flags for side in leaf.sides)


def _urgency(leaf: Leaf) -> tuple[int, int]:
    return -_flags(leaf), -STATUSES.index(leaf.status)


def _group_of(leaf: Leaf) -> _Group:
    if leaf.status == "failed":
        return _FAILED
    if _flags(leaf):
        return _FLAGGED
    if leaf.status == "skipped":
        return _SKIPPED
    return _DOUBTFUL if leaf.doubtful else _SOUND


def _settings(book: Book) -> str:
    """Those that make "restored" mean less, or more, than usual."""
    strength = book.settings.get("strength", 1)
    said = ["Removal was cautious."] if book.settings.get("cautious") else []
    if strength != 1:
        said.append(f"The strength was {strength:g}, which removes {strength:.0%} of each ghost.")
    return " ".join(said)


def _facts(side: Side, leaf: Leaf) -> str:
    strengths = {
        "back": side.ghost_strength if leaf.status == "restored" else None,
        "facing": side.facing_strength,
        "beneath": side.beneath_strength,
    }
    found = [
        f"{kind} {value:.2f}{'' if kind in leaf.ghosts else ' (not removed)'}"
        for kind, value in strengths.items()
        if value is not None
    ]
    facts = [f"Ghost: {', '.join(found)}"] if found else []
    if side.blank:
        facts.append("blank")
    if side.flags:
        facts.append(f"{side.flags} flagged")
    return " \N{MIDDLE DOT} ".join(facts)


def _result_link(side: Side) -> _ResultLink:
    suffix = PurePosixPath(side.output or "").suffix
    viewable = suffix in _VIEWABLE
    what = "the whole opening's result" if side.half else "the result"
    kind = _FORMATS.get(suffix, suffix[1:].upper())
    return _ResultLink(f"{'Open' if viewable else 'Download'} {what} ({kind})", viewable)
