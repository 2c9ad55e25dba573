"""Pictures, colours, stains and marks that go through the leaf, and what is said of the doubts."""

import json
import warnings
from functools import cache

import cv2
import numpy as np
import pytest
import xarray as xr
from PIL import Image

from unbleed import UnbleedWarning, read_scan, restore
from unbleed.analysis.metrics import psnr
from unbleed.models.sheet import SheetSpec, simulate_sheet
from unbleed.models.sheet.made_marks import smooth_noise
from unbleed.models.sheet.simulation import scanned, writing
from unbleed.restoration.em.start import first_sides
from unbleed.restoration.inputs import read_masks
from unbleed.restoration.registration import Pair
from unbleed.scans import Scan

pytestmark = pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
KINDS = {
    "pictures": {"seed": 4, "pictures": True, "ghost": 0.15},
    "stains": {"seed": 11, "stains": True, "colours": True, "ghost": 0.25},
    "additive": {"seed": 4, "pictures": True, "additive": True, "ghost": 0.1},
    "soaked": {"seed": 11, "soak": 0.3},  # here lines lie on lines
}


@cache
def made(kind):
    sheet = simulate_sheet(shape=(480, 600), text_size=26, **KINDS[kind])
    with warnings.catch_warnings(action="ignore", category=UnbleedWarning):
        return sheet, restore(sheet.front, sheet.back)


def sides_of(sheet, leaf):
    return (leaf.front, sheet.front_clean / 255), (leaf.back, sheet.back_clean / 255)


def damage(side, clean):
    """How many levels farther from the truth the worst block is than it was."""
    errors = (
        cv2.blur(((x - clean) ** 2).mean(2), (16, 16)) for x in (side.scan.pixels, side.pixels)
    )
    before, after = (255 * np.sqrt(np.abs(each)) for each in errors)
    return (after - before).max()


@pytest.mark.parametrize("kind", KINDS)
def test_the_ghost_goes(kind):
    for side, clean in sides_of(*made(kind)):
        assert psnr(side.pixels, clean) - psnr(side.scan.pixels, clean) > 11


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_real_goes(kind):
    for side, clean in sides_of(*made(kind)):
        assert damage(side, clean) < 6


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover_the_truth(kind):
    for side, clean in sides_of(*made(kind)):
        ghosted = (clean - side.scan.pixels).mean(2) > 2 / 255
        inside = np.abs((side.pixels - clean).mean(2)) < 1.645 * side.pixels_sd
        assert 0.8 < inside[ghosted].mean() < 0.97


def test_red_strokes_stay_where_lines_lie_on_lines():
    sheet = simulate_sheet(23, (600, 760), text_size=20, stains=True, colours=True)
    inner = np.s_[40:-40, 40:-40]
    for side, clean in sides_of(sheet, restore(sheet.front, sheet.back)):
        red = (clean[..., 0] - clean[..., 1] > 0.35)[inner]
        assert np.quantile((side.pixels - clean)[inner][red, 1], 0.99) < 15 / 255


@pytest.mark.parametrize("radius, depth", [(3, 2.6), (5, 0.3)])
def test_a_small_hole_or_spot_casts_no_ghost(sheet, radius, depth):
    """As two marks, each would lose strength / (1 + strength) of its depth."""
    spot = cv2.circle(np.zeros(sheet.front_ink.shape, np.float32), (8, 160), radius, depth, -1)
    covers = spot, cv2.remap(spot, sheet.back_to_front, None, cv2.INTER_LINEAR)
    scans = [
        x / 255 * np.exp(-c)[..., None]
        for x, c in zip((sheet.front, sheet.back), covers, strict=True)
    ]
    front = restore(*scans).front
    assert np.log(front.pixels / front.scan.pixels)[spot > 0].mean() < depth * 0.3 / 1.3 / 2


def test_a_stain_that_is_darker_on_one_side_is_no_picture():
    sheet = simulate_sheet(1, (330, 440), ghost=0.08, text_size=28)
    stain = cv2.circle(np.zeros(sheet.front_ink.shape, np.float32), (220, 160), 90, 1, -1)
    depths = 0.6 * stain, 0.3 * cv2.remap(stain, sheet.back_to_front, None, cv2.INTER_LINEAR)
    shades = [np.exp(-depth)[..., None] / 255 for depth in depths]
    back = restore(sheet.front * shades[0], sheet.back * shades[1]).back
    assert (back.pixels - sheet.back_clean * shades[1])[depths[1] > 0].mean() < 2 / 255


@pytest.mark.parametrize("seed", [21, 22, 23])
@pytest.mark.parametrize("additive", [False, True])
def test_the_distribution_of_the_ghost_is_recognised(seed, additive):
    options = {"pictures": True, "ghost": 0.1, "text_size": 24, "additive": additive}
    sheet = simulate_sheet(seed, (600, 760), **options)
    pair = Pair.of([Scan.from_array(x) for x in (sheet.front, sheet.back)])
    assert first_sides(pair, SheetSpec())[0].scale.additive == additive


