"""Decide which scans are the two sides of one leaf.

Scans are numbered from 0 in the order they were made. A page can also carry ink from the page
it faces, so no single match is trusted: the pairing with the most evidence over the whole book
wins. Scans that match nothing are paired by position where that leaves no choice.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

ORDERS = ("reading", "backs-reversed")
_REACH = 4  # how many scans in a row may be missing from one pile

type Pair = tuple[int, int]
type Measure = Callable[[list[Pair]], Mapping[Pair, float]]
type Apart = Callable[[int, int], bool]


class Pairing(NamedTuple):
    """One leaf. `rival` is the confidence of the best other match that either side has."""

    front: int
    back: int | None = None
    confidence: float = 0.0
    rival: float = 0.0


def pair_scans(
    count: int, order: str, measure: Measure, threshold: float, apart: Apart = lambda *_: False
) -> list[Pairing]:
    """Put each scan in exactly one leaf, in the order of the book.

    `measure` gives the confidence of each pair in a list; it is asked about no pair twice,
    and about none that are known to be `apart`.
    """

    def measured(pairs: list[Pair]) -> dict[Pair, float]:
        return dict.fromkeys(pairs, 0.0) | dict(measure([p for p in pairs if not apart(*p)]))

    if order == "reading":
        confidences = measured(list(pairwise(range(count))))
        leaves = _in_reading_order(count, _evidence(confidences, threshold), apart)
    else:
        confidences = {}
        wanted = {(front, count - 1 - front) for front in range(count // 2)}
        matched: list[Pair] = []
        while wanted:
            confidences |= measured(sorted(wanted))
            matched = _best_nesting(_evidence(confidences, threshold))
            wanted = set(_worth_trying(count, matched)) - confidences.keys()
        leaves = _in_two_piles(count, matched, apart)
    return _with_confidences(list(leaves), confidences)


def _evidence(confidences: Mapping[Pair, float], threshold: float) -> dict[Pair, float]:
    # Odds, because confidences saturate: three fair matches must not outvote two certain ones.
    return {pair: c / (1.001 - c) for pair, c in confidences.items() if c >= threshold}


def _in_reading_order(
    count: int, evidence: Mapping[Pair, float], apart: Apart
) -> Iterator[Pairing]:
    best = [0.0] * (count + 2)  # the most evidence among the scans from each one on
    for scan in reversed(range(count - 1)):
        best[scan] = max(best[scan + 1], best[scan + 2] + evidence.get((scan, scan + 1), 0))
    scan = unmatched = 0
    while scan < count:
        gain = evidence.get((scan, scan + 1))
        if gain and best[scan + 2] + gain >= best[scan + 1]:
            yield from _in_turn(unmatched, scan, apart)
            yield Pairing(scan, scan + 1)
            scan = unmatched = scan + 2
        else:
            scan += 1
    yield from _in_turn(unmatched, count, apart)


def _in_turn(start: int, stop: int, apart: Apart) -> Iterator[Pairing]:
    breaks = [scan for scan in range(start + 1, stop) if apart(scan - 1, scan)]
    for first, end in pairwise([start, *breaks, stop]):
        yield from _by_position(range(first, end, 2), range(first + 1, end, 2), apart)


def _by_position(fronts: range, backs: range, apart: Apart) -> list[Pairing]:
    if len(fronts) == len(backs):
        pairs = zip(fronts, backs, strict=True)
        return [p for two in pairs for p in (map(Pairing, two) if apart(*two) else [Pairing(*two)])]
    return [Pairing(scan) for scan in sorted([*fronts, *backs])]


def _best_nesting(evidence: Mapping[Pair, float]) -> list[Pair]:
    """The chain of pairs, each inside the one before, that has the most evidence."""
    total: dict[Pair, float] = {}
    outside: dict[Pair, Pair | None] = {}
    for pair in sorted(evidence):
        around = (other for other in total if other[0] < pair[0] and pair[1] < other[1])
        outside[pair] = outer = max(around, key=total.__getitem__, default=None)
        total[pair] = evidence[pair] + (total[outer] if outer else 0)
    chain = []
    link = max(total, key=total.__getitem__, default=None)
    while link:
        chain.append(link)
        link = outside[link]
    return chain[::-1]


def _worth_trying(count: int, matched: list[Pair]) -> Iterator[Pair]:
    """The neighbours of each match, and unmatched scans that are nearly in step with one."""
    for front, back in matched:
        near = ((front - 1, back), (front + 1, back), (front, back - 1), (front, back + 1))
        yield from ((a, b) for a, b in near if 0 <= a < b < count)
    for outer, inner in _gaps(count, matched):
        for front in range(outer[0] + 1, inner[0] if inner else outer[1]):
            for in_step in (sum(pair) - front for pair in (outer, inner) if pair):
                first = max(in_step - _REACH, (inner[1] if inner else front) + 1)
                for back in range(first, min(in_step + _REACH + 1, outer[1])):
                    yield front, back


def _gaps(count: int, matched: list[Pair]) -> Iterable[tuple[Pair, Pair | None]]:
    return zip([(-1, count), *matched], [*matched, None], strict=True)


def _in_two_piles(count: int, matched: list[Pair], apart: Apart) -> Iterator[Pairing]:
    for (front, back), inner in _gaps(count, matched):
        middle = (front + back + 1) // 2
        fronts_end, backs_end = inner or (middle, middle - 1)
        yield from _by_position(range(front + 1, fronts_end), range(back - 1, backs_end, -1), apart)
        if inner:
            yield Pairing(*inner)


def _with_confidences(leaves: list[Pairing], confidences: Mapping[Pair, float]) -> list[Pairing]:
    chosen = {leaf[:2] for leaf in leaves}
    rivals: dict[int | None, float] = {}
    for pair in confidences.keys() - chosen:
        for scan in pair:
            rivals[scan] = max(rivals.get(scan, 0.0), confidences[pair])
    return [
        Pairing(
            front,
            back,
            0.0 if back is None else confidences.get((front, back), 0.0),
            max(rivals.get(front, 0.0), rivals.get(back, 0.0)),
        )
        for front, back, *_ in leaves
    ]
