"""The page that a user means by a name."""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from unbleed.book.pages import Page, folded
from unbleed.book.typed_table import if_garbled, squashed
from unbleed.errors import InputError

_HALF = re.compile(
    r"(.+?)[\s,_(-]+(left|right|top|bottom)(?:[\s_-]+(?:half|page))?\)?", re.IGNORECASE
)


class Named(NamedTuple):
    """A scan, or a `half` of one."""

    scan: Page
    half: str | None = None


def _as_number(name: str) -> str:
    """A spreadsheet makes 12 or 12.0 of 0012."""
    return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", name)


class PageNames:
    """A name may be a file's, with or without its suffix, or a result's. Exact spellings win."""

    def __init__(self, pages: Sequence[Page]) -> None:
        self._pages = pages
        in_one_file = len({page.path for page in pages}) == 1
        self._tiers: list[tuple[Callable[[str], str], dict[str, dict[Page, None]]]] = []
        for spelling in (str, folded, _as_number, _words):
            index: dict[str, dict[Page, None]] = defaultdict(dict)
            for page in pages:
                names = [page.name, page.stem, *(page.stem + s for s in (".png", ".tif", ".jpg"))]
                names += [str(page.index + 1), f"page {page.index + 1}"] * in_one_file
                for name in names[:2] if spelling is str else names:
                    index[spelling(name)][page] = None
            self._tiers.append((spelling, index))

    def __call__(self, typed: str) -> Named:
        # The table of leaves puts an apostrophe before some names, and a path may be pasted.
        for name in (typed, re.split(r"[/\\]", typed.strip("'\"\u2018\u2019\u201c\u201d"))[-1]):
            if page := self._find(name):
                return Named(page)
            if (parts := _HALF.fullmatch(name)) and (page := self._find(parts[1])):
                return Named(page, parts[2].lower())
        by_letters = {squashed(page.stem): page.name for page in self._pages}
        near = difflib.get_close_matches(squashed(typed), list(by_letters), 1)
        example = by_letters[near[0]] if near else self._pages[0].name
        advice = f"its pages have names such as {example!r}{if_garbled(typed)}"
        raise InputError(f"the book has no page {typed!r}; {advice}")

    def _find(self, name: str) -> Page | None:
        for spelling, index in self._tiers:
            if len(found := list(index.get(spelling(name), ()))) > 1:
                raise InputError(f"{name!r} may be {found[0].name!r} or {found[1].name!r}")
            if found:
                return found[0]
        return None


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+|\d+", folded(name)))
