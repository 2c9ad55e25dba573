"""A book's leaves before they are restored: their pages, and the pages beside them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from unbleed.book.pages import Page


class Beside(NamedTuple):
    """A page of the next leaf, and for each side the kinds of ghost that it may cast there."""

    page: Page
    may_cast: dict[int, tuple[str, ...]]


@dataclass(frozen=True)
class Sheet:
    """One or two pages. It is `rivalled` if one of them matches another scan better.

    A sheet that is `skipped`, or has an `error`, has no neighbours and is none. A page that was
    shot again stands alone, and is restored against the other side that the later shot has `lent`.
    """

    pages: tuple[Page, ...]
    rivalled: bool = False
    skipped: bool = False
    error: str = ""
    neighbours: tuple[Beside, ...] = ()
    lent: Page | None = None

    @property
    def sides(self) -> tuple[Page, ...]:
        return (*self.pages, self.lent) if self.lent else self.pages

    def for_repeat(self, repeat: Page, of: Page) -> "Sheet":
        own = self.pages.index(of)
        neighbours = tuple(
            Beside(page, {int(side != own): kinds for side, kinds in may_cast.items()})
            for page, may_cast in self.neighbours
        )
        lent = next((page for page in self.pages if page != of), None)
        return Sheet((repeat,), neighbours=neighbours, lent=lent)


def interleaved(paired: list[Sheet], others: list[Sheet], pages: Sequence[Page]) -> list[Sheet]:
    """Each of the `others` goes after the sheet that holds the page before its first."""
    places = {page: number for number, sheet in enumerate(paired) for page in sheet.pages}
    firsts = {sheet.pages[0]: sheet for sheet in others}
    placed, place = list(enumerate(paired)), -1
    for page in pages:
        place = places.get(page, place)
        if page in firsts:
            placed.append((place, firsts[page]))
    return [sheet for _, sheet in sorted(placed, key=lambda item: item[0])]


def with_neighbours(
    sheets: list[Sheet], kinds: Sequence[str], forbidden: Callable[[Page, Page], bool]
) -> list[Sheet]:
    """The page before a leaf faces its front and lies beneath its back, and so the page after it.

    A lone page may be a front or a back, so either neighbour may do either.
    """
    bound = [number for number, sheet in enumerate(sheets) if not (sheet.skipped or sheet.error)]
    result = list(sheets)
    for place, number in enumerate(bound if kinds else []):
        sheet, neighbours = sheets[number], []
        for faced, other in enumerate((place - 1, place + 1)):
            if not 0 <= other < len(bound):
                continue
            page, may_cast = sheets[bound[other]].pages[faced - 1], {}
            for side, own in enumerate(sheet.pages):
                usual = "facing" if side == faced else "beneath"
                possible = tuple(k for k in kinds if k == usual or len(sheet.pages) == 1)
                if possible and not forbidden(own, page):
                    may_cast[side] = possible
            neighbours += [Beside(page, may_cast)] if may_cast else []
        result[number] = replace(sheet, neighbours=tuple(neighbours))
    return result
