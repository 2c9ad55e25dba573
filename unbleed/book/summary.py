"""A book at a glance: book.csv, index.html, and the script that links its reports."""

import csv
import io
import json
import os
import re
from collections import Counter
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote

from unbleed.book.results import STATUSES, TABLE, Book, Leaf, PageFiles, Side
from unbleed.outputs import one_line, write_text
from unbleed.report.page import write_page
from unbleed.scans.metadata.carried import SOFTWARE

_OF_EACH_SIDE = (
    *("facing_strength", "facing_source", "beneath_strength", "beneath_source"),
    *("flags", "corrections"),
)
_COLUMNS = (
    *("leaf", "front", "back", "status", "confidence", "front_ghost_strength"),
    *("back_ghost_strength", "front_blank", "back_blank", "front_output", "back_output", "notes"),
    *("front_sha256", "back_sha256", "software", "settings"),
    *(f"{side}_{what}" for side in ("front", "back") for what in _OF_EACH_SIDE),
)


def tally(book: Book) -> str:
    counts = Counter(leaf.status for leaf in book.leaves)
    found = ", ".join(f"{counts[name]} {name}" for name in STATUSES if counts[name])
    return f"{len(book.leaves)} {'leaf' if len(book.leaves) == 1 else 'leaves'}: {found}."


def write_table(path: Path, book: Book) -> None:
    text = io.StringIO()
    text.write("\ufeff" + ",".join(_COLUMNS) + "\r\n")  # the mark tells Excel that it is UTF-8
    rows = (row_of(n, leaf) + _rest_of_row(leaf, book) for n, leaf in enumerate(book.leaves, 1))
    csv.writer(text, quoting=csv.QUOTE_STRINGS).writerows(rows)
    write_text(path, text.getvalue())


def row_of(number: int, leaf: Leaf) -> list[object]:
    sides = leaf.front, leaf.back or Side(name="", stem="")
    figures = leaf.confidence, *(side.ghost_strength for side in sides)
    return [
        number,
        *(_as_text(side.name) for side in sides),
        leaf.status,
        *(None if figure is None else round(figure, 3) for figure in figures),
        *({True: "yes", False: "no", None: None}[side.blank] for side in sides),
        *(_as_text(side.output or "") for side in sides),
        _as_text(" ".join(leaf.warnings)),
        *(side.sha256 for side in sides),
    ]


def _rest_of_row(leaf: Leaf, book: Book) -> list[object]:
    settings = dict(book.settings)
    if "ghosts" in settings and leaf.status not in ("failed", "skipped"):
        settings["ghosts"] = leaf.ghosts
    cells = [_cell_of(side, what) for side in (leaf.front, leaf.back) for what in _OF_EACH_SIDE]
    return [SOFTWARE, json.dumps(settings), *cells]


def _cell_of(side: Side | None, what: str) -> object:
    value = side and getattr(side, what)
    if isinstance(value, str):  # corrections begin with words of ours
        return one_line(value) or None if what == "corrections" else _as_text(value)
    return round(value, 3) if isinstance(value, float) else value


def _as_text(cell: str) -> str | None:
    """Put an apostrophe before what a spreadsheet would take for a formula, number or date."""
    cell = one_line(cell)
    formula = re.match(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]", cell)
    has_suffix_or_words = re.search(r"\.[^\W\d_]\w*[^\W\d_]|\.j[p2]\w|[^\W\d_] [^\W\d_]", cell)
    return f"'{cell}" if cell and (formula or not has_suffix_or_words) else cell or None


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
