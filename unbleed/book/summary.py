"""A book at a glance: book.csv and flags.csv."""

import csv
import io
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from unbleed.book.results import STATUSES, Book, Leaf, Side
from unbleed.book.typed_table import as_text
from unbleed.outputs import one_line, write_text
from unbleed.scans.metadata.carried import SOFTWARE

_OF_EACH_SIDE = (
    *("facing_strength", "facing_source", "beneath_strength", "beneath_source"),
    *("flags", "corrections"),
)
_MEASURES = ("ghost_left", "ink_change")
_COLUMNS = (
    *("leaf", "front", "back", "status", "confidence", "front_ghost_strength"),
    *("back_ghost_strength", "front_blank", "back_blank", "front_output", "back_output", "notes"),
    *("front_sha256", "back_sha256", "software", "settings"),
    *(f"{side}_{what}" for side in ("front", "back") for what in _OF_EACH_SIDE),
    *(f"{side}_{what}" for side in ("front", "back") for what in _MEASURES),
)
_FLAG_COLUMNS = (
    "leaf",
    "page",
    "side",
    "flag",
    "left",
    "top",
    "width",
    "height",
    "lightened",
    "reason",
    "report",
)


def tally(book: Book) -> str:
    counts = Counter(leaf.status for leaf in book.leaves)
    found = ", ".join(f"{counts[name]} {name}" for name in STATUSES if counts[name])
    return f"{len(book.leaves)} {'leaf' if len(book.leaves) == 1 else 'leaves'}: {found}."


def write_table(path: Path, book: Book) -> None:
    rows = (row_of(n, leaf) + _rest_of_row(leaf, book) for n, leaf in enumerate(book.leaves, 1))
    _write_csv(path, _COLUMNS, rows)


def write_flags(path: Path, book: Book) -> None:
    """A leaf of an earlier release that has no report says only how many flags it has."""
    rows: list[list[object]] = []
    for number, leaf in enumerate(book.leaves, 1):
        for name, side in zip(("front", "back"), leaf.sides, strict=False):
            places = [(*place.box, place.lightened, place.reason) for place in side.places]
            for flag, place in enumerate(places or [(None,) * 6] * side.flags, 1):
                rows.append(
                    [number, as_text(side.name), name, flag, *place, as_text(leaf.report or "")]
                )
    _write_csv(path, _FLAG_COLUMNS, rows)


def _write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    text.write("\ufeff" + ",".join(columns) + "\r\n")  # the mark tells Excel that it is UTF-8
    csv.writer(text, quoting=csv.QUOTE_STRINGS).writerows(rows)
    write_text(path, text.getvalue())


def row_of(number: int, leaf: Leaf) -> list[object]:
    sides = leaf.front, leaf.back or Side(name="", stem="")
    figures = leaf.confidence, *(side.ghost_strength for side in sides)
    return [
        number,
        *(as_text(side.name) for side in sides),
        leaf.status,
        *(None if figure is None else round(figure, 3) for figure in figures),
        *({True: "yes", False: "no", None: None}[side.blank] for side in sides),
        *(as_text(side.output or "") for side in sides),
        as_text(" ".join(leaf.warnings)),
        *(side.sha256 for side in sides),
    ]


def _rest_of_row(leaf: Leaf, book: Book) -> list[object]:
    settings = dict(book.settings)
    if "ghosts" in settings and leaf.status not in ("failed", "skipped"):
        settings["ghosts"] = leaf.ghosts
    sides = leaf.front, leaf.back
    cells = [
        _cell_of(s, what) for each in (_OF_EACH_SIDE, _MEASURES) for s in sides for what in each
    ]
    return [SOFTWARE, json.dumps(settings), *cells]


def _cell_of(side: Side | None, what: str) -> object:
    value = side and getattr(side, what)
    if isinstance(value, str):  # corrections begin with words of ours
        return one_line(value) or None if what == "corrections" else as_text(value)
    return round(value, 3) if isinstance(value, float) else value
