"""A book's overview, index.html, and what links its reports."""

import json
import os
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, Literal, NamedTuple
from urllib.parse import quote

from unbleed.book.results import (
    FLAGS,
    NO_REPORT,
    STATUSES,
    TABLE,
    Book,
    Leaf,
    PageFiles,
    Side,
)
from unbleed.book.summary import tally
from unbleed.errors import MATCHED
from unbleed.outputs import one_line, write_text
from unbleed.report.page import write_page


class _Group(NamedTuple):
    heading: str
    meaning: str = ""


class _ResultLink(NamedTuple):
    label: str
    viewable: bool


_GROUPS = _FAILED, _FLAGGED, _DOUBTFUL, _SKIPPED, _UNCHANGED, _SOUND = (
    _Group("Failed", "Nothing was written for these."),
    _Group("Flagged", "A page's own marks may have been lightened. The most flagged come first."),
    _Group("Worth a look"),
    _Group("Skipped", "Copied unchanged, as the corrections ask."),
    _Group("Unchanged", "A ghost was found, but nothing was removed."),
    _Group("Restored"),
)
_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".tif": "TIFF", ".jp2": "JPEG 2000"}
_VIEWABLE = (".png", ".jpg")


def write_index(path: Path, book: Book, *, title: str) -> None:
    write_page(path, "index.html", **index_content(book, title, link_to))


def index_content(book: Book, title: str, link: Callable[[str], str]) -> dict[str, Any]:
    """For the template, with the leaves that most need a look first. `link` gives a file's URL."""
    groups: dict[_Group, list[tuple[int, Leaf]]] = {group: [] for group in _GROUPS}
    for number, leaf in _by_urgency(book):
        groups[_group_of(leaf)].append((number, leaf))
    present = {leaf.status for leaf in book.leaves}
    return {
        "title": title,
        "book": book,
        "tally": tally(book),
        "settings": _settings(book),
        "tables": {"leaves": TABLE, "flags": FLAGS},
        "first_report": next((leaf.report for leaf in book.leaves if leaf.report), None),
        "statuses": [status for status in STATUSES if status in present],
        "groups": [(group, leaves) for group, leaves in groups.items() if leaves],
        "files_of": PageFiles.of,
        "flags_of": _flags,
        "facts_of": facts_of,
        "tone_of": tone_of,
        "result_of": _result_link,
        "link": link,
    }


def write_navigation(path: Path, book: Book) -> None:
    write_text(path, navigation(book))


def navigation(book: Book) -> str:
    """The script from which each report learns its leaf's number, neighbours and notes."""
    reports = []
    for number, leaf in enumerate(book.leaves, 1):
        known: dict[str, Any] = {"leaf": number, "flagged": _flags(leaf)}
        known["warnings"] = [one_line(each) for each in leaf.warnings]
        if leaf.report:
            known["file"] = link_to(PurePosixPath(leaf.report).name)
        else:
            known |= {
                "file": f"../{NO_REPORT}?{number}",
                "status": leaf.status,
                "tone": tone_of(leaf),
            }
            known["sides"] = [
                {
                    "name": one_line(side.name),
                    "picture": side.output and link_to(PageFiles(side.stem).after),
                }
                for side in leaf.sides
            ]
        reports.append(known)
    flagged = [number for number, leaf in _by_urgency(book) if _flags(leaf)]
    content = json.dumps({"leaves": len(book.leaves), "reports": reports, "flagged": flagged})
    return f"window.unbleedBook = {content};\n"


def write_no_report(path: Path) -> None:
    """The one page that stands for every leaf without a report."""
    write_page(path, "no_report.html")


def tone_of(leaf: Leaf) -> Literal["good", "plain", "doubtful", "failed"]:
    if leaf.status == "failed":
        return "failed"
    return (
        "doubtful"
        if leaf.doubtful or _flags(leaf)
        else "good"
        if leaf.status == "restored"
        else "plain"
    )


def link_to(name: str) -> str:
    return quote(os.fsencode(name))


def _flags(leaf: Leaf) -> int:
    return sum(side.flags for side in leaf.sides)


def _by_urgency(book: Book) -> list[tuple[int, Leaf]]:
    numbered = enumerate(book.leaves, 1)
    return sorted(numbered, key=lambda each: (-_flags(each[1]), -STATUSES.index(each[1].status)))


def _group_of(leaf: Leaf) -> _Group:
    if leaf.status == "failed":
        return _FAILED
    if _flags(leaf):
        return _FLAGGED
    if leaf.status == "skipped":
        return _SKIPPED
    return _DOUBTFUL if leaf.doubtful else _UNCHANGED if leaf.status == "unchanged" else _SOUND


def _settings(book: Book) -> str:
    """Those that make "restored" mean less, or more, than usual."""
    strength = book.settings.get("strength", 1)
    said = ["Removal was cautious."] if book.settings.get("cautious") else []
    if strength != 1:
        said.append(f"The strength was {strength:g}, which removes {strength:.0%} of each ghost.")
    return " ".join(said)


def facts_of(side: Side, leaf: Leaf) -> str:
    strengths = {
        "back": side.ghost_strength if leaf.status in MATCHED else None,
        "facing": side.facing_strength,
        "beneath": side.beneath_strength,
    }
    found = [
        f"{kind} {value:.2f}{'' if kind in leaf.ghosts else ' (not removed)'}"
        for kind, value in strengths.items()
        if value is not None
    ]
    facts = [f"Ghost: {', '.join(found)}"] if found else []
    if side.ghost_left is not None:
        facts.append(f"{side.ghost_left:.0%} of it left")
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
