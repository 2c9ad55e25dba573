"""Decide which scans are the two sides of one leaf, and in what order the scans were made.

Scans are numbered from 0 in the order of their names. A page can also carry ink from the page
it faces, so no single match is trusted: the pairing with the most evidence over the whole book
wins. Scans that match nothing are paired by position where that leaves no choice. Each order
asks about a bounded number of pairs for each scan.
"""

import math
import sys
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from unbleed.errors import PILES
from unbleed.scans.gutters import SURE

_MOST_MISSING = 4  # scans in a row, from one pile
_FARTHEST = 3  # between a leaf's sides, if each opening was saved the wrong way round
_PROBES = 5  # places in a book at which an order is tried first
_CLEARLY = 3  # a ratio of evidence
_GRAIN_PROBES = 2


class Match(NamedTuple):
    """Of two scans. `strength` is that of the ghosts that they cast on each other."""

    confidence: float = 0.0
    strength: float = 0.1

    @property
    def evidence(self) -> float:
        """Odds, so that three fair matches don't outvote two certain ones. Set-off is sharp and so
        is found as surely as show-through, but it is fainter."""
        return self.confidence / (1.001 - self.confidence) * (self.strength + 0.02) ** 2


type Pair = tuple[int, int]
type Measure = Callable[[list[Pair]], Mapping[Pair, Match]]
type Apart = Callable[[int, int], bool]
type OneSheet = Callable[[list[Pair]], list[Pair]]  # those whose papers have the same grain


class Pairing(NamedTuple):
    """One leaf. It is `rivalled` if either side has as good a match with another scan."""

    front: int
    back: int | None = None
    rivalled: bool = False


class Arrangement(NamedTuple):
    """Each scan is in exactly one of the `leaves`, which are in the order of the book."""

    leaves: list[Pairing]
    order: str


class _Evidence:
    """Measures each pair once, when it is first asked for."""

    def __init__(self, measure: Measure, threshold: float, apart: Apart) -> None:
        self.measure, self.threshold, self.apart = measure, threshold, apart
        self.matches: dict[Pair, Match] = {}

    def __call__(self, pairs: Iterable[Pair], least: float = 0) -> dict[Pair, float]:
        """Of those that match."""
        keys = {pair: (min(pair), max(pair)) for pair in pairs}
        new = sorted({key for key in keys.values() if key not in self.matches})
        self.matches |= dict.fromkeys(new, Match())
        self.matches |= self.measure([pair for pair in new if not self.apart(*pair)])
        found, least = {p: self.matches[key] for p, key in keys.items()}, max(self.threshold, least)
        return {pair: each.evidence for pair, each in found.items() if each.confidence >= least}

    def total(self, pairs: Iterable[Pair]) -> float:
        return sum(self(pairs).values())


def pair_scans(
    count: int,
    order: str,
    measure: Measure,
    threshold: float,
    apart: Apart = lambda *_: False,
    one_sheet: OneSheet = lambda _: [],
) -> Arrangement:
    """`measure` gives the match of each pair in a list. It is spared those `apart`."""
    evidence = _Evidence(measure, threshold, apart)
    if order not in PILES:
        for pair in _outdone_by_set_off(count, evidence, one_sheet):
            evidence.matches[pair] = evidence.matches[pair]._replace(strength=1.0)
    if order == "auto":
        leaves, order = _in_any_order(count, evidence)
    elif order == "reading":
        leaves = _in_one_run(count, _best_matching(count, evidence(pairwise(range(count)))), apart)
    else:
        leaves = _in_two_piles(count, order, evidence)
    return Arrangement(_with_rivals(leaves, evidence(list(evidence.matches))), order)


def _outdone_by_set_off(count: int, evidence: _Evidence, one_sheet: OneSheet) -> list[Pair]:
    """The leaves, by their grain, if the strongest matches are of facing pages.

    Grain is slow to measure, so it is first asked of the pairs that won most narrowly.
    """
    odds = evidence(pairwise(range(count)))
    rivals = {
        (a, b): odds.keys() & {(a - 1, a), (b, b + 1)} for a, b in _best_matching(count, odds)
    }
    leads = {p: odds[p] / max(odds[q] for q in others) for p, others in rivals.items() if others}
    tried = sorted(leads, key=leads.__getitem__)[:_GRAIN_PROBES]
    others = {q for p in set(tried) - set(one_sheet(tried)) for q in rivals[p]}
    return one_sheet(list(odds)) if one_sheet(sorted(others)) else []


