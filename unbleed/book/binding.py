"""From a book's scans to its sheets, as its ghosts and the user's corrections have them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from unbleed.book.corrections import Correction, applied
from unbleed.book.pages import Page
from unbleed.book.settings import Treatment
from unbleed.book.sheets import Sheet, interleaved, with_neighbours
from unbleed.book.stages import Stages


class Asked(NamedTuple):
    order: str
    spreads: str
    ghosts: Sequence[str]  # to seek from the neighbours
    corrections: Sequence[Correction]


def bound_sheets(
    stages: Stages, scans: Sequence[Page], errors: Mapping[Page, str], asked: Asked
) -> tuple[list[Sheet], dict[Page, Treatment]]:
    """`errors` are those of the scans that could not be read."""
    skips = (each.page for each in asked.corrections if each.column == "skip" and each.value)
    left_out = {*errors, *(named.scan for named in skips if not named.half)}
    spreads = asked.spreads if asked.order == "reading" else "no"
    halves = stages.split([scan for scan in scans if scan not in left_out], spreads)
    pages = [page for scan in scans for page in halves.get(scan, [scan])]
    shapes = {scan: survey.get("shape", ()) for scan, survey in stages.surveys.items()}
    corrected = applied(asked.corrections, pages, shapes)

    others = [Sheet((page,), error=cause) for page, cause in errors.items()]
    others += [Sheet((page,), skipped=True) for page in corrected.skipped - errors.keys()]
    others += [Sheet(pair) for pair in corrected.forced]
    placed = {page for sheet in others for page in sheet.pages}
    free = [page for page in pages if page not in placed]
    place = {page: number for number, page in enumerate(pages)}
    in_a_row = {first for first, second in pairwise(pages) if (first, second) in corrected.forced}

    def apart(first: Page, second: Page) -> bool:
        between = pages[place[first] : place[second]] if asked.order == "reading" else []
        return (
            first.whole == second.whole
            or corrected.forbids(first, second)
            or not in_a_row.isdisjoint(between)
        )

    sheets = interleaved(stages.pair(free, asked.order, apart), others, pages)
    return with_neighbours(sheets, asked.ghosts, corrected.forbids), corrected.treatments
