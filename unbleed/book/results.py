"""What became of a book, and where its files are."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from unbleed.errors import GHOSTS
from unbleed.scans.writing import SUFFIXES

TABLE, INDEX, PDF = "book.csv", "index.html", "restored.pdf"
NAVIGATION, NO_REPORT, FLAGS = "navigation.js", "leaf.html", "flags.csv"
# The best first.
STATUSES = (
    *("restored", "unchanged", "skipped", "undecided", "partial"),
    *("no-match", "unpaired", "failed"),
)
CHANGED = "restored", "undecided", "partial"
SUMMARIES = TABLE, FLAGS, INDEX, NAVIGATION, NO_REPORT, PDF
KEPT, LOCK = "kept", ".unbleed-lock"
FOLDERS = ("pages", "ink", "layers", "halves", "reports", "thumbnails/before", "thumbnails/after")
LAYERS, MASKS = ("removed", *GHOSTS), ("probability", "pale")


@dataclass(frozen=True)
class PageFiles:
    """The files that one page may have, relative to the output folder.

    Those of a page that is `halved` wait in their own folder until its opening is joined.
    """

    stem: str
    halved: bool = False

    @classmethod
    def of(cls, stem: str) -> "PageFiles":
        return cls(stem)

    def page(self, suffix: str) -> str:
        return f"{'halves' if self.halved else 'pages'}/{self.stem}{suffix}"

    def layer(self, name: str, suffix: str = ".png") -> str:
        return f"{'halves' if self.halved else 'layers'}/{self.stem}_{name}{suffix}"

    @property
    def png(self) -> str:
        return self.page(".png")

    @property
    def ink(self) -> str:
        return self.layer("ink") if self.halved else f"ink/{self.stem}.png"

    @property
    def report(self) -> str:
        return f"reports/{self.stem}.html"

    @property
    def before(self) -> str:
        return f"thumbnails/before/{self.stem}.jpg"

    @property
    def after(self) -> str:
        return f"thumbnails/after/{self.stem}.jpg"

    def __iter__(self) -> Iterator[str]:
        yield from (
            *map(self.page, SUFFIXES.values()),
            self.ink,
            self.report,
            self.before,
            self.after,
        )
        yield from map(self.layer, MASKS)
        yield from (self.layer(name, suffix) for name in LAYERS for suffix in (".png", ".tif"))


class FlaggedPlace(NamedTuple):
    """`box` is (left, top, width, height), and `lightened` is in 8-bit levels."""

    box: tuple[int, int, int, int]
    reason: str
    lightened: float


@dataclass(frozen=True, kw_only=True)
class Side:
    """One input page. `output` is its result, relative to the output folder; None if it failed.

    `sha256` is that of the file which the result was made from. A page that is the "left",
    "right", "top" or "bottom" `half` of an opening shares its `output` with the other half.
    `ghost_strength` is that
    of the back's ghost; the other two, and the names of their sources, are None where no such
    ghost was found. `flags` counts the `places` to look at, and `corrections` are those that were
    applied, in words. `ghost_left` and `ink_change` are as for `RestoredSide`.
    """

    name: str
    stem: str
    output: str | None = None
    ghost_strength: float | None = None
    blank: bool | None = None
    sha256: str | None = None
    half: str | None = None
    facing_strength: float | None = None
    beneath_strength: float | None = None
    facing_source: str | None = None
    beneath_source: str | None = None
    flags: int = 0
    corrections: str = ""
    places: tuple[FlaggedPlace, ...] = ()
    ghost_left: float | None = None
    ink_change: float | None = None

    @property
    def sources(self) -> list[str | None]:
        return [self.facing_source, self.beneath_source]


@dataclass(frozen=True, kw_only=True)
class Leaf:
    """One row of book.csv. A scan on its own is a leaf with a front only.

    `status` is "restored"; "unchanged" if a ghost was found but no pixel changed; "undecided" if
    the sides may be facing pages; "partial" if no back was found but another page's ghost was
    removed; "no-match", "unpaired" or "skipped", which are copied unchanged; or "failed". `ghosts`
    are the kinds that were to be removed.
    """

    status: str
    front: Side
    back: Side | None = None
    confidence: float | None = None
    warnings: tuple[str, ...] = ()
    report: str | None = None
    ghosts: tuple[str, ...] = ("back",)

    @property
    def sides(self) -> tuple[Side, ...]:
        return (self.front, self.back) if self.back else (self.front,)

    @property
    def doubtful(self) -> bool:
        return self.status not in ("restored", "unchanged", "skipped") or bool(self.warnings)


def _side_from_record(record: dict[str, Any]) -> Side:
    places = tuple(FlaggedPlace(tuple(box), *rest) for box, *rest in record.get("places", ()))
    return replace(Side(**record), places=places)


def leaf_from_record(record: dict[str, Any]) -> Leaf:
    front, back = (record[side] and _side_from_record(record[side]) for side in ("front", "back"))
    leaf = replace(Leaf(**record), front=front, back=back)
    return replace(leaf, warnings=tuple(leaf.warnings), ghosts=tuple(leaf.ghosts))


@dataclass(frozen=True, kw_only=True)
class Book:
    """The outcome of `restore_book`. `reused` counts the leaves kept from an earlier run.

    `settings` are those of this run.
    """

    folder: Path
    leaves: tuple[Leaf, ...]
    reused: int = 0
    notes: tuple[str, ...] = ()
    pdf: Path | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def failed(self) -> tuple[Leaf, ...]:
        return tuple(leaf for leaf in self.leaves if leaf.status == "failed")