def _in_any_order(count: int, evidence: _Evidence) -> tuple[list[Pairing], str]:
    def matches(order: str) -> dict[Pair, float]:
        return evidence(pairs_of(tried[order]))

    in_turn = _best_matching(count, evidence(pairwise(range(count))))
    piles = _likely_piles(count, evidence) if 4 * len(in_turn) <= count else []
    tried = {order: _in_two_piles(count, order, evidence) for order in piles}
    if not any(2 * len(matches(order)) > 0.8 * count for order in tried):
        tried = {"reading": _nearly_in_turn(count, evidence), **tried}
    order = max(tried, key=lambda order: math.fsum(matches(order).values()))
    return _fronts_first(tried[order], evidence), order


def _nearly_in_turn(count: int, evidence: _Evidence) -> list[Pairing]:
    odds = evidence(pairwise(range(count)))
    # Facing pages pass for leaves if each opening is the wrong way round, so that is always tried.
    starts = range(count - _FARTHEST)
    probes = {each + step for each in _spread(starts[:-1] or starts) for step in (0, 1)}
    if evidence([(scan, scan + _FARTHEST) for scan in probes if scan in starts], SURE):
        odds |= evidence([(scan, scan + _FARTHEST) for scan in starts], SURE)
    matched = _best_matching(count, odds)
    if matched or count <= 2 * _PROBES:  # or the paper may be too thick, and it would be in vain
        alone = set(range(count)).difference(*matched)
        steps = range(2, _FARTHEST + 1)
        near = [(a, a + step) for scan in alone for step in steps for a in (scan - step, scan)]
        odds |= evidence([(a, b) for a, b in near if a >= 0 and b < count], SURE)
    return _in_one_run(count, _best_matching(count, odds), evidence.apart)