@pytest.mark.parametrize("seed", [303, 31, 32])
def test_blotches_behind_a_picture_are_not_taken_for_a_subtracted_ghost(seed):
    options = {"ghost": 0.16, "text_size": 32, "pictures": True, "stains": True, "blotches": 0.5}
    sheet = simulate_sheet(seed, (480, 600), **options)
    pair = Pair.of([Scan.from_array(x) for x in (sheet.front, sheet.back)])
    assert not first_sides(pair, SheetSpec())[0].scale.additive


def test_paper_keeps_its_grain(sheet, restored):
    clean = sheet.front_clean.mean(2) / 255
    ghosted = (clean - restored.front.scan.pixels.mean(2) > 0.1) & (
        cv2.erode(clean, np.ones((5, 5))) > 0.78
    )
    kept, true = (
        cv2.Laplacian(x, -1)[ghosted].std() for x in (restored.front.pixels.mean(2), clean)
    )
    assert 0.7 < kept / true < 1.6


def test_opaque_paint_is_not_lightened_by_a_ghost_that_it_hides(sheet):
    front = sheet.front.copy()
    front[100:220, 120:300] = np.random.default_rng(0).normal([110, 130, 190], 2, (120, 180, 3))
    side = restore(front, sheet.back).front
    assert np.abs(side.pixels - side.scan.pixels)[105:215, 125:295].max() < 8 / 255


def test_a_blot_on_both_sides_stays_black(sheet):
    blot = cv2.circle(np.zeros(sheet.front_ink.shape, np.float32), (220, 160), 18, 1, -1)
    covers = blot, cv2.remap(blot, sheet.back_to_front, None, cv2.INTER_LINEAR)
    scans = [
        x * (1 - 0.9 * c[..., None]) / 255
        for x, c in zip((sheet.front, sheet.back), covers, strict=True)
    ]
    leaf = restore(*scans)
    for side, cover in zip((leaf.front, leaf.back), covers, strict=True):
        assert (side.pixels - side.scan.pixels)[cover == 1].mean() < 6 / 255


def test_caution_removes_less_and_seldom_too_much():
    sheet, bold = made("soaked")
    leaf = restore(sheet.front, sheet.back, cautious=True)
    for (side, clean), other in zip(sides_of(sheet, leaf), (bold.front, bold.back), strict=True):
        assert (side.pixels <= other.pixels + 1e-6).all()
        too_light = [np.mean((x.pixels - clean).mean(2) > 3 / 255) for x in (side, other)]
        assert too_light[0] < too_light[1] / 4
        assert psnr(side.pixels, clean) > psnr(side.scan.pixels, clean) + 4


def test_a_smudge_in_the_shape_of_the_ghost_stays_where_ink_does_not_bleed(sheet):
    patch = cv2.GaussianBlur(
        cv2.circle(np.zeros(sheet.front_ink.shape), (220, 160), 12, 1, -1), (0, 0), 3
    )
    ghost = np.minimum(sheet.front / sheet.front_clean.clip(1), 1)
    smudge = ghost ** (1.5 * patch[..., None])
    page = restore(sheet.front / 255 * smudge, sheet.back).front.pixels
    dark = smudge.mean(2) < 0.75
    kept = np.log(255 * page / sheet.front_clean)[dark].mean() / np.log(smudge)[dark].mean()
    assert kept > 0.7


def test_a_spot_that_passes_for_a_ghost_is_flagged(sheet, restored, tmp_path):
    """It lies in front of a darker one, at just the strength of the writing's ghost."""
    assert not restored.front.flags and not restored.back.flags
    spot = cv2.circle(np.zeros(sheet.front_ink.shape, np.float32), (220, 160), 9, 1, -1)
    behind = cv2.remap(spot, sheet.back_to_front, None, cv2.INTER_LINEAR)
    front = sheet.front / 255 * np.exp(-0.11 * cv2.GaussianBlur(spot, (0, 0), 1.4))[..., None]
    with pytest.warns(UnbleedWarning, match="front's own marks may have been lightened"):
        leaf = restore(front, sheet.back / 255 * np.exp(-0.45 * behind)[..., None])
    left, top, width, height = leaf.front.flags[0].box
    assert abs(left + width / 2 - 220) < 25 and abs(top + height / 2 - 160) < 25
    leaf.write(tmp_path)
    (flag, *_) = json.loads((tmp_path / "result.json").read_text())["front"]["flags"]
    assert flag["box"] == [left, top, width, height] and flag["lightened"] >= 12
    assert "Places to look at" in (tmp_path / "report.html").read_text()


