from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from unbleed import restore
from unbleed.models.sheet import simulate_sheet
from unbleed.report import write_report
from unbleed.restoration.reporting import describe
from unbleed.restoration.restored_side import FoundGhost, RestoredSide
from unbleed.restoration.subtraction.flags import Flag
from unbleed.restoration.subtraction.page import Removal
from unbleed.scans import Scan

SHAPE = (8, 10)
BACK, FACING, BENEATH = (
    FoundGhost(kind, source, {"ghost_strength": strength}, np.full((*SHAPE, 1), share, np.uint8))
    for kind, source, strength, share in (
        ("back", "2.tif", 0.3, 204),
        ("facing", "0.tif", 0.08, 51),
        ("beneath", "3.tif", 0.004, 0),
    )
)
QUARTER = np.arange(80).reshape(SHAPE) < 20


def side(*ghosts, lighter=0.2, **removal):
    pixels = np.full((*SHAPE, 1), 0.5, np.float32)
    return RestoredSide(
        scan=Scan(pixels=pixels, name="1.tif"),
        pixels=pixels + np.float32(lighter),
        ink_probability=np.zeros(SHAPE, np.float32),
        blank=False,
        ghost_strength=0.3,
        parameters={"ghost_strength": 0.3},
        _problem=None,
        _ghosts=ghosts,
        _removal=Removal(**removal),
    )


def restored(*sides):
    return describe(sides, "restored", 0.9, [], {"scale": 1.0}, None)


def layers(panel):
    return {layer.name: layer.image for layer in panel.layers}


@pytest.mark.parametrize(
    ("front", "words"),
    [
        (side(BACK), "Removed the ghost of the other side (2.tif, showing at 30%)."),
        (side(BACK, strength=0.5), "At strength 0.5, removed 50% of the ghost"),
        (side(BACK, strength=1.5), "more than was found"),
        (side(BACK, cautious=True), "Removed part of the ghost"),
        (side(BACK, strength=0.5, cautious=True), "removed at most 50%"),
        (side(BACK, protect=QUARTER), "A mask protects 25% of the page"),
        (side(BACK, lighter=0, strength=0), "Unchanged: the strength was 0. Found, but left"),
        (side(BACK, lighter=0, protect=QUARTER | True), "Unchanged: a mask protects all of it."),
        (side(BACK, lighter=0, cautious=True), "Unchanged: this was a cautious run"),
        (side(BACK, BENEATH), "and of the page beneath (3.tif, showing at under 1%)."),
        (side(BACK, FACING, ghosts=("back",)), "as asked: the ghost of the facing page (0.tif"),
        (side(BACK, ghosts=("back",)), "limited to the other side."),
    ],
)
def test_each_side_says_what_happened_to_it(front, words):
    told, other = (panel.notes[0] for panel in restored(front, side(FACING)).panels)
    assert words in told and words not in other


def test_a_leaf_that_lost_nothing_is_not_called_restored():
    sheet = simulate_sheet(0, (260, 320), text_size=20)
    result = restore(sheet.front, sheet.back, strength=0)
    assert result.status == result.report().status == "unchanged"


def test_several_removed_ghosts_get_a_layer_each():
    both, one = restored(side(BACK, FACING), side(BACK, FACING, ghosts=("back",))).panels
    found = layers(both)
    assert [*found] == ["Removed", "Other side", "Facing page", "Ink", "Uncertainty", "Outline"]
    assert_allclose(found["Other side"] * found["Facing page"], found["Removed"], rtol=1e-5)
    assert (found["Other side"] < found["Facing page"]).all()
    assert [*layers(one)] == ["Removed", "Ink", "Uncertainty", "Outline"]


def test_no_match_gives_advice_and_compares_nothing():
    report = describe([side(lighter=0)] * 2, "no-match", 0.01, ["No ghost."], None, None)
    assert report.advice and not report.tables and not restored(side(BACK), side(BACK)).advice
    for panel in report.panels:
        assert panel.after is panel.before and "Removed" not in layers(panel)


def test_a_lone_page_with_a_flag(tmp_path):
    page = replace(side(FACING), flags=[Flag((1, 2, 3, 4), "paint was lightened", 40.2)])
    report = describe([page], "partial", None, [], None, None)
    assert report.panels[0].places == [
        ((1, 2, 3, 4), "Paint was lightened (40 of 255 levels lighter).")
    ]
    text = write_report(tmp_path / "a.html", report).read_text()
    assert "from the back is still there" in text and "status doubtful" in text
    assert "navigation.js" not in text and "index.html" not in text


def test_an_unmatched_side_owns_to_a_ghost_that_was_found_but_not_asked_for():
    sides = [side(FACING, lighter=0, ghosts=("back",)), side(lighter=0)]
    kept, clean = (p.notes[0] for p in describe(sides, "no-match", 0.01, [], None, None).panels)
    assert "no ghost was found" in clean and "no ghost was found" not in kept
    assert "Left on the page, as asked" in kept
