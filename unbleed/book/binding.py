"""From a book's scans to its sheets, as its ghosts and the user's corrections have them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from unbleed.book.corrections import Correction, applied
from unbleed.book.pages import Page, named_as_facing
from unbleed.book.pairing import Arrangement, pairs_of
from unbleed.book.sheets import Sheet, Treatment, interleaved, with_neighbours
from unbleed.book.stages import Stages
from unbleed.errors import PILES, some

_PILES = "The ghosts show that one side of every leaf was scanned first, and then the other, {}."
_FOUND = {
    "backs-reversed": _PILES.format("last leaf first"),
    "backs-in-order": _PILES.format("in the same order"),
}


class Asked(NamedTuple):
    order: str
    spreads: str
    ghosts: Sequence[str]  # to seek from the neighbours
    corrections: Sequence[Correction]


class Bound(NamedTuple):
    """`notes` say what was found of the `order`."""

    sheets: list[Sheet]
    treatments: dict[Page, Treatment]
    order: str
    notes: list[str]


def bound_sheets(
    stages: Stages, scans: Sequence[Page], errors: Mapping[Page, str], asked: Asked
) -> Bound:
    """`errors` are those of the scans that could not be read."""
    skips = (each.page for each in asked.corrections if each.column == "skip" and each.value)
    left_out = {*errors, *(named.scan for named in skips if not named.half)}
    usable = [scan for scan in scans if scan not in left_out]
    again = stages.repeats(usable)
    spreads = "no" if asked.order in PILES else asked.spreads
    halves = stages.split([scan for scan in usable if scan not in again], spreads)
    # A leaf may bear the same print on both sides. An opening matches itself by its set-off.
    leaves = stages.are_one_leaf([pair for pair in again.items() if pair[1] not in halves])
    again = dict(pair for pair in again.items() if pair not in leaves)
    order = "reading" if halves else asked.order
    halves |= {
        s: stages.split_like(s, halves[later]) for s, later in again.items() if later in halves
    }
    pages = [page for scan in scans for page in halves.get(scan, [scan])]
    shapes = {scan: info.get("shape", ()) for scan, info in stages.scan_info.items()}
    corrected = applied(asked.corrections, pages, shapes)

    others = [Sheet((page,), error=cause) for page, cause in errors.items()]
    others += [Sheet((page,), skipped=True) for page in corrected.skipped - errors.keys()]
    others += [Sheet(pair) for pair in corrected.forced]
    placed = {page for sheet in others for page in sheet.pages}
    repeats = {
        page: repeat
        for scan, later in again.items()
        for page, repeat in zip(halves.get(scan, [scan]), halves.get(later, [later]), strict=True)
        if page not in placed
    }
    free = [page for page in pages if page not in placed and page not in repeats]
    following = dict(pairwise(free))
    place = {page: number for number, page in enumerate(pages)}
    in_a_row = {first for first, second in pairwise(pages) if (first, second) in corrected.forced}
    facing = named_as_facing(pages)  # their set-off may be stronger than what shows through

    def apart(first: Page, second: Page) -> bool:
        in_turn = order not in PILES and following[first] == second
        between = pages[place[first] : place[second]] if in_turn else []
        return (
            first.whole == second.whole
            or (first, second) in facing
            or corrected.forbids(first, second)
            or not in_a_row.isdisjoint(between)
        )

    found = stages.pair(free, order, apart)
    paired = [
        Sheet(tuple(free[n] for n in leaf[:2] if n is not None), leaf.rivalled)
        for leaf in found.leaves
    ]
    sheets = with_neighbours(interleaved(paired, others, pages), asked.ghosts, corrected.forbids)
    sheet_of = {page: sheet for sheet in sheets for page in sheet.pages}
    others = [sheet_of[repeat].for_repeat(page, repeat) for page, repeat in repeats.items()]
    notes = [*_order_notes(found, free)] if order == "auto" else []
    if twice := [f"{s.name} and {again[s].name}" for s in scans if s in again]:
        notes.append(f"Shot twice, and restored twice: {some(twice)}.")
    sheets = interleaved(sheets, others, pages)
    return Bound(sheets, corrected.treatments, found.order, notes)


def _order_notes(found: Arrangement, pages: Sequence[Page]) -> Iterator[str]:
    pairs = pairs_of(found.leaves)
    if found.order in PILES:
        yield _FOUND[found.order]
    elif far := [f"{pages[a].name} with {pages[b].name}" for a, b in pairs if abs(a - b) > 1]:
        yield f"Some scans are out of order, and were paired by their ghosts: {some(far)}."
    if any(front > back for front, back in pairs):
        yield "Set-off shows that, in this order, each leaf's back comes before its front."
