import cv2
import numpy as np
import pytest

from unbleed.models.sheet import simulate_sheet
from unbleed.scans import Scan, read_scan
from unbleed.scans.alignment import MATCH_THRESHOLD, align, match_confidence, matching

SHAPE = (450, 600)


def scans(sheet):
    return Scan.from_array(sheet.front), Scan.from_array(sheet.back)


def misses(warp, sheet, scale=1.0):
    """How far the warp is off, in the front's pixels, wherever the back has ink."""
    y, x = (axis[::20] for axis in np.nonzero(sheet.back_ink))
    truth = (np.column_stack([x, y]) + 0.5) * scale - 0.5
    return np.linalg.norm(warp(sheet.back_to_front[y, x]) - truth, axis=1) / scale


@pytest.mark.parametrize(
    "options",
    [
        {"angle": 5, "scale": 1.05, "shift": (0.2, -0.05)},
        {"angle": -5, "scale": 0.95, "shift": (-0.1, 0.2), "upside_down": True},
        {"ghost": 0.04},
        {"ghost": 0.7},
        {"bend": 4.0},
        {"blank_back": True},
    ],
    ids=["far", "far and upside down", "faint", "as dark as ink", "bent", "blank back"],
)
def test_the_warp_is_right_to_well_under_a_pixel(options):
    sheet = simulate_sheet(3, SHAPE, **options)
    if options.get("blank_back"):  # judge it where the front's ink shows through
        sheet.back_ink[...] = cv2.remap(sheet.front_ink * 1.0, sheet.back_to_front, None, 0) > 0
    warp = align(*scans(sheet)).warp
    median, worst = np.quantile(misses(warp, sheet), [0.5, 0.95])
    assert median < 0.4
    assert worst < 1
    assert warp.pose()["upside_down"] == options.get("upside_down", False)


def test_the_pose_says_how_the_back_lay():
    sheet = simulate_sheet(0, SHAPE, angle=0, scale=1.03, bend=0)
    clockwise = cv2.getRotationMatrix2D((300, 225), -3, 1)
    turned = cv2.warpAffine(sheet.back, clockwise, SHAPE[::-1], borderMode=cv2.BORDER_REPLICATE)
    pose = align(Scan.from_array(sheet.front), Scan.from_array(turned)).warp.pose()
    assert pose["degrees_clockwise"] == pytest.approx(3, abs=0.1)
    assert pose["scale"] == pytest.approx(1.03, abs=0.003)


@pytest.mark.parametrize(
    ("scale", "dpi", "rows"),
    [(1.5, (200, 300), 450), (1.5, (None, None), None), (1.0, (300, 72), None)],
    ids=["stated", "told by the sizes", "wrongly stated"],
)
def test_another_resolution(scale, dpi, rows):
    sheet = simulate_sheet(1, SHAPE)
    back = cv2.resize(sheet.back, None, fx=scale, fy=scale)[:rows]
    if rows:  # cut short, so that the sizes give no hint
        sheet.back_ink[round(rows / scale) :] = False
    warp = align(Scan.from_array(sheet.front, dpi=dpi[0]), Scan.from_array(back, dpi=dpi[1])).warp
    assert np.median(misses(warp, sheet, scale)) < 0.4


@pytest.mark.parametrize("work_edge", [200, 467], ids=["broadsheet", "A4"])
def test_small_print_on_a_large_sheet(monkeypatch, work_edge):
    """Its strokes run together at the working size."""
    monkeypatch.setattr(matching, "WORK_EDGE", work_edge)
    sheet = simulate_sheet(0, (1000, 1400), bend=1)
    assert np.median(misses(align(*scans(sheet)).warp, sheet)) < 0.4


def test_other_leaves_and_leaves_without_a_ghost_are_refused():
    sheet, other = simulate_sheet(0, SHAPE), simulate_sheet(1, SHAPE)
    white = np.ones(SHAPE)
    for pair in [(sheet.front, other.back), (sheet.front_clean, sheet.back_clean), (white, white)]:
        alignment = align(*map(Scan.from_array, pair))
        assert alignment.warp is None
        assert 0 <= alignment.confidence < MATCH_THRESHOLD


def test_the_cheap_check_gives_the_confidence_of_the_alignment():
    pair = scans(simulate_sheet(0, (300, 400)))
    assert match_confidence(*pair) == align(*pair).confidence > MATCH_THRESHOLD


def test_a_real_leaf_outranks_the_facing_page_that_offset_on_it(shared_data):
    front, back, facing = (read_scan(shared_data / f"book/scan_{n}.jpg") for n in (11, 12, 13))
    assert match_confidence(front, back) > match_confidence(back, facing)
    assert match_confidence(front, facing) < MATCH_THRESHOLD
