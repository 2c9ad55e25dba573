import cv2
import numpy as np
import pytest

from unbleed.models.sheet.simulation import writing
from unbleed.scans.alignment import Warp
from unbleed.scans.alignment.one_way import find_ghost

SHAPE = (360, 300)
POINTS = np.random.default_rng(0).uniform(60, 240, (50, 2))


def ink(seed):
    return writing(np.random.default_rng(seed), SHAPE, 18)


def page(own, ghost=0.0):
    grain = 0.01 * np.random.default_rng(9).standard_normal(SHAPE)
    return np.float32(0.9 * np.exp(-1.2 * own - ghost + grain))[..., None]


def cast(source, strength, width):
    return strength * cv2.GaussianBlur(np.roll(source, (-9, -4), (0, 1)), (0, 0), width)


@pytest.mark.parametrize("mirrored", [True, False])
def test_a_ghost_is_found_only_the_way_round_that_it_lies(mirrored):
    source = ink(2)
    shown = page(ink(1), cast(source[:, :: -1 if mirrored else 1], 0.15, 1))
    found = find_ghost(shown, page(source), mirrored=mirrored)
    x, y = np.add(POINTS, (4, 9)).T
    true = np.column_stack([SHAPE[1] - 1 - x if mirrored else x, y])
    assert np.median(np.linalg.norm(found.warp(POINTS) - true, axis=1)) < 0.4
    assert found.strength == pytest.approx(0.15 / 1.2, rel=0.3)
    assert find_ghost(shown, page(source), mirrored=not mirrored) is None


def test_a_guess_finds_a_faint_ghost_but_invents_none():
    guess = Warp.flat(np.eye(3), SHAPE, 24).moved(6, 7)
    shown = page(ink(1), cast(ink(2), 0.03, 2.5))
    found = find_ghost(shown, page(ink(2)), mirrored=False, guess=guess)
    assert np.median(np.linalg.norm(found.warp(POINTS) - POINTS - (4, 9), axis=1)) < 1.2
    assert find_ghost(shown, page(ink(3)), mirrored=False, guess=guess) is None


def test_the_same_print_on_two_forms_is_no_ghost():
    printed = ink(1)
    first, second = (np.vstack([printed[:120], ink(seed)[120:]]) for seed in (2, 3))
    halo, guess = 0.2 * cv2.GaussianBlur(first, (0, 0), 2.5), Warp.flat(np.eye(3), SHAPE, 24)
    assert find_ghost(page(first, halo), page(second), mirrored=False, guess=guess) is None


def test_ink_that_was_set_off_on_a_blank_page_has_its_whole_strength():
    source = ink(2)
    shown = page(0 * source, cast(source[:, ::-1], 0.2, 0.7))
    found = find_ghost(shown, page(source), mirrored=True)
    assert found.strength == pytest.approx(0.2 / 1.2, rel=0.2)