def _spread[T](items: Sequence[T]) -> list[T]:
    some = min(len(items), _PROBES)
    return [items[(2 * n + 1) * len(items) // (2 * some)] for n in range(some)]


def pairs_of(leaves: Iterable[Pairing]) -> list[Pair]:
    return [(leaf.front, leaf.back) for leaf in leaves if leaf.back is not None]


def _fronts_first(leaves: list[Pairing], evidence: _Evidence) -> list[Pairing]:
    """A back faces the next front. If set-off says the opposite, each leaf is turned over."""
    tried = _spread(list(pairwise(pairs_of(leaves))))
    turned = evidence.total((first[0], second[1]) for first, second in tried)
    if turned and turned > _CLEARLY * evidence.total((one[1], two[0]) for one, two in tried):
        return [leaf if leaf.back is None else Pairing(leaf.back, leaf.front) for leaf in leaves]
    return leaves


def _best_matching(count: int, odds: Mapping[Pair, float]) -> list[Pair]:
    """The pairs that share no scan and have the most evidence, by dynamic programming.

    A state is the set of scans from this one on that are taken, as bits. Its pairs are linked.
    """
    states: dict[int, tuple[float, tuple]] = {0: (0.0, ())}
    for scan in range(count):
        following: dict[int, tuple[float, tuple]] = {}
        for taken, (total, chosen) in states.items():
            options = [
                (taken | 1 << step, total + odds[pair], (pair, chosen))
                for step in range(1, _FARTHEST + 1)
                if (pair := (scan, scan + step)) in odds and not taken & (1 | 1 << step)
            ]
            for bits, gain, pairs in [*options, (taken, total, chosen)]:
                if gain > following.get(bits >> 1, (-1.0, ()))[0]:
                    following[bits >> 1] = gain, pairs
        states = following
    return _unlinked(states[0][1])


def _unlinked(link: tuple) -> list[Pair]:
    pairs = []
    while link:
        pair, link = link
        pairs.append(pair)
    return pairs[::-1]


def _in_one_run(count: int, matched: list[Pair], apart: Apart) -> list[Pairing]:
    leaves, taken = [Pairing(*pair) for pair in matched], set().union(*matched)
    for is_taken, run in groupby(range(count), taken.__contains__):
        if not is_taken:
            start, *rest = run
            breaks = [scan for scan in rest if apart(scan - 1, scan)]
            for first, end in pairwise([start, *breaks, start + len(rest) + 1]):
                leaves += _by_position(range(first, end, 2), range(first + 1, end, 2), apart)
    return sorted(leaves, key=lambda leaf: leaf.front)


def _by_position(fronts: Sequence[int], backs: Sequence[int], apart: Apart) -> list[Pairing]:
    if len(fronts) == len(backs):
        pairs = zip(fronts, backs, strict=True)
        return [p for two in pairs for p in (map(Pairing, two) if apart(*two) else [Pairing(*two)])]
    return [Pairing(scan) for scan in sorted([*fronts, *backs])]


def _likely_piles(count: int, evidence: _Evidence) -> list[str]:
    fronts, found = _spread(range(count // 2)) if count > 3 else [], {}
    least = _FARTHEST if count > 2 * _PROBES else 1  # nearer sides need no piles to explain them
    for order in PILES:
        near = [(a, _back_of(a, count, order) + miss) for a in fronts for miss in range(-2, 3)]
        found[order] = len(evidence([(a, b) for a, b in near if a + least < b < count], SURE))
    return [order for order in PILES if 2 * found[order] > max(found.values())]


def _back_of(front: int, count: int, order: str) -> int:
    """If no scan is missing."""
    return count - 1 - front if order == "backs-reversed" else (count + 1) // 2 + front


def _in_two_piles(count: int, order: str, evidence: _Evidence) -> list[Pairing]:
    way = -1 if order == "backs-reversed" else 1
    wanted, asked = {(a, _back_of(a, count, order)) for a in range(count // 2)}, set[Pair]()
    chain: list[Pair] = []
    while wanted:
        asked |= wanted
        chain = _best_chain(evidence(asked), way)
        wanted = {(a, b) for a, b in _worth_trying(count, order, chain) if 0 <= a < b < count}
        wanted -= asked
    leaves = []
    for fronts, backs in _gaps(count, way, chain):
        leaves += _by_position(fronts, backs, evidence.apart)
        leaves += [Pairing(*chain.pop(0))] if chain else []
    return leaves


def _best_chain(odds: Mapping[Pair, float], way: int) -> list[Pair]:
    """The pairs with the most evidence whose fronts rise, and whose backs go one `way`."""
    ends: list[tuple[int, float, tuple]] = [(-sys.maxsize, 0.0, ())]  # each beats the last
    for front, back in sorted(odds, key=lambda pair: (pair[0], -way * pair[1])):
        at = bisect_left(ends, way * back, key=lambda end: end[0])
        total, link = ends[at - 1][1] + odds[front, back], ((front, back), ends[at - 1][2])
        if at == len(ends) or ends[at][0] > way * back or total > ends[at][1]:
            beaten = bisect_left(ends, total, lo=at, key=lambda end: end[1])
            ends[at:beaten] = [(way * back, total, link)]
    chain = _unlinked(ends[-1][2])
    while chain and chain[-1][0] >= min(back for _, back in chain):  # the piles would overlap
        chain.pop()
    return chain


def _gaps(count: int, way: int, chain: Sequence[Pair]) -> list[tuple[range, range]]:
    """The unmatched fronts and backs before each link of the `chain`, and after the last."""
    middle = (count + 1) // 2
    if chain and way < 0:
        middle = (sum(chain[-1]) + 1) // 2
    elif chain:
        middle = max(chain[0][1] - chain[0][0], chain[-1][0] + 1)
    first, last = (count, middle - 1) if way < 0 else (middle - 1, count)
    links = pairwise([(-1, first), *chain, (middle, last)])
    return [(range(a[0] + 1, b[0]), range(a[1] + way, b[1], way)) for a, b in links]


def _worth_trying(count: int, order: str, chain: list[Pair]) -> Iterator[Pair]:
    """The neighbours of each match, and unmatched scans that are nearly in step with one."""
    way, spare = -1 if order == "backs-reversed" else 1, _MOST_MISSING
    for front, back in chain:
        yield from ((front - 1, back), (front + 1, back), (front, back - 1), (front, back + 1))
    gaps, taken = _gaps(count, way, chain), set().union(*chain)
    for number, (fronts, _) in enumerate(gaps):
        guides = chain[max(number - 1, 0) : number + 1] or [(0, _back_of(0, count, order))]
        if number == len(chain):  # where the fronts end is not known
            fronts = range(fronts.start, fronts.stop + spare)
        for front in fronts:
            for in_step in {back + way * (front - other) for other, back in guides}:
                backs = range(in_step - spare, in_step + spare + 1)
                yield from ((front, back) for back in backs if not {front, back} & taken)


def _with_rivals(leaves: list[Pairing], odds: Mapping[Pair, float]) -> list[Pairing]:
    chosen = {(min(pair), max(pair)) for pair in pairs_of(leaves)}
    rivals = {scan: 0.0 for pair in odds for scan in pair}
    for pair in odds.keys() - chosen:
        rivals |= {scan: max(rivals[scan], odds[pair]) for scan in pair}
    beaten = {a for a, b in chosen & odds.keys() if max(rivals[a], rivals[b]) >= odds[a, b]}
    return [leaf._replace(rivalled=not beaten.isdisjoint(leaf[:2])) for leaf in leaves]
