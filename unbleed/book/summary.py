"""A book at a glance: book.csv and index.html."""

import csv
import io
import json
import re
from collections import Counter
from pathlib import Path

from unbleed.book.results import STATUSES, Book, Leaf, Side
from unbleed.outputs import one_line, write_text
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
