"""Which of a book's scans are two-page openings, and which way the book reads."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from unbleed.book.pages import Page, halves_of
from unbleed.scans.gutters import Gutter
from unbleed.scans.openings import SURE, Lay, lay_of

SPREADS = ("auto", "yes", "no")
SINGLE = 0.75  # a scan that is this much narrower than an opening is a single page
_WHOLE = Gutter(0, True, (True, True))

type Pair = tuple[Page, Page]
type Measure = Callable[[list[Pair]], Mapping[Pair, float]]


class Outline(NamedTuple):
    """`gutter` is where a scan would be cut, and `aspect` its width over its height."""

    aspect: float
    gutter: Gutter
    like_an_opening: bool


def split_openings(
    outlines: Mapping[Page, Outline], spreads: str, measure: Measure, taken: set[str]
) -> dict[Page, tuple[Page, Page]]:
    """The halves of each opening, in the order of reading. Other pages have `taken` some stems."""
    likely = [page for page, outline in outlines.items() if outline.like_an_opening]
    if spreads == "yes":
        likely = _as_wide_as(likely or list(outlines), list(outlines), outlines)
    halves = {page: halves_of(page, outlines[page].gutter.x, taken) for page in likely}
    lays = _lays(outlines, halves, measure)
    votes = Counter(lays.values())
    if spreads == "auto":
        shown = [p for pair, lay in lays.items() if lay != "one leaf" for p in pair if p in halves]
        if not lays:  # on thick paper, ink that was set off across the gutter may still tell
            set_off = measure(list(halves.values()))
            shown = [page for page, both in halves.items() if set_off[both] >= SURE]
        if not shown or 2 * votes["one leaf"] > len(lays):
            return {}
        whole = {page for pair, lay in lays.items() if lay == "one leaf" for page in pair}
        likely = [p for p in _as_wide_as(shown, likely, outlines) if p in shown or p not in whole]
    backward = votes["right-to-left"] > votes["left-to-right"]
    return {page: halves[page][::-1] if backward else halves[page] for page in likely}


def _as_wide_as(
    openings: Sequence[Page], pages: Sequence[Page], outlines: Mapping[Page, Outline]
) -> list[Page]:
    usual = median(outlines[page].aspect for page in openings) if openings else 0
    return [p for p in pages if outlines[p].aspect > SINGLE * usual and outlines[p].gutter.x]


def _lays(
    outlines: Mapping[Page, Outline], halves: Mapping[Page, tuple[Page, Page]], measure: Measure
) -> dict[Pair, Lay]:
    """Of the scans in a row that are two openings, or an opening and a single page."""
    trials: dict[Pair, list[Pair]] = {}
    for pair in pairwise(outlines):
        narrow, wide = sorted(pair, key=lambda page: outlines[page].aspect)
        if wide in halves and (
            narrow in halves or outlines[narrow].aspect < SINGLE * outlines[wide].aspect
        ):
            first, second = (halves.get(page, (page, page)) for page in pair)
            trials[pair] = [(first[1], second[0]), (first[0], second[1])]
    confidence, lays = measure([each for both in trials.values() for each in both]), {}
    for pair, (onward, backward) in trials.items():
        gutters = [outlines[page].gutter if page in halves else _WHOLE for page in pair]
        if lay := lay_of(confidence[onward], confidence[backward], gutters):
            lays[pair] = lay
    return lays