def test_a_tint_that_lies_exactly_behind_a_panel_is_flagged(sheet):
    """The two can't be told from a panel with a strong ghost."""
    panel = np.zeros(sheet.front_ink.shape, np.float32)
    panel[90:240, 120:320] = 1
    behind = cv2.remap(panel, sheet.back_to_front, None, cv2.INTER_LINEAR)
    tint, dark = (np.exp(-plane)[..., None] for plane in (0.3 * panel, 0.6 * behind))
    front, back = sheet.front / 255 * tint, sheet.back / 255 * dark
    side = restore(front, back).front
    lightened = (side.pixels - sheet.front_clean / 255 * np.exp(-0.12)).mean(2)[panel > 0].mean()
    assert lightened < 5 / 255 or side.flags


def test_pencil_and_a_tint_stay_under_the_ghost_of_a_black_block(sheet):
    block, own = np.zeros((2, *sheet.front_ink.shape), np.float32)
    block[150:300, 60:380], own[170:173, 90:350], own[220:270, 140:300] = 1, 0.15, 0.12
    behind = cv2.remap(block, sheet.back_to_front, None, cv2.INTER_LINEAR)[..., None]
    paper = sheet.front_clean[:10].mean((0, 1)) + np.random.default_rng(0).normal(
        0, 1.2, sheet.front.shape
    )
    clean = np.where(block[..., None], paper, sheet.front) / 255 * np.exp(-own)[..., None]
    front = clean * np.exp(-0.25 * cv2.GaussianBlur(block, (0, 0), 1.4))[..., None]
    side = restore(front, (sheet.back * (1 - behind) + paper * behind * np.exp(-0.9)) / 255).front
    kept = np.log(side.pixels[185:210, 140:300].mean() / side.pixels.mean(2))
    for mark in (np.s_[170:173, 140:300], np.s_[220:270, 140:300]):
        assert kept[mark].mean() > 0.7 * own[mark].mean()
    assert np.log(side.pixels / front)[185:210, 140:300].mean() > 0.2


def test_a_plate_that_fills_the_page_is_not_lightened():
    """No bare paper has a ghost on it here, so only about half of the ghost goes."""
    rng, shape = np.random.default_rng(0), (400, 440)
    back = simulate_sheet(2, shape, ghost=0, text_size=24, pale_marks=False).front / 255
    plate = np.dstack([smooth_noise(rng, (360, 400), length) for length in (60, 40, 9)])
    front = np.ones_like(back) * [0.93, 0.88, 0.77] + rng.normal(0, 0.005, back.shape)
    front[20:-20, 20:-20] *= np.exp(-0.6 * np.exp(0.4 * plate.mean(2, keepdims=True) + 0.2 * plate))
    scans = [
        own * cv2.GaussianBlur(other[:, ::-1] / [0.93, 0.88, 0.77], (0, 0), 1.4) ** 0.15
        for own, other in ((front, back), (back, front))
    ]
    side = restore(*scans).front
    assert damage(side, front) < 6 and psnr(side.pixels, front) > psnr(scans[0], front) + 4


def test_pale_rules_stay_that_lie_exactly_on_the_rules_of_the_back():
    sides = [
        simulate_sheet(seed, (330, 440), ghost=0, text_size=20, pale_marks=False).front / 255
        for seed in (6, 7)
    ]
    rules = np.zeros((330, 440, 1))
    rules[30:300:30] = rules[31:300:30] = 1
    front, back = (
        side * np.exp(-depth * rules) for side, depth in zip(sides, (0.25, 1.4), strict=True)
    )
    scans = [
        own * cv2.GaussianBlur(other[:, ::-1] / [0.93, 0.88, 0.77], (0, 0), 1.5) ** 0.2
        for own, other in ((front, back), (back, front))
    ]
    assert np.log(restore(*scans).front.pixels / front)[30:300:30].mean() < 0.4 * 0.25


def test_masks_keep_hairlines_and_pale_marks_have_their_own(sheet, restored, tmp_path):
    faint, side = sheet.front_faint, restored.front
    assert (side.pale_marks | side.ink)[faint].mean() > 0.7
    red = sheet.front_clean[..., 0] > 1.25 * sheet.front_clean[..., 1]
    assert side.pale_marks[faint & ~red].mean() > 0.7 and side.ink[faint & red].mean() > 0.9
    assert restored.back.pale_marks.mean() < 0.2 * side.pale_marks.mean()
    restored.write(tmp_path, layers=True, report=False)
    np.testing.assert_array_equal(
        read_scan(tmp_path / "front_pale.png").pixels[..., 0] == 0, side.pale_marks
    )

    front = sheet.front.copy()
    front[4:14, 100:104] = front[4:14, 110:114] = 60
    front[9, 104:110] = 150
    assert restore(front, sheet.back).front.ink[9, 104:110].all()


