"""A book's leaves before they are restored: their pages, those beside them, and their settings."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from unbleed.book.pages import Page
from unbleed.errors import GHOSTS, InputError, one_of
from unbleed.scans.gutters import part_of
from unbleed.scans.writing import Form

if TYPE_CHECKING:
    from unbleed.restoration.subtraction.page import Removal

type Box = tuple[int, int, int, int]  # left, top, width, height
type Engine = Literal["mean-field", "gibbs"]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Those of the whole book. `ghosts` is None unless the user chose them."""

    engine: Engine
    strength: float
    seed: int
    reports: bool
    cautious: bool = False
    form: Form = field(default_factory=Form)
    ghosts: tuple[str, ...] | None = None
    layers: bool = False

    @property
    def removed(self) -> tuple[str, ...]:
        return self.ghosts or GHOSTS

    @property
    def sought(self) -> tuple[str, ...]:
        """Of the neighbours' ghosts. The facing one hides the one beneath, so it is fitted too."""
        return GHOSTS[1 : 1 + max(map(GHOSTS.index, self.removed))]

    def stated(self) -> dict[str, Any]:
        return self.of_one_ghost() | {"ghosts": self.removed} | _those_set(layers=self.layers)

    def of_one_ghost(self) -> dict[str, Any]:
        """As they were recorded when the back's was the only ghost, so that those keys hold."""
        first = {name: getattr(self, name) for name in ("engine", "strength", "seed", "reports")}
        return first | _those_set(cautious=self.cautious) | self.of_form()

    def of_form(self) -> dict[str, Any]:
        return _those_set(**asdict(self.form))


def _those_set(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value}


def ghost_kinds(given: str | Iterable[str] | None) -> tuple[str, ...] | None:
    if given is None:
        return None
    words = given.replace(",", " ").split() if isinstance(given, str) else list(given)
    kinds = [str(word).lower() for word in words]
    for kind in kinds:
        one_of("each entry of ghosts", kind, GHOSTS)
    if not kinds:
        raise InputError(f"ghosts must name at least one of {', '.join(GHOSTS)}")
    return tuple(kind for kind in GHOSTS if kind in kinds)


@dataclass(frozen=True, kw_only=True)
class Treatment:
    """What the corrections set for one page. None leaves it to the book's `Settings`."""

    strength: float | None = None
    cautious: bool | None = None
    protect: Path | None = None
    protect_digest: str | None = None
    boxes: tuple[Box, ...] = ()  # which are protected too
    pairing: str = ""  # in words

    @property
    def key(self) -> tuple[Any, ...]:
        mask = self.protect and self.protect.name, self.protect_digest
        return self.strength, self.cautious, *mask, *self.boxes

    def removal(self, usual: "Removal", page: Page, shape: tuple[int, ...]) -> "Removal":
        """For a `page` of this `shape` (y, x). It protects what the `usual` one does, too."""
        from unbleed.restoration.inputs import read_mask

        mask = read_mask(self.protect)[0] if self.protect else None
        if mask is not None and page.half and mask.shape != shape:
            mask = mask[part_of(page.half, page.gutter)]
        if self.boxes and mask is None:
            mask = np.zeros(shape, bool)
        if mask is not None:
            for left, top, width, height in self.boxes:
                mask[top : top + height, left : left + width] = True
            mask = mask if usual.protect is None else mask | usual.protect
        own = {"strength": self.strength, "cautious": self.cautious, "protect": mask}
        changes: dict[str, Any] = {name: each for name, each in own.items() if each is not None}
        return usual._replace(**changes)

    def __str__(self) -> str:
        said = [
            self.pairing,
            self.strength is not None and f"strength {self.strength:g}",
            self.cautious is not None and ("cautious" if self.cautious else "not cautious"),
            self.protect and f"protected by {self.protect.name}",
            *("kept as scanned at x {}, y {}, {} x {}".format(*box) for box in self.boxes),
        ]
        return "; ".join(each for each in said if each)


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
    placed: bool = False  # among other pages, which were weighed when it was paired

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
        return Sheet((repeat,), neighbours=neighbours, lent=lent, placed=self.placed)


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
    for place, number in enumerate(bound):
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
        result[number] = replace(sheet, neighbours=tuple(neighbours), placed=len(bound) > 1)
    return result
