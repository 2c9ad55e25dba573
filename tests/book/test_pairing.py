import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from unbleed.book.pairing import Match, pair_scans
from unbleed.errors import ORDERS, PILES

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
THRESHOLD = 0.2


def scanned(leaves, order, missing=()):
    """Page numbers in the order of scanning; pages 2n and 2n + 1 are one leaf."""
    pages = list(range(2 * leaves))
    pages = {
        "backs-reversed": pages[::2] + pages[::-2],
        "backs-in-order": pages[::2] + pages[1::2],
        "backs, then fronts": pages[1::2] + pages[::2],
        "last page first": pages[::-1],
        "openings swapped": sorted(pages, key=lambda page: (page + 1) ^ 1),
        "leaves swapped": sorted(pages, key=lambda page: page ^ 1),
    }.get(order, pages)
    return [page for page in pages if page not in missing]


def paired(pages, order, confidence):
    asked = []

    def measure(pairs):
        asked.extend(pairs)
        return {(a, b): Match(confidence(pages[a], pages[b])) for a, b in pairs}

    leaves = pair_scans(len(pages), order, measure, THRESHOLD).leaves
    assert len(asked) == len(set(asked)) <= 6 * len(pages) + 60 * (order == "auto")
    return [tuple(pages[scan] for scan in leaf[:2] if scan is not None) for leaf in leaves]


def with_offset_ink(leaf, facing):
    def confidence(a, b):
        return leaf if a // 2 == b // 2 else facing if abs(a - b) == 1 else 0.03

    return confidence


@seeded
@given(
    st.integers(1, 30),
    st.sampled_from(ORDERS[1:]),
    st.sets(st.integers(0, 59), max_size=3),
    st.floats(0, 0.6),
)
def test_missing_scans_shift_no_other_leaf(leaves, order, missing, facing):
    pages = scanned(leaves, order, missing)
    found = paired(pages, order, with_offset_ink(0.9, facing))
    whole = [(page, page + 1) for page in sorted(pages) if page % 2 == 0 and page + 1 in pages]
    assert [leaf for leaf in found if leaf in whole] == whole


@seeded
@given(st.integers(0, 25), st.sampled_from(ORDERS), st.integers(0, 999), st.floats(0, 1))
def test_every_scan_is_in_exactly_one_leaf(count, order, seed, density):
    rng = random.Random(seed)
    leaves = pair_scans(
        count,
        order,
        lambda pairs: {pair: Match(rng.random() * (rng.random() < density)) for pair in pairs},
        THRESHOLD,
    ).leaves
    scans = [scan for leaf in leaves for scan in leaf[:2] if scan is not None]
    assert sorted(scans) == list(range(count))


@pytest.mark.parametrize("order", PILES)
@pytest.mark.parametrize("first", range(0, 19, 3))
def test_four_scans_in_a_row_may_be_missing_from_a_pile(first, order):
    missing = range(first, first + 8, 2)
    found = paired(scanned(14, order, missing), order, with_offset_ink(0.9, 0.5))
    whole = [(n, n + 1) for n in range(0, 28, 2) if n not in missing and n + 1 not in missing]
    assert [leaf for leaf in found if len(leaf) == 2] == whole


@pytest.mark.parametrize("order", ORDERS)
def test_a_cover_stands_alone(order):
    found = paired([-9, *scanned(2, order)], order, with_offset_ink(0.9, 0))
    assert found == [(-9,), (0, 1), (2, 3)]


@pytest.mark.parametrize("order", ORDERS)
def test_leaves_without_a_ghost_are_paired_by_position(order):
    def only_the_middle(a, b):
        return 0.9 * ((a, b) == (4, 5))

    expected = [(page, page + 1) for page in range(0, 10, 2)]
    assert paired(scanned(5, order), order, only_the_middle) == expected
    assert paired(scanned(5, order), order, lambda a, b: 0) == expected


def test_more_facing_pairs_do_not_outvote_fewer_true_leaves():
    found = paired([1, 2, 3, 4, 5, 6], "reading", with_offset_ink(0.9, 0.7))
    assert found == [(1,), (2, 3), (4, 5), (6,)]


def test_one_strong_offset_does_not_break_up_two_leaves():
    matches = {(0, 1): Match(0.8), (1, 2): Match(0.85), (2, 3): Match(0.8)}
    leaves = pair_scans(4, "reading", lambda _: matches, THRESHOLD).leaves
    assert leaves == [(0, 1, True), (2, 3, True)]


def test_set_off_that_is_surer_but_fainter_loses_to_show_through():
    matches = {(0, 1): Match(0.7, 0.21), (1, 2): Match(0.78, 0.14)}
    leaves = pair_scans(3, "reading", lambda _: matches, THRESHOLD).leaves
    assert leaves == [(0, 1, False), (2, None, False)]


HABITS = ["reading", *PILES, "backs, then fronts", "openings swapped", "leaves swapped"]


@pytest.mark.parametrize("facing", [0, 0.6])
@pytest.mark.parametrize("leaves", [2, 3, 4, 7, 1000])
@pytest.mark.parametrize("habit", HABITS)
def test_the_order_is_found(habit, leaves, facing):
    found = paired(scanned(leaves, habit), "auto", with_offset_ink(0.9, facing))
    # Only set-off can tell which side of a leaf is its front.
    assert [leaf if facing else tuple(sorted(leaf)) for leaf in found] == [
        (page, page + 1) for page in range(0, 2 * leaves, 2)
    ]


@seeded
@given(
    st.integers(6, 30),
    st.sampled_from([*HABITS, "last page first"]),
    st.sets(st.integers(0, 59), max_size=2),
    st.floats(0, 0.6),
)
def test_the_order_is_found_although_scans_are_missing(leaves, habit, missing, facing):
    pages = scanned(leaves, habit, missing)
    found = {frozenset(leaf) for leaf in paired(pages, "auto", with_offset_ink(0.9, facing))}
    assert found >= {frozenset((n, n + 1)) for n in pages if n % 2 == 0 and n + 1 in pages}


@pytest.mark.parametrize("at", range(11))
def test_two_scans_that_changed_places_find_their_leaves(at):
    pages = list(range(12))
    pages[at : at + 2] = pages[at + 1], pages[at]
    found = paired(pages, "auto", with_offset_ink(0.9, 0.6))
    assert [sorted(leaf) for leaf in found] == [[page, page + 1] for page in range(0, 12, 2)]


@pytest.mark.parametrize("order", ["auto", "reading"])
@pytest.mark.parametrize(("set_off", "most_asked"), [(0.05, 2), (0.3, 39)])
def test_grain_tells_the_leaves_where_set_off_is_the_stronger_ghost(order, set_off, most_asked):
    asked = set()

    def measure(pairs):
        return {(a, b): Match(0.8 * (b == a + 1), set_off if a % 2 else 0.1) for a, b in pairs}

    def one_sheet(pairs):
        asked.update(pairs)
        return [(a, b) for a, b in pairs if a // 2 == b // 2]

    leaves = pair_scans(40, order, measure, THRESHOLD, one_sheet=one_sheet).leaves
    assert [leaf[:2] for leaf in leaves] == [(n, n + 1) for n in range(0, 40, 2)]
    assert len(asked) == most_asked
