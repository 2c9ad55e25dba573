"""Scans of two-page openings."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from unbleed import InputError, UnbleedWarning, read_scan, restore, restore_book
from unbleed.book.pages import Page
from unbleed.book.spreads import Outline, split_openings
from unbleed.models.sheet.book_simulation import simulate_book
from unbleed.scans.gutters import Gutter, find_gutter, lay_of

WIDTH = 240


@pytest.fixture(scope="module")
def pages():
    return simulate_book(3, 6, (300, WIDTH), facing=0, beneath=0, text_size=18)


def joined(pages, *numbers):
    return np.hstack([pages[number].scan for number in numbers])


@pytest.fixture(scope="module")
def book(pages, tmp_path_factory):
    """A single page and two openings, read from right to left, in 16 bits."""
    root = tmp_path_factory.mktemp("spreads")
    (root / "scans").mkdir()
    for name, numbers in {"a": [0], "b": [2, 1], "c": [4, 3]}.items():
        tifffile.imwrite(root / f"scans/{name}.tif", joined(pages, *numbers) * np.uint16(256))
    return run(root)


def run(root, **options):
    options = {"ghosts": "back", "layers": True, "reports": False, **options}
    return restore_book(root / "scans", root / "out", workers=0, **options)


def error(pixels, page):
    return np.abs(255 * pixels - page.clean).mean()


def test_each_half_is_paired_with_its_back_and_each_scan_comes_back_whole(book, pages):
    assert [(leaf.status, *(side.name for side in leaf.sides)) for leaf in book.leaves] == [
        ("restored", "a.tif", "b.tif, right half"),
        ("restored", "b.tif, left half", "c.tif, right half"),
        ("unpaired", "c.tif, left half"),
    ]
    assert "right to left" in book.notes[0]
    assert sorted(path.name for path in (book.folder / "pages").iterdir()) == [
        "a.tif",
        "b.tif",
        "c.tif",
    ]
    scan, page = (
        read_scan(f / "c.tif") for f in (book.folder.parent / "scans", book.folder / "pages")
    )
    assert_array_equal(page.pixels[:, :WIDTH], scan.pixels[:, :WIDTH])
    assert error(page.pixels[:, WIDTH:], pages[3]) < error(scan.pixels[:, WIDTH:], pages[3]) / 3
    ink = read_scan(book.folder / "ink/c.png").pixels
    assert max(half.mean() for half in np.split(ink, 2, axis=1)) < 0.95
    layer = read_scan(book.folder / "layers/c_back.tif").pixels
    assert layer[:, :WIDTH].min() == 1 and layer[:, WIDTH:].min() < 0.9


def test_a_correction_to_one_half_redoes_its_leaf_and_keeps_the_other_half(
    book, tmp_path, contents
):
    root = shutil.copytree(book.folder.parent, tmp_path / "copy")
    assert run(root).reused == 3 and contents(root / "out/pages") == contents(book.folder / "pages")
    (root / "fix.csv").write_text("page,strength\nb right,0")
    assert run(root, corrections=root / "fix.csv").reused == 2
    scan, old, new = (
        read_scan(path / "b.tif").pixels
        for path in (root / "scans", book.folder / "pages", root / "out/pages")
    )
    assert_array_equal(new, np.hstack([old[:, :WIDTH], scan[:, WIDTH:]]))


def test_a_lost_opening_is_joined_again_and_unsplit_scans_leave_no_halves(book, tmp_path, contents):
    root = shutil.copytree(book.folder.parent, tmp_path / "copy")
    (root / "out/pages/b.tif").unlink()
    assert run(root).reused == 3 and contents(root / "out/pages") == contents(book.folder / "pages")
    (root / "fix.csv").write_text("page,skip\na,x\nb,x\nc,x")
    run(root, corrections=root / "fix.csv")
    assert not [name for name in contents(root / "out") if "_left" in name or "_right" in name]


def test_restore_finds_the_leaf_between_two_openings(pages):
    first, second = joined(pages, 1, 2), joined(pages, 3, 4)
    with pytest.warns(UnbleedWarning, match="right half of the first and the left half"):
        result = restore(first, second)
    assert_array_equal(result.front.pixels[:, :WIDTH], result.front.scan.pixels[:, :WIDTH])
    assert_array_equal(result.back.pixels[:, WIDTH:], result.back.scan.pixels[:, WIDTH:])
    assert error(result.back.pixels[:, :WIDTH], pages[3]) < error(pages[3].scan / 255, pages[3]) / 3
    assert result.front.ink[:, :WIDTH].mean() > 0.05
    with pytest.raises(InputError, match="not on the leaf"):
        restore(first, second, region=(10, 10, 50, 50))


def test_a_leaf_of_two_columns_is_no_opening(pages):
    result = restore(joined(pages, 0, 2), joined(pages, 3, 1))
    for half, page in zip(np.split(result.front.pixels, 2, axis=1), pages[:3:2], strict=True):
        assert error(half, page) < error(page.scan / 255, page) / 3


def test_a_strip_of_the_facing_page_is_left_alone(pages):
    front, back = joined(pages, 1, 2)[:, WIDTH - 70 :], joined(pages, 3, 4)[:, : WIDTH + 70]
    result = restore(front, back)
    assert_array_equal(result.front.pixels[:, :55], result.front.scan.pixels[:, :55])
    assert_array_equal(result.back.pixels[:, -55:], result.back.scan.pixels[:, -55:])
    assert error(result.front.pixels[:, 70:], pages[2]) < error(pages[2].scan / 255, pages[2]) / 3


def test_a_cropped_column_that_shows_through_is_no_strip(pages):
    front, back = joined(pages, 0, 2)[:, WIDTH - 70 :], joined(pages, 3, 1)[:, : WIDTH + 70]
    restored, clean = 255 * restore(front, back).front.pixels[:, :55], pages[0].clean[:, -70:-15]
    assert np.abs(restored - clean).mean() < np.abs(front[:, :55] - 1.0 * clean).mean() / 2


def test_the_gutter_is_where_the_fold_is(pages):
    opening = np.pad(joined(pages, 1, 2), ((30, 30), (90, 20), (0, 0)), constant_values=30) / 255
    opening[:, 90 + WIDTH + 5 : 90 + WIDTH + 8] *= 0.7
    gutter = find_gutter(np.float32(opening))
    assert gutter.folded and abs(gutter.x - (90 + WIDTH + 6)) <= 2
    assert find_gutter(np.float32(np.pad(pages[0].scan, ((0, 0), (0, 200), (0, 0))) / 255)) is None


def test_a_fold_marks_a_strip_whose_writing_is_too_faint_to_count(pages):
    scan = joined(pages, 1, 2)[:, WIDTH - 70 :] / 255
    scan[:, :70] = 0.9 * scan[:, :70] ** 0.05
    scan *= 1 - 0.4 * np.exp(-np.abs(np.arange(WIDTH + 70) - 70) / 4)[:, None]
    on_leaf = restore(scan, pages[3].scan).front.on_leaf
    assert not on_leaf[:, :63].any() and on_leaf[30:-30, 85:].all()


@pytest.mark.parametrize(
    ("onward", "backward", "lay"),
    [(0.9, 0.25, "left-to-right"), (0.9, 0.6, "one leaf"), (0.2, 0.4, "one leaf")],
)
def test_a_far_weaker_match_of_the_outer_halves_makes_no_leaf(onward, backward, lay):
    assert lay_of(onward, backward, [Gutter(50, True, (True, True))] * 2) == lay


def split(aspects, matches, spreads="auto"):
    """Scans are named by letters, and those of an aspect over 1 look like openings."""
    outlines = {
        Page(Path(name), 0, name, name): Outline(
            aspect, Gutter(50, False, (True, True)), aspect > 1
        )
        for name, aspect in zip("abcdef", aspects, strict=False)
    }

    def measure(pairs):
        return {pair: 0.9 * (" ".join(page.stem for page in pair) in matches) for pair in pairs}

    return [
        half.stem
        for both in split_openings(outlines, spreads, measure, set()).values()
        for half in both
    ]


BOTH_WAYS = ["a_left b_right", "a_right b_left"]


@pytest.mark.parametrize(
    ("aspects", "matches", "spreads", "expected"),
    [
        ([1.5, 1.5], ["a_right b_left"], "auto", "a_left a_right b_left b_right"),
        ([1.5, 1.5], ["a_left b_right"], "auto", "a_right a_left b_right b_left"),
        ([0.7, 1.5, 0.7], ["a b_left"], "auto", "b_left b_right"),
        ([1.5, 1.5, 1.5], BOTH_WAYS, "auto", ""),
        ([1.5] * 4, [*BOTH_WAYS, "c_right d_left"], "auto", "c_left c_right d_left d_right"),
        ([1.5, 1.5], [], "auto", ""),
        ([1.5], ["a_left a_right"], "auto", "a_left a_right"),
        ([0.7, 1.5], [], "yes", "b_left b_right"),
        ([0.7], [], "yes", "a_left a_right"),
    ],
)
def test_which_scans_are_split(aspects, matches, spreads, expected):
    assert split(aspects, matches, spreads) == expected.split()


@pytest.mark.slow
def test_real_openings(shared_data, tmp_path):
    (tmp_path / "scans").mkdir()
    for path in (shared_data / "spreads").iterdir():
        with Image.open(path) as image:
            image.reduce(2).save(tmp_path / f"scans/{path.stem}.png")
    statuses = [leaf.status for leaf in run(tmp_path).leaves]
    assert statuses == ["unpaired", "restored", "restored", "unpaired"]
