"""Reading a table that came from a spreadsheet or was typed by hand."""

import csv
import difflib
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from unbleed.errors import InputError
from unbleed.outputs import one_line
from unbleed.scans.reading import blaming

SEPARATORS, NOTES = ",;\t|", "notes"
_LARGEST = 10_000_000  # bytes
# A few names are too little text to tell one code page from another, so only Excel's own is tried.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
_WORKBOOKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"<?xml")


class Row(NamedTuple):
    """`cells` are those that are not blank, by the name of their column."""

    path: Path
    line: int
    cells: dict[str, str]
    notes: str = ""

    def error(self, cause: object) -> InputError:
        return InputError(one_line(f"{self.path}, line {self.line}: {cause}"))


def _text_of(path: Path) -> str:
    from charset_normalizer import from_bytes

    with blaming(path), path.open("rb") as file:
        if len(data := file.read(_LARGEST + 1)) > _LARGEST:
            raise InputError(f"it is too large for a table; the limit is {_LARGEST // 10**6} MB")
        text = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0).best()
        if text is None or data.startswith(_WORKBOOKS):
            raise InputError("this is no table in plain text; save it as CSV")
    return str(text)


def if_garbled(cell: str) -> str:
    """The end of a message on a name that was not found."""
    if re.fullmatch(r"[\d.,]+E\+\d+|\d+[-. ]+[^\W\d_]{3}|[^\W\d_]{3}[- ]\d\d", cell):
        return ". If a spreadsheet made a date or number of it, format the column as text"
    return "" if cell.isascii() else ". If its letters look wrong, save the file as CSV UTF-8"


def rows_of(path: Path, columns: Mapping[str, str]) -> list[Row]:
    """`columns` maps each heading that is allowed to its column. The first must be there.

    Columns of `NOTES`, lines above the headings and those that begin with # are only `notes`.
    """
    needed, text = next(iter(columns)), _text_of(path)
    known = {squashed(heading): column for heading, column in columns.items()}
    tables = []
    for separator in SEPARATORS:
        lines = list(_lines(path, text, separator))
        for at, (_, cells) in enumerate(lines):
            found = {known.get(squashed(cell)) for cell in cells}
            if needed in found and not _is_comment(cells):
                tables.append((len(found - {None}), lines[:at], lines[at:], separator))
    if not tables:
        if not text.strip("\ufeff \r\n" + SEPARATORS):
            raise InputError(one_line(f"{path}: the file is empty; it needs its headings at least"))
        wanted = ", ".join(dict.fromkeys(columns.values()))
        raise Row(path, 1, {}).error(f"a line of headings is missing; the columns may be {wanted}")
    _, above, ((line, headings), *body), separator = max(tables, key=lambda table: table[0])
    names = [_column(Row(path, line, {}), heading, known) for heading in headings]
    for name in filter(None, names):
        if names.count(name) > 1 and name != NOTES:
            raise Row(path, line, {}).error(f"the column {name} is there twice")
    rows = [Row(path, line, {}, _joined(cells)) for line, cells in above if cells[0] != "sep="]
    for line, cells in (each for each in body if each[1] != headings):
        if _is_comment(cells):
            rows.append(Row(path, line, {}, _joined(cells)))
            continue
        for place, cell in enumerate(cells):
            if cell and not (place < len(names) and names[place]):
                advice = "a name or number with a comma in it needs quotes"
                raise Row(path, line, {}).error(f"{cell!r} is under no heading; {advice}")
        if separator == "," and NOTES in names[2 : len(cells)]:
            _refuse_a_split_number(Row(path, line, {}), cells, names.index(NOTES, 2))
        filled = {n: c for n, c in zip(names, cells, strict=False) if c and n != NOTES}
        notes = _joined(c for n, c in zip(names, cells, strict=False) if n == NOTES)
        rows.append(Row(path, line, filled, notes))
    return rows


def _is_comment(cells: list[str]) -> bool:
    return bool(re.match(r"#(\s|#|$)", cells[0]))


def _joined(notes: Iterable[str]) -> str:
    return "; ".join(filter(None, notes)).removeprefix("'")


def _lines(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    source = io.StringIO(text.replace("\ufeff", "").rstrip("\x1a"), newline=None)
    reader, line = csv.reader(source, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if any("\n" in cell for cell in cells) and _is_unclosed(text, line):
                raise csv.Error("a quotation mark is not closed")
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise Row(path, line, {}).error(error) from None


def _is_unclosed(text: str, line: int) -> bool:
    """It would swallow the lines after it without a word."""
    return sum(each.count('"') for each in text.splitlines()[line - 1 :]) % 2 == 1


def _refuse_a_split_number(row: Row, cells: list[str], notes: int) -> None:
    if re.fullmatch(r"\d,\d+", split := f"{cells[notes - 1]},{cells[notes]}"):
        advice = "write it with a point, or give the note a word"
        raise row.error(f"{split!r} may be one number or two; {advice}")


def _column(row: Row, heading: str, known: Mapping[str, str]) -> str:
    if not heading or squashed(heading) in known:
        return known.get(squashed(heading), "")
    near = difflib.get_close_matches(squashed(heading), list(known), 1)
    allowed = ", ".join(dict.fromkeys(known.values()))
    advice = f"the columns may be {allowed}, and any number of them may be {NOTES}"
    advice = f"is {known[near[0]]} meant?" if near else advice
    raise row.error(f"there is no column {heading!r}; {advice}")


def as_text(cell: str) -> str | None:
    """Put an apostrophe before what a spreadsheet would take for a formula, number or date,
    or `rows_of` for a comment."""
    cell = one_line(cell)
    formula = re.match(r"\s*[#=+\-@\uff1d\uff0b\uff0d\uff20]", cell)
    has_suffix_or_words = re.search(r"\.[^\W\d_]\w*[^\W\d_]|\.j[p2]\w|[^\W\d_] [^\W\d_]", cell)
    return f"'{cell}" if cell and (formula or not has_suffix_or_words) else cell or None


def squashed(text: str) -> str:
    """Its letters and digits, in one case and one form of accents."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())