LAYS = {
    "mirrored": (lambda image: image[:, ::-1], {"mirrored_already"}),
    "on its side": (np.rot90, {"on_its_side"}),
    "on its other side": (lambda image: np.rot90(image, -1), {"on_its_side"}),
    "both": (lambda image: image.swapaxes(0, 1), {"mirrored_already", "on_its_side"}),
}


@pytest.mark.parametrize("lay", LAYS)
@pytest.mark.slow
def test_a_back_that_lies_otherwise_is_recognised(sheet, restored, lay):
    laid, keys = LAYS[lay]
    with pytest.warns(UnbleedWarning, match="left as it lay"):
        leaf = restore(sheet.front, laid(sheet.back))
    assert {key for key, value in leaf.alignment.items() if value is True} == keys
    assert abs(leaf.alignment["degrees_clockwise"]) < 2
    assert psnr(leaf.back.pixels, laid(restored.back.pixels)) > 40


def test_a_second_scan_of_the_front_is_not_taken_for_a_mirrored_back(sheet):
    paler = (255 * (np.roll(sheet.front, 3, axis=1) / 255) ** 0.8).astype(np.uint8)
    assert restore(sheet.front, paler).status == "no-match"


FLAGS = np.arange(12).reshape(3, 4) < 5


@pytest.mark.parametrize(
    "mask",
    [
        FLAGS,
        FLAGS.tolist(),
        FLAGS.astype(int),
        FLAGS.astype(np.uint8),
        xr.DataArray(FLAGS, dims=("y", "x")),
        xr.DataArray(FLAGS.T.astype(int), dims=("x", "y")),
        Scan.from_array(FLAGS.astype(np.uint8)),
        np.uint8(255 * ~FLAGS),
        1.0 * ~FLAGS,
        Image.fromarray(~FLAGS),
    ],
)
def test_a_protect_mask_means_what_its_user_meant(mask):
    scan = Scan.from_array(np.zeros((3, 4)))
    np.testing.assert_array_equal(read_masks(mask, (scan, scan))[0][0], FLAGS)


def test_a_mask_that_protects_everything_is_pointed_out():
    with pytest.warns(UnbleedWarning, match="front's mask protects every pixel"):
        restore(np.ones((3, 4)), np.ones((3, 4)), protect=np.zeros((3, 4), np.uint8))


def test_integer_zeros_protect_nothing_but_a_black_picture_protects_all():
    scan = Scan.from_array(np.zeros((3, 4)))
    (nothing, everything), _ = read_masks(
        (np.zeros((3, 4), int), np.zeros((3, 4), np.uint8)), (scan, scan)
    )
    assert everything.all() and not nothing.any()


def test_a_stain_that_is_paler_on_one_side_stays_on_both():
    flat = {"angle": 0, "scale": 1, "shift": (0, 0), "bend": 0, "pale_marks": False}
    sheet = simulate_sheet(5, (330, 440), ghost=0.18, text_size=20, **flat)
    y, x = np.indices((330, 440))
    mottle = 1 + 0.15 * smooth_noise(np.random.default_rng(0), (330, 440), 12)
    stain = (mottle * cv2.GaussianBlur(1.0 * (np.hypot(y - 200, x - 280) < 75), (0, 0), 2))[
        ..., None
    ]
    front, back = np.exp(-0.3 * stain) / 255, np.exp(-0.7 * stain[:, ::-1]) / 255
    leaf = restore(sheet.front * front, sheet.back * back)
    assert damage(leaf.front, sheet.front_clean * front) < 6
    assert damage(leaf.back, sheet.back_clean * back) < 6


def test_a_page_that_is_written_no_darker_than_its_ghost_keeps_its_writing():
    """As a carbon copy may be, whose lines lie on those of its back."""
    rng, shape = np.random.default_rng(5), (360, 420)
    covers = [writing(np.random.default_rng(seed), shape, 20) for seed in (1, 2)]
    own = [0.2 * cv2.GaussianBlur(covers[0], (0, 0), 0.6), 1.6 * covers[1]]
    ghosts = [0.16 * cv2.GaussianBlur(each[:, ::-1], (0, 0), 1.3) for each in own[::-1]]
    (front, clean), (back, _) = (
        scanned(rng, np.dstack([marks] * 3), np.dstack([ghost] * 3), additive=False)
        for marks, ghost in zip(own, ghosts, strict=True)
    )
    side, strokes = restore(front, back).front, covers[0] > 0.6
    paper = np.median(clean[covers[0] < 0.01])
    kept, true = (paper - x[strokes].mean() for x in (255 * side.pixels, clean))
    assert kept / true == pytest.approx(1, abs=0.1) and not side.blank
