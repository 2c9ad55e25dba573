"""The corrections that are kept with the results, and that every run there applies."""

import csv
import io
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from unbleed.book.corrections import (
    BLANK,
    COLUMNS,
    Correction,
    PageNames,
    boxes_in,
    in_row,
    mask_of,
)
from unbleed.book.pages import Page
from unbleed.book.typed_table import NOTES, Row, as_text, rows_of
from unbleed.errors import InputError, some, warn
from unbleed.outputs import one_line, write_text
from unbleed.result_sets import CORRECTIONS

PAIRINGS = ("pair", "no_pair")


class Entry(NamedTuple):
    """One cell, with pages under their names in book.csv."""

    page: str
    column: str
    text: str

    @property
    def subject(self) -> tuple[str, ...]:
        """Two entries with one subject would contradict each other."""
        is_box = self.column == "protect" and boxes_in(self.text)
        return tuple(self) if is_box or self.column == "no_pair" else self[:2]


class KeptCorrections:
    """Changes stay in memory until `save`, so that a run can refuse them first."""

    def __init__(self, folder: Path, pages: Sequence[Page], afresh: bool = False) -> None:
        self.path, self._names = folder / CORRECTIONS, PageNames(pages)
        self._rows = rows_of(self.path, COLUMNS) if self.path.exists() and not afresh else []
        self._changed = False

    def corrections(self) -> list[Correction]:
        return [each for row in self._rows for each in in_row(row, self._names)]

    def entries(self) -> list[Entry]:
        return [entry for row in self._rows for entry in self._entries(row)]

    def _entries(self, row: Row) -> Iterator[Entry]:
        for column, text in row.cells.items():
            if column == "page" or text in BLANK or row.cells.get("page", "-") in BLANK:
                continue
            try:
                if column in PAIRINGS:
                    text = self._names(text).name
                elif column == "protect" and row.path != self.path and not boxes_in(text):
                    text = str(mask_of(row, text))
                yield Entry(self._names(row.cells["page"]).name, column, text)
            except InputError as error:
                raise row.error(error) from None

    def change(self, removed: Collection[Entry], added: Iterable[Entry] = ()) -> None:
        rows = []
        for row in self._rows:
            gone = [entry.column for entry in self._entries(row) if entry in removed]
            cells = {column: text for column, text in row.cells.items() if column not in gone}
            rows += [row._replace(cells=cells)] if cells.keys() - {"page"} or row.notes else []
            self._changed |= bool(gone)
        self._rows = rows
        for entry in added:
            if entry not in self.entries():
                self._add(Row(self.path, len(self._rows) + 2, {}), [entry])

    def _add(self, like: Row, entries: Sequence[Entry]) -> None:
        cells = {"page": entries[0].page} | {entry.column: entry.text for entry in entries}
        self._rows.append(like._replace(cells=cells))
        self._changed = True

    def take(self, path: Path, before: Iterable[Sequence[str]]) -> list[Entry]:
        """Take over what has changed in the user's own file since it had the entries `before`, and
        return those that it has now. So the same file undoes nothing that was done since."""
        rows, old = rows_of(path, COLUMNS), {Entry(*each) for each in before if self._rows}
        for row in rows:
            in_row(row, self._names)  # which names a mistake with its line there
        new = [entry for row in rows for entry in self._entries(row)]
        changed, stated = (
            {e.subject for e in old.symmetric_difference(new)},
            {e.subject for e in new},
        )
        self.change(
            {
                e
                for e in self.entries()
                if e.subject in changed and (e in old or e.subject in stated)
            }
        )
        for row in rows:
            if entries := [entry for entry in self._entries(row) if entry.subject in changed]:
                self._add(row, entries)
        if overruled := sorted({entry.page for entry in {*new}.difference(self.entries())}):
            since = f"{self.path} has changed since, and counts instead of {path.name}"
            warn(one_line(f"For {some(overruled)}, {since}."), stacklevel=4)
        return new

    def save(self) -> None:
        if not self._changed:
            return
        if not self._rows:
            self.path.unlink(missing_ok=True)
            return
        text = io.StringIO()
        writer = csv.DictWriter(text, [*dict.fromkeys(COLUMNS.values())])
        writer.writeheader()
        for row in self._rows:
            cells: dict[str, str | None] = {**row.cells, NOTES: as_text(row.notes)}
            for column in {"page", *PAIRINGS}.intersection(row.cells):
                if row.cells[column] not in (*BLANK, "front", "back"):
                    cells[column] = as_text(row.cells[column].removeprefix("'"))
            writer.writerow(cells)
        write_text(self.path, "\ufeff" + text.getvalue())  # the mark tells Excel that it is UTF-8
        self._changed = False
