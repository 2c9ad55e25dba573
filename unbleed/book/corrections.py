"""A user's corrections to a book: pages to skip, pairs to force or forbid, and pages' settings."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unbleed.book.pages import Page, folded
from unbleed.book.sheets import Box, Treatment
from unbleed.book.typed_table import NOTES, Row, if_garbled, squashed
from unbleed.errors import InputError, removal_strength
from unbleed.outputs import identity, one_line
from unbleed.scans.gutters import half_name, part_of
from unbleed.scans.remembered import file_sha256

_HALF = re.compile(
    r"(.+?)[\s,_(-]+(left|right|top|bottom)(?:[\s_-]+(?:half|page))?\)?", re.IGNORECASE
)


class Named(NamedTuple):
    """A scan, or a `half` of one."""

    scan: Page
    half: str | None = None

    @property
    def name(self) -> str:
        return half_name(self.scan.name, self.half) if self.half else self.scan.name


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
                for name in [*names[:2], one_line(page.name)] if spelling is str else names:
                    index[spelling(name)][page] = None
            self._tiers.append((spelling, index))

    def __call__(self, typed: str) -> Named:
        # The table of leaves puts an apostrophe before some names, and a path may be pasted.
        bare = typed.strip("'\"\u2018\u2019\u201c\u201d")
        typed = typed if typed in self._tiers[0][1] else typed.removeprefix("'")
        for name in (typed, re.split(r"[/\\]", bare)[-1]):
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


COLUMNS = {
    **dict.fromkeys(("page", "scan", "file"), "page"),
    "skip": "skip",
    **dict.fromkeys(("pair", "pair_with", "force_pair"), "pair"),
    **dict.fromkeys(("no_pair", "not_pair", "forbid", "forbid_pair"), "no_pair"),
    "strength": "strength",
    **dict.fromkeys(("cautious", "caution"), "cautious"),
    **dict.fromkeys(("protect", "mask", "protect_mask"), "protect"),
    **dict.fromkeys(("notes", "note", "comment", "comments", "remark", "remarks"), NOTES),
}
_YES = {"yes", "y", "true", "1", "x", "\u2713", "\u2714", "ja", "oui", "si", "wahr", "vrai"}
_NO = {"no", "n", "false", "0", "nein", "non", "falsch", "faux"}
BLANK = {"-", "\u2013", "\u2014"}


class Correction(NamedTuple):
    """One cell of the table."""

    row: Row
    page: Named
    column: str
    value: Any


def boxes_in(cell: str) -> tuple[Box, ...]:
    """Each as `left top width height`, with semicolons between them. Empty if it may be a path."""
    text = unicodedata.normalize("NFKC", cell).strip("'")
    if not re.fullmatch(r"[-\d\s,;.()\[\]]+", text) or not re.search(r"\d[\s,]+-?\d", text):
        return ()
    boxes = [re.findall(r"[-\d.]+", part) for part in text.split(";") if part.strip()]
    if not all(len(box) == 4 and all(map(str.isdecimal, box)) for box in boxes):
        raise InputError(f"a box is four whole numbers, left top width height, and not {cell!r}")
    return tuple(
        (int(left), int(top), int(width), int(height)) for left, top, width, height in boxes
    )


def mask_of(row: Row, cell: str) -> Path:
    spellings = (
        row.path.parent / Path(each).expanduser() for each in (cell, cell.replace("\\", "/"))
    )
    if not (found := [path for path in spellings if path.is_file()]):
        advice = f"its path counts from this file's folder{if_garbled(cell)}"
        raise InputError(f"the mask {cell!r} is not there; {advice}")
    return found[0]


def in_row(row: Row, names: PageNames) -> list[Correction]:
    def protected(cell: str) -> Path | tuple[Box, ...]:
        if boxes := boxes_in(cell):
            return boxes
        if identity(mask := mask_of(row, cell)) == identity(page.scan.path):
            raise InputError(f"{cell!r} is the scan itself, and no mask")
        return mask

    readers: dict[str, Callable[[str], Any]] = {"skip": is_yes, "cautious": is_yes}
    readers |= {"pair": names, "no_pair": names, "strength": strength_in, "protect": protected}
    cells = {name: cell for name, cell in row.cells.items() if cell not in BLANK}
    if not cells:
        return []
    if "page" not in cells:
        raise row.error("the page is missing")
    try:
        page = names(cells.pop("page"))
        return [Correction(row, page, name, readers[name](cell)) for name, cell in cells.items()]
    except (InputError, OSError, RuntimeError) as error:
        raise row.error(error) from None


def is_yes(cell: str) -> bool:
    if cell.casefold() not in _YES | _NO:
        raise InputError(f"{cell!r} is neither yes nor no")
    return cell.casefold() in _YES


def strength_in(cell: str) -> float:
    text = unicodedata.normalize("NFKC", cell).replace(",", ".")
    try:
        number = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise InputError(f"strength must be a number such as 0.5 or 50%, not {cell!r}") from None
    removal_strength(number)
    return number


@dataclass
class Corrected:
    """What the corrections ask of a book's pages, once its openings are split."""

    skipped: set[Page] = field(default_factory=set)
    forced: list[tuple[Page, ...]] = field(default_factory=list)
    forbidden: set[frozenset[Page]] = field(default_factory=set)
    treatments: dict[Page, Treatment] = field(default_factory=dict)

    def forbids(self, first: Page, second: Page) -> bool:
        return frozenset((first, second)) in self.forbidden


