"""A book whose pages also carry their facing pages and the pages beneath."""

import csv
import shutil

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from unbleed import InputError, read_scan, restore_book
from unbleed.models.sheet.book_simulation import simulate_book


@pytest.fixture(scope="module")
def pages():
    return simulate_book(11, 4, (440, 340), beneath=0.08, text_size=20)


@pytest.fixture(scope="module")
def book(pages, tmp_path_factory):
    root = tmp_path_factory.mktemp("ghosts")
    (root / "scans").mkdir()
    for number, page in enumerate(pages, 1):
        Image.fromarray(page.scan).save(root / f"scans/{number}.png")
    return run(root)


@pytest.fixture
def copy(book, tmp_path):
    return shutil.copytree(book.folder.parent, tmp_path / "copy")


def run(root, **options):
    return restore_book(root / "scans", root / "out", workers=0, **{"layers": True, **options})


def levels(path):
    return 255 * read_scan(path).pixels


def gain(page, restored):
    before, after = (np.mean((each - 1.0 * page.clean) ** 2) for each in (page.scan, restored))
    return 10 * np.log10(before / after)


def test_each_ghost_is_traced_to_its_page(book):
    assert [side.sources for leaf in book.leaves for side in leaf.sides] == [
        [None, "3.png"],
        ["3.png", None],
        ["2.png", None],
        [None, "2.png"],
    ]
    with (book.folder / "book.csv").open(encoding="utf-8-sig") as file:
        first = next(csv.DictReader(file))
    assert float(first["back_facing_strength"]) == pytest.approx(0.12, rel=0.35)
    assert float(first["front_beneath_strength"]) == pytest.approx(0.08, rel=0.5)
    assert first["front_facing_strength"] == ""


def test_the_ghosts_go_and_pale_marks_stay(book, pages):
    for number, page in enumerate(pages, 1):
        restored = levels(book.folder / f"pages/{number}.png")
        assert gain(page, restored) > 14
        near, far = (cv2.dilate(page.faint.view("u1"), np.ones((n, n))) > 0 for n in (3, 9))
        kept, true = (x[far & ~near].mean() - x[page.faint].mean() for x in (restored, page.clean))
        assert kept > 0.9 * true


def test_the_layers_show_each_ghost_apart(book, pages):
    back, facing, removed = (
        np.log(read_scan(book.folder / f"layers/2_{name}.png").pixels)
        for name in ("back", "facing", "removed")
    )
    assert_allclose(back + facing, removed, atol=0.02)
    assert facing[..., 2].sum() / facing[..., 0].sum() > 1.8  # brown, as it was made
    assert back[..., 2].sum() / back[..., 0].sum() < 1.8
    assert not (book.folder / "layers/2_beneath.png").exists()


def test_ghosts_that_are_not_asked_for_stay(book, copy, pages):
    (copy / "scans/4.png").unlink()
    run(copy, ghosts="Facing")
    assert_array_equal(levels(copy / "out/pages/1.png").round(), pages[0].scan)
    facing = read_scan(book.folder / "layers/2_facing.png").pixels
    miss = read_scan(copy / "out/layers/2_removed.png").pixels - facing
    assert np.abs(miss).mean() < 0.02 * (1 - facing).mean()
    assert not (copy / "out/layers/2_back.png").exists()


def test_the_backs_ghost_alone_needs_no_neighbour(book, copy, pages):
    (copy / "scans/4.png").unlink()
    first, lone = run(copy, ghosts=["back"]).leaves
    assert (first.back.sources, lone.status) == ([None, None], "unpaired")
    one, three = (gain(pages[1], levels(f / "pages/2.png")) for f in (copy / "out", book.folder))
    assert three > one + 5


def test_a_page_without_its_back_is_not_made_lighter_than_its_paper(book, copy, pages):
    (copy / "scans/4.png").unlink()
    assert run(copy).leaves[1].status == "partial"
    paper = cv2.dilate(pages[2].clean.mean(2), np.ones((9, 9)))
    assert (cv2.blur(levels(copy / "out/pages/3.png").mean(2), (3, 3)) - paper).max() < 3


def test_a_changed_scan_redoes_the_leaves_that_it_shows_on(book, copy, pages, contents):
    before = contents(copy / "out/pages")
    (copy / "scans/4.png").unlink()
    again = run(copy)
    assert [leaf.status for leaf in again.leaves] == ["restored", "partial"] and again.reused == 1
    assert 1 < gain(pages[2], levels(copy / "out/pages/3.png")) < 10  # its back's ghost stays
    Image.new("RGB", (340, 440), "ivory").save(copy / "scans/3.png")
    again = run(copy)
    assert again.reused == 0 and again.leaves[0].back.sources == [None, None]
    assert contents(copy / "out/pages")["2.png"] != before["2.png"]


@pytest.mark.slow
def test_a_new_neighbour_that_shows_is_found_by_a_rerun(book, copy, contents):
    for name in ("3.png", "4.png"):
        (copy / "scans" / name).rename(copy / name)
    run(copy, force=True)
    for name in ("3.png", "4.png"):
        (copy / name).rename(copy / "scans" / name)
    assert run(copy).reused == 0
    assert contents(copy / "out/pages") == contents(book.folder / "pages")


@pytest.mark.slow
def test_gibbs_takes_the_neighbours_ghosts_as_given(pages):
    from unbleed.restoration.leaf import Fitting, restore_scans
    from unbleed.restoration.neighbours import Neighbour
    from unbleed.restoration.subtraction.page import Removal
    from unbleed.scans import Scan

    scans = [Scan.from_array(page.scan) for page in pages]
    beside = Neighbour(scans[2], {0: ["beneath"], 1: ["facing"]})
    fitting = Fitting(engine="gibbs", region=(100, 100, 64, 64), draws=60, chains=2)
    result = restore_scans(scans[:2], [Removal()] * 2, fitting, [beside])
    for gaps in result._diagnostics["against_mean_field"].values():
        assert gaps["page_rms_difference"] < 2


@pytest.mark.parametrize("ghosts", ["", "back,front", ["back facing"]])
def test_unknown_ghosts_are_refused(tmp_path, ghosts):
    with pytest.raises(InputError, match="ghosts must"):
        restore_book(tmp_path, tmp_path / "out", ghosts=ghosts)
