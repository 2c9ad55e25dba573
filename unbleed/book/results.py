"""What became of a book, and where its files are."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

TABLE, INDEX, PDF = "book.csv", "index.html", "restored.pdf"
NAVIGATION = "navigation.js"
STATUSES = ("restored", "skipped", "partial", "no-match", "unpaired", "failed")  # the best first
SUMMARIES, KEPT, LOCK = (TABLE, INDEX, PDF), "kept", ".unbleed-lock"
FOLDERS = ("pages", "ink", "reports", "thumbnails/before", "thumbnails/after")


class PageFiles(NamedTuple):
    """Every file that one page may have, relative to the output folder."""

    png: str
    tif: str
    jpg: str
    jp2: str
    ink: str
    report: str
    before: str
    after: str

    @classmethod
    def of(cls, stem: str) -> "PageFiles":
        return cls(
            f"pages/{stem}.png",
            f"pages/{stem}.tif",
            f"pages/{stem}.jpg",
            f"pages/{stem}.jp2",
            f"ink/{stem}.png",
            f"reports/{stem}.html",
            f"thumbnails/before/{stem}.jpg",
            f"thumbnails/after/{stem}.jpg",
        )


@dataclass(frozen=True, kw_only=True)
class Side:
    """One input page. `output` is its result, relative to the output folder; None if it failed.

    `sha256` is that of the file which the result was made from. A page that is the "left" or the
    "right" `half` of an opening shares its `output` with the other half. `ghost_strength` is that
    of the back's ghost; the other two strengths are None where no such ghost was found. `flags`
    counts the places to look at, and `corrections` are those that were applied, in words.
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
    flags: int = 0
    corrections: str = ""


@dataclass(frozen=True, kw_only=True)
class Leaf:
    """One row of book.csv. A scan on its own is a leaf with a front only.

    `status` is "restored"; "partial" if no back matched but another page's ghost was removed;
    "no-match", "unpaired" or "skipped", which are copied unchanged; or "failed".
    """

    status: str
    front: Side
    back: Side | None = None
    confidence: float | None = None
    warnings: tuple[str, ...] = ()
    report: str | None = None

    @property
    def sides(self) -> tuple[Side, ...]:
        return (self.front, self.back) if self.back else (self.front,)

    @property
    def doubtful(self) -> bool:
        return self.status not in ("restored", "skipped") or bool(self.warnings)


def leaf_from_record(record: dict[str, Any]) -> Leaf:
    front, back = Side(**record["front"]), record["back"] and Side(**record["back"])
    return replace(Leaf(**record), front=front, back=back, warnings=tuple(record["warnings"]))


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