def applied(
    corrections: Sequence[Correction],
    pages: Sequence[Page],
    shapes: Mapping[Page, Sequence[int]],
) -> Corrected:
    """`pages` are the book's, in order, and `shapes` those of the scans that could be read."""
    result, said = Corrected(), dict[tuple[Page, str], tuple[Any, Row]]()
    forbidding: dict[frozenset[Page], int] = {}
    boxed: dict[Page, set[Box]] = {}
    for row, page, column, value in _by_page(corrections, pages, shapes):
        if column == "protect" and isinstance(value, tuple):
            boxed.setdefault(page, set()).update(value)
        elif column == "no_pair":
            result.forbidden.add(frozenset((page, value)))
            forbidding[frozenset((page, value))] = row.line
        elif (earlier := said.setdefault((page, column), (value, row)))[0] != value:
            raise row.error(f"line {earlier[1].line} has another {column} for {page.name!r}")
    result.treatments = {page: Treatment(boxes=(*sorted(each),)) for page, each in boxed.items()}
    result.skipped = {page for (page, column), (yes, _) in said.items() if column == "skip" and yes}
    for (page, column), (value, row) in said.items():
        treatment = result.treatments.get(page, Treatment())
        if column == "pair":
            never = f"{page.name!r} and {value.name!r} can't be a leaf, as line"
            if skipping := [said[p, "skip"][1].line for p in (page, value) if p in result.skipped]:
                raise row.error(f"{never} {skipping[0]} skips one")
            if result.forbids(page, value):
                raise row.error(f"{never} {forbidding[frozenset((page, value))]} forbids it")
            if (
                pages.index(page) < pages.index(value)
                and {page.whole, value.whole} <= shapes.keys()
            ):
                result.forced.append((page, value))
            treatment = replace(treatment, pairing=f"paired with {value.name}")
        elif column == "protect" and page.whole in shapes:
            _check_mask(row, value, page, shapes[page.whole])
            treatment = replace(treatment, protect=value, protect_digest=file_sha256(value))
        elif column in ("strength", "cautious"):
            treatment = replace(treatment, **{column: value})
        result.treatments[page] = treatment
    for page in {page for pair in result.forbidden for page in pair}:
        treatment = result.treatments.get(page, Treatment())
        others = " or ".join(other.name for other in pages if result.forbids(page, other))
        result.treatments[page] = replace(
            treatment, pairing=treatment.pairing or f"not paired with {others}"
        )
    result.treatments |= dict.fromkeys(result.skipped, Treatment(pairing="skipped"))
    return result


def _by_page(
    corrections: Sequence[Correction], pages: Sequence[Page], shapes: Mapping[Page, Sequence[int]]
) -> Iterator[tuple[Row, Page, str, Any]]:
    """What is said of an opening is said of both its halves, and of a pair, of both its pages."""

    def meant(row: Row, named: Named) -> list[Page]:
        found = [page for page in pages if page.whole == named.scan]
        if named.half and not (found := [page for page in found if page.half == named.half]):
            cause = "is skipped, or was not taken for an opening (--spreads yes makes it one)"
            raise row.error(f"{named.scan.name!r} has no {named.half} half: it {cause}")
        return found

    for row, named, column, value in corrections:
        if column == "protect" and isinstance(value, tuple):
            for page in meant(row, named) if named.scan in shapes else ():
                yield row, page, column, _on_page(row, value, page, named, shapes[named.scan])
            continue
        if column not in ("pair", "no_pair"):
            yield from ((row, page, column, value) for page in meant(row, named))
            continue
        if named == value:
            raise row.error(f"{named.scan.name!r} is named as its own other side")
        firsts, seconds = meant(row, named), meant(row, value)
        if column == "pair" and len(halves := max(firsts, seconds, key=len)) > 1:
            example = f"{halves[0].whole.stem} {halves[0].half}"
            raise row.error(
                f"{halves[0].whole.name!r} is an opening, so name a half, as in {example!r}"
            )
        for first, second in product(firsts, seconds):
            yield from ((row, first, column, second), (row, second, column, first))


def _on_page(
    row: Row, boxes: Sequence[Box], page: Page, named: Named, shape: Sequence[int]
) -> tuple[Box, ...]:
    """The parts of `boxes` that lie on a `page`, in its own pixels. They are in those of
    `named`."""

    def extent(half: str | None) -> np.ndarray:
        """Its first and last corner, as (x, y) in the scan."""
        cut = part_of(half, page.gutter) if half else np.s_[:, :]
        return np.transpose([each.indices(n)[:2] for each, n in zip(cut, shape, strict=True)])[
            :, ::-1
        ]

    (origin, end), own, found = extent(named.half), extent(page.half), []
    for box in boxes:
        if min(box[2:]) < 1 or box[0] >= end[0] - origin[0] or box[1] >= end[1] - origin[1]:
            size = "{} x {}".format(*(end - origin))
            raise row.error(f"the box {' '.join(map(str, box))} holds none of the {size} pixels")
        corners = origin + np.cumsum(np.minimum([box[:2], box[2:]], max(shape)).astype(int), 0)
        (left, top), (right, bottom) = (corners.clip(*own) - own[0]).tolist()
        found += [(left, top, right - left, bottom - top)] * (right > left and bottom > top)
    return tuple(found)


def _check_mask(row: Row, path: Path, page: Page, shape: Sequence[int]) -> None:
    """That of half an opening may be of the half's size or of the whole's."""
    from unbleed.restoration.inputs import read_mask

    whole = np.broadcast_to(False, tuple(shape))
    sizes = [whole.shape, whole[part_of(page.half, page.gutter) if page.half else ...].shape]
    try:
        read_mask(path, sizes, page.whole.name)
    except InputError as error:
        raise row.error(error) from None
