"""Which of a book's scans are two-page openings, and which way the book reads."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from unbleed.book.pages import Page, halves_of
from unbleed.scans.gutters import ALIKE, HALVES, SURE, Gutter, Lay, lay_of

SPREADS = ("auto", "yes", "no")
SINGLE = 0.75  # a scan that is this much narrower than an opening is a single page
_LEANING = 0.5  # as `ALIKE`, for two pairs of scans in a row
_WHOLE = Gutter(0, True, (True, True))

type Pair = tuple[Page, Page]
type Measure = Callable[[list[Pair]], Mapping[Pair, float]]


class Outline(NamedTuple):
    """`gutter` is where a scan would be cut, and `aspect` its length across that over that along.

    `filled` is its `filled_share`.
    """

    aspect: float
    gutter: Gutter
    like_an_opening: bool
    filled: float = 0.0


def split_openings(
    outlines: Mapping[Page, Outline],
    spreads: str,
    measure: Measure,
    taken: set[str],
    names: Sequence[str] = HALVES,
) -> dict[Page, tuple[Page, Page]]:
    """The halves of each opening, in the order of reading. Other pages have `taken` some stems."""
    likely = [page for page, outline in outlines.items() if outline.like_an_opening]
    if spreads == "yes":
        likely = _as_wide_as(likely or list(outlines), list(outlines), outlines)
    taken = set(taken)
    halves = {page: halves_of(page, outlines[page].gutter.x, taken, names) for page in likely}
    lays = _lays(outlines, halves, measure)
    votes = Counter(lays.values())
    if spreads == "auto":
        shown = {p for pair, lay in lays.items() if lay != "one leaf" for p in pair if p in halves}
        if not lays and names == HALVES:  # on thick paper, set-off across the gutter may tell
            set_off = measure(list(halves.values()))
            shown = {page for page, both in halves.items() if set_off[both] >= SURE}
        if not shown or 2 * votes["one leaf"] > len(lays):
            return {}
        whole = {page for pair, lay in lays.items() if lay == "one leaf" for page in pair}
        wide = set(_as_wide_as(list(shown), likely, outlines)) - whole
        likely = [page for page in likely if page in shown or page in wide]
    backward = votes["right-to-left"] > votes["left-to-right"]
    return {page: halves[page][::-1] if backward else halves[page] for page in likely}


def _as_wide_as(
    openings: Sequence[Page], pages: Sequence[Page], outlines: Mapping[Page, Outline]
) -> list[Page]:
    """A closed book in the same frame has more backdrop."""
    if not openings:
        return []
    aspect = median(outlines[page].aspect for page in openings)
    filled = median(outlines[page].filled for page in openings)
    least = SINGLE * filled if filled > 0.5 else 0
    return [
        page
        for page in pages
        if (own := outlines[page]).aspect > SINGLE * aspect and own.filled >= least and own.gutter.x
    ]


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
    confidence = measure([each for both in trials.values() for each in both])

    def lay(pair: Pair, alike: float) -> Lay | None:
        gutters = [outlines[page].gutter if page in halves else _WHOLE for page in pair]
        onward, backward = (confidence[each] for each in trials[pair])
        return lay_of(onward, backward, gutters, alike)

    # Stains and frames can match on the outer halves too. But wide leaves never lean one way twice.
    lays, leanings = {p: lay(p, ALIKE) for p in trials}, {p: lay(p, _LEANING) for p in trials}
    for first, second in pairwise(trials):
        if first[1] == second[0] and leanings[first] == leanings[second]:
            lays[first] = lays[second] = leanings[first]
    return {pair: found for pair, found in lays.items() if found}
