"""What a reviewer does, and the record of it: the leaves seen, the flags accepted, and what to
undo.

Corrections themselves are not in the record, but in corrections.csv.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from unbleed.book.corrections import boxes_in, is_yes, strength_in
from unbleed.book.journal import key_of
from unbleed.book.kept_corrections import PAIRINGS, Entry
from unbleed.book.results import Leaf, Side
from unbleed.errors import InputError
from unbleed.outputs import one_line, write_text
from unbleed.review.work import Work

RECORD, FORMAT_VERSION = ".unbleed-review.json", 1
_MOST_UNDONE = 1000
_WORDS = {
    "skip": "skip: {}",
    "pair": "one leaf with {}",
    "no_pair": "not one leaf with {}",
    "strength": "strength {}",
    "cautious": "cautious: {}",
    "protect": "keep as scanned: {}",
}


class Act(NamedTuple):
    """On a `page`: corrections that were removed and added, or the key of an `accepted` flag."""

    page: str
    said: str
    removed: tuple[Entry, ...] = ()
    added: tuple[Entry, ...] = ()
    accepted: str = ""


def _entries(stored: list[list[str]]) -> tuple[Entry, ...]:
    return tuple(Entry(*each) for each in stored)


def _flag_keys(side: Side) -> list[str]:
    return [key_of(side.name, side.sha256, place.box) for place in side.places]


def _leaf_key(leaf: Leaf) -> str:
    return key_of([(side.name, side.sha256) for side in leaf.sides])


def _said(entry: Entry) -> str:
    return _WORDS[entry.column].format(entry.text)


class Review:
    def __init__(self, work: Work) -> None:
        self.work, self.path = work, work.folder / RECORD
        try:
            stored = json.loads(self.path.read_bytes()) if self.path.exists() else {}
            newer = stored.get("format_version", FORMAT_VERSION) > FORMAT_VERSION
            self.seen, self.accepted = set(stored.get("seen", ())), set(stored.get("accepted", ()))
            self.history = [
                Act(page, said, _entries(removed), _entries(added), flag)
                for page, said, removed, added, flag in ([] if newer else stored.get("history", ()))
            ]
        except (ValueError, TypeError, AttributeError):
            raise InputError(
                one_line(f"{self.path}: it is damaged; delete it to begin anew")
            ) from None
        if newer:
            raise InputError(one_line(f"{self.path}: it was written by a newer unbleed"))

    def _save(self) -> None:
        content = {"seen": sorted(self.seen), "accepted": sorted(self.accepted)}
        last = self.history[-_MOST_UNDONE:]
        write_text(
            self.path, json.dumps({"format_version": FORMAT_VERSION, **content, "history": last})
        )

    @property
    def leaves(self) -> tuple[Leaf, ...]:
        return self.work.finished.book.leaves

    def is_seen(self, leaf: Leaf) -> bool:
        return _leaf_key(leaf) in self.seen

    def open_flags(self, leaf: Leaf) -> int:
        return sum(key not in self.accepted for side in leaf.sides for key in _flag_keys(side))

    def due(self) -> list[int]:
        """The leaves with flags to settle, the most first, and then the others not yet seen."""
        left = [
            n
            for n, leaf in enumerate(self.leaves, 1)
            if self.open_flags(leaf) or not self.is_seen(leaf)
        ]
        return sorted(left, key=lambda number: -self.open_flags(self.leaves[number - 1]))

    def number_of(self, page: str) -> int:
        """That of the leaf which holds it."""
        for number, leaf in enumerate(self.leaves, 1):
            if any(page in (side.name, self._scan_of(side.name)) for side in leaf.sides):
                return number
        raise InputError(one_line(f"there is no page {page!r}"))

    def _scan_of(self, page: str) -> str:
        """What is said of an opening is said of its halves."""
        return self.work.finished.pages[page].whole.name

    def _entries(self, page: str) -> list[Entry]:
        names = {page, self._scan_of(page)}
        return [
            entry
            for entry in self.work.finished.corrections
            if entry.page in names or (entry.column in PAIRINGS and entry.text in names)
        ]

    def look_at(self, number: int) -> dict[str, Any]:
        """Note that a leaf was seen, and return what its page needs."""
        if not self.is_seen(leaf := self.leaves[number - 1]):
            self.seen.add(_leaf_key(leaf))
            self._save()
        left = {
            n: count for n, each in enumerate(self.leaves, 1) if (count := self.open_flags(each))
        }
        return {
            "sides": [*map(self._of_side, leaf.sides)],
            "undo": self.history[-1].said if self.history else None,
            "open": left,
            "pages": [*self.work.finished.pages] if self.work.is_book else [],
        }

    def _of_side(self, side: Side) -> dict[str, Any]:
        entries = self._entries(side.name)
        now, (strength, cautious) = {each.column: each.text for each in entries}, self.work.usual
        boxed = [each for each in entries if each.column == "protect" and each.page == side.name]
        return {
            "name": side.name,
            "strength": strength_in(now["strength"]) if "strength" in now else strength,
            "cautious": is_yes(now["cautious"]) if "cautious" in now else cautious,
            "skip": is_yes(now.get("skip", "no")),
            "accepted": [key in self.accepted for key in _flag_keys(side)],
            "boxes": [box for each in boxed for box in boxes_in(each.text)],
            "entries": [
                (each, _said(each._replace(text=each.page) if each.text == side.name else each))
                for each in entries
            ],
        }

    def do(self, asked: Mapping[str, Any]) -> int:
        """Carry out what the browser has `asked`, and return the number of the leaf to show."""
        if asked.get("act") == "undo":
            return self._undo()
        act = self._act(str(asked.get("act")), asked.get("page"), asked.get("value"))
        before = set(self.work.finished.corrections)
        act = act._replace(
            removed=tuple(each for each in act.removed if each not in act.added),
            added=tuple(each for each in act.added if each not in before),
        )
        if not (act.removed or act.added or act.accepted) or act.accepted in self.accepted:
            return self.number_of(act.page)
        if not act.accepted:
            self.work.require_untouched(act.page)
        self.history.append(act)  # first, so that a kill leaves nothing that can't be undone
        self.accepted |= {act.accepted} - {""}
        self._save()
        try:
            if not act.accepted:
                self.work.correct(act.removed, act.added)
        except InputError:
            self.history.pop()
            self._save()
            raise
        return self._nearest(act.page)

    def _undo(self) -> int:
        if not self.history:
            raise InputError("there is nothing to undo")
        if (act := self.history[-1]).accepted:
            self.accepted.discard(act.accepted)
        else:
            self.work.require_untouched(act.page)
            self.work.correct(act.added, act.removed)
        self.history.pop()
        self._save()
        return self._nearest(act.page)

    def _nearest(self, page: str) -> int:
        """A correction may have changed which scans are split, and a rerun which there are."""
        for name in (page, page.rpartition(", ")[0]):
            if any(name in (each, self._scan_of(each)) for each in self.work.finished.pages):
                return self.number_of(name)
        return 1

    def _act(self, kind: str, page: Any, value: Any) -> Act:
        pages = self.work.finished.pages
        if not isinstance(page, str) or page not in pages:
            raise InputError(one_line(f"there is no page {page!r}; reload this one"))
        own = self._entries(page)
        if kind == "accept":
            sides = self.leaves[self.number_of(page) - 1].sides
            side = next(side for side in sides if side.name == page)
            if value not in (boxes := [[*place.box] for place in side.places]):
                raise InputError("that flag is gone; reload this page")
            at = boxes.index(value)
            return Act(page, f"{page}: accept flag {at + 1}", accepted=_flag_keys(side)[at])
        if kind == "remove":
            gone = tuple(each for each in own if [*each] == value)
            return Act(page, f"{page}: remove {', '.join(map(_said, gone))}", gone)
        if kind not in _WORDS or not isinstance(value, str):
            raise InputError(one_line(f"there is no such act as {kind!r} with {value!r}"))
        if kind == "protect" and not boxes_in(value):  # a browser may not name files
            raise InputError("a box is left top width height")
        if kind in PAIRINGS and value not in pages:
            raise InputError(one_line(f"there is no page {value!r}; choose one from the list"))
        entry = Entry(page, kind, value.strip())
        usual = {"strength": self.work.usual[0], "cautious": self.work.usual[1], "skip": False}
        is_usual = kind in usual and usual[kind] == (strength_in if kind == "strength" else is_yes)(
            value
        )
        gone = tuple(self._in_the_way(entry, own))
        return Act(page, f"{page}: {_said(entry)}", gone, () if is_usual else (entry,))

    def _in_the_way(self, entry: Entry, own: list[Entry]) -> list[Entry]:
        """The entries that this one would contradict."""
        both = {entry.page, entry.text}
        if entry.column == "pair":
            theirs = dict.fromkeys([*own, *self._entries(entry.text)])
            return [e for e in theirs if e.column in ("pair", "skip") or {e.page, e.text} == both]
        if entry.column == "no_pair":
            return [e for e in own if e.column == "pair" and {e.page, e.text} == both]
        also = "pair" if entry.column == "skip" and is_yes(entry.text) else None
        return [e for e in own if e.subject == entry.subject or e.column == also]
