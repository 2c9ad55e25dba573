"""What must hold of any leaf. Most of these need no truth."""

import json

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from unbleed import UnbleedWarning, read_scan, restore
from unbleed.analysis.metrics import psnr
from unbleed.models.sheet import simulate_sheet
from unbleed.models.sheet.simulation import scanned
from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.regions.background import likeness, pictures, ruled
from unbleed.scans.paper import are_negatives

pytestmark = pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
SMALL = {"shape": (330, 440), "text_size": 28}


def levels(side):
    """By how much each pixel was lightened."""
    return 255 * (side.pixels - side.scan.pixels).mean(2)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def front_with_mark(sheet, mark, colour):
    """Restored, after the `mark` was added in an ink of that density in each channel."""
    front = sheet.front / 255 * np.exp(mark[..., None] * np.negative(colour))
    return restore(front, sheet.back).front


def gain(side, clean):
    return psnr(side.pixels, clean / 255) - psnr(side.scan.pixels, clean / 255)


@pytest.mark.parametrize(("grey", "guard"), [(0.05, False), (0.5, True), (0.97, True)])
def test_a_leaf_is_the_same_on_any_backdrop_which_comes_back_bit_for_bit(restored, grey, guard):
    staged = simulate_sheet(0, backdrop=grey, guard=guard, **SMALL)
    leaf = restore(staged.front, staged.back)
    for side, bare, true in (
        (leaf.front, restored.front, staged.front_leaf),
        (leaf.back, restored.back, staged.back_leaf),
    ):
        outside = cv2.dilate(true.view(np.uint8), np.ones((3, 3), np.uint8)) == 0  # to a pixel
        assert_array_equal(side.pixels[outside], side.scan.pixels[outside])
        assert not side.on_leaf[outside].any() and side.on_leaf[true].mean() > 0.9
        assert rms(levels(side)[true] - levels(bare).ravel()) < 0.1 * rms(levels(bare))


@pytest.mark.parametrize("kind", [{}, {"ruling": 0.1}, {"pictures": True}, {"stains": True}])
def test_a_scan_that_is_all_leaf_is_all_inside_the_outline(kind):
    sheet = simulate_sheet(1, **SMALL, **kind)
    leaf = restore(sheet.front, sheet.back)
    assert leaf.front.on_leaf.all() and leaf.back.on_leaf.all()


def test_pictures_back_to_back_are_not_taken_for_the_leafs_edge(sheet):
    scans = [x / 255 for x in (sheet.front, sheet.back)]
    for scan in scans:
        scan[210:] = scan[:8].mean((0, 1))
        scan[225:300, 80:360] *= 0.3
    assert restore(*scans).front.on_leaf.all()


def test_a_negative_on_a_backdrop_with_a_ruler_is_recognised():
    staged = simulate_sheet(4, backdrop=0.05, **SMALL)
    both = (staged.front, staged.front_leaf), (staged.back, staged.back_leaf)
    assert are_negatives([np.float32(np.where(on[..., None], 255 - x, x) / 255) for x, on in both])


def test_the_report_shows_the_outline():
    staged = simulate_sheet(0, backdrop=0.5, **SMALL)
    layers = restore(staged.front, staged.back).report().panels[0].layers
    (picture,) = (layer.image for layer in layers if layer.name == "Outline")
    veiled = picture[..., 2] > picture[..., 0] + 0.1
    assert veiled[~staged.front_leaf].mean() > 0.99 and veiled[staged.front_leaf].mean() < 0.15


def test_a_crop_gives_the_same_pixels(sheet, restored):
    crop = restore(sheet.front[40:290, 50:390], sheet.back).front
    whole = levels(restored.front)[40:290, 50:390]
    assert rms((levels(crop) - whole)[10:-10, 10:-10]) < 0.1 * rms(whole)


def test_half_the_resolution_gives_the_same_strength():
    sheet = simulate_sheet(3, (600, 760), text_size=52, ghost_width=2.8)
    scans = sheet.front, sheet.back
    halves = [cv2.resize(x, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for x in scans]
    whole, half = (restore(*each).front.ghost_strength for each in (scans, halves))
    assert half == pytest.approx(whole, rel=0.05)


@pytest.mark.parametrize(("text_size", "least_gain"), [(30, 15), (46, 18)])
def test_a_large_scan_is_fitted_on_a_coarser_grid(text_size, least_gain, monkeypatch):
    monkeypatch.setattr(TUNING, "large_grid", (200_000, TUNING.large_grid[1]))
    sheet = simulate_sheet(0, (901, 703), text_size=text_size)
    assert gain(restore(sheet.front, sheet.back).front, sheet.front_clean) > least_gain


@pytest.mark.parametrize("colour", [(0.1, 0.1, 0.1), (0.05, 0.5, 0.4), (1.5, 1.5, 1.5)])
def test_a_mark_with_nothing_behind_it_comes_through_whole(sheet, colour):
    mark = np.zeros(sheet.front_ink.shape, np.uint8)
    cv2.putText(mark, "note", (170, 10), cv2.FONT_HERSHEY_SIMPLEX, 0.45, 1, 2)
    side = front_with_mark(sheet, mark, colour)
    assert levels(side)[mark > 0].max() < 1


def test_restoring_a_restored_leaf_changes_almost_nothing(restored):
    again = restore(restored.front.pixels, restored.back.pixels)
    assert rms(levels(again.front)) < 0.05 * rms(levels(restored.front))


@pytest.mark.parametrize("kind", [{"blotches": 0.6}, {"focus": 1.2}, {"sharpen": 1.2}])
def test_no_hole_is_made_in_the_ink(kind):
    sheet = simulate_sheet(2, ghost=0.15, backdrop=0.05, **SMALL, **kind)
    side, clean = restore(sheet.front, sheet.back).front, sheet.front_clean.mean(2) / 255
    cores = cv2.erode(sheet.front_ink.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
    paper = np.median(clean[sheet.front_leaf])
    assert ((paper - side.pixels.mean(2)) / (paper - clean + 1e-9))[cores].min() > 0.7
    assert gain(side, sheet.front_clean) > 3


def test_a_soft_stain_does_not_show_the_ghost_in_negative(sheet):
    y, x = np.indices(sheet.front_ink.shape)
    stain = np.exp(-0.15 * np.exp(-((y - 165) ** 2 + (x - 150) ** 2) / 300))[..., None]
    page = restore(sheet.front / 255 * stain, sheet.back).front.pixels
    deviation = (255 * page - sheet.front_clean * stain).mean(2)
    on_stain = (stain[..., 0] < 0.93) & ~sheet.front_ink
    ghosted = (sheet.front_clean - 1.0 * sheet.front).mean(2) > 15
    assert deviation[on_stain & ghosted].mean() - deviation[on_stain & ~ghosted].mean() < 3
    assert deviation[on_stain].mean() < 0.2 * 0.15 * 220


def test_pale_rules_in_register_are_not_broken_into_dashes():
    sheet = simulate_sheet(3, ruling=0.08, angle=0, scale=1, bend=0.5, **SMALL)
    page, clean = (
        255 * restore(sheet.front, sheet.back).front.pixels[..., 0],
        sheet.front_clean[..., 0],
    )
    rows = np.arange(40, 300, 40)
    inked = cv2.dilate(sheet.front_ink.view(np.uint8), np.ones((9, 5), np.uint8))[rows] > 0
    kept, true = ((x[rows - 3] + 1.0 * x[rows + 3]) / 2 - x[rows] for x in (page, clean))
    assert np.quantile((kept / true.clip(1))[~inked], 0.02) > 0.6


def test_a_negative_is_cleaned_and_stays_a_negative(sheet, restored):
    with pytest.warns(UnbleedWarning, match="negatives"):
        leaf = restore(255 - sheet.front, 255 - sheet.back)
    assert rms(1 - leaf.front.pixels - restored.front.pixels) < 0.2 / 255
    assert np.mean(leaf.front.ink != restored.front.ink) < 1e-3
    assert rms(leaf.front.removed - restored.front.removed) < 0.005


@pytest.mark.parametrize("kind", [{"pictures": True}, {"backdrop": 0.02}, {"blank_back": True}])
def test_dark_parts_make_no_negative(kind):
    sheet = simulate_sheet(4, **SMALL, **kind)
    scans = [np.float32(x / 255) for x in (sheet.front, sheet.back)]
    assert not are_negatives(scans) and are_negatives([1 - x for x in scans])


def test_a_side_with_no_ghost_worth_removing_is_unchanged_and_says_so(tmp_path):
    sheet = simulate_sheet(5, blank_back=True, **SMALL)
    leaf = restore(sheet.front, sheet.back)
    assert_array_equal(leaf.front.pixels, leaf.front.scan.pixels)
    assert "no ghost worth removing" in leaf.report().panels[0].notes[0]
    leaf.write(tmp_path, report=False)
    summary = json.loads((tmp_path / "result.json").read_text())
    assert (summary["front"]["changed"], summary["back"]["changed"]) == (False, True)


@pytest.mark.parametrize(
    "colour",
    [(0.05, 0.25, 0.9), (0.12, 0.16, 0.38), (0.05, 0.6, 0.55)],
    ids=["gold", "dull gold", "seal"],
)
def test_the_mask_keeps_coloured_writing(sheet, colour):
    mark = np.zeros(sheet.front_ink.shape, np.uint8)
    cv2.putText(mark, "TITLE", (170, 14), cv2.FONT_HERSHEY_SIMPLEX, 0.55, 1, 2)
    side = front_with_mark(sheet, mark, colour)
    assert side.ink[mark > 0.9].mean() > 0.9


def test_the_mask_keeps_the_hairlines_of_a_pale_seal_and_leaves_out_a_stain(sheet):
    seal, stain = np.zeros((2, *sheet.front_ink.shape), np.float32)
    seal[2:14, 170:240:7] = seal[2:14, 171:240:7] = 1
    stain[:14, 280:330] = 1
    side = front_with_mark(sheet, seal + cv2.GaussianBlur(stain, (0, 0), 2), (0.08, 0.25, 0.25))
    assert side.ink[seal > 0].mean() > 0.9 and side.ink[stain > 0].mean() < 0.1


@pytest.mark.parametrize("seed", [1, 2])
def test_blotches_of_bleed_go_and_their_strokes_stay(seed):
    sheet = simulate_sheet(seed, ghost=0.2, blotches=0.5, pale_marks=False, **SMALL)
    side, clean = restore(sheet.front, sheet.back).front, sheet.front_clean.mean(2)
    before, after = (clean - 255 * x.mean(2) for x in (side.scan.pixels, side.pixels))
    paper = cv2.dilate(sheet.front_ink.view(np.uint8), np.ones((7, 7), np.uint8)) == 0
    blotch = paper & (before > 80)  # over half as dark again as the usual ghost
    assert blotch.sum() > 300 and after[blotch].mean() < 0.25 * before[blotch].mean()
    assert side.ink[blotch].mean() < 0.05
    assert np.quantile(-after[sheet.front_ink], 0.999) < 0.15 * 255


@pytest.mark.parametrize("kind", [{}, {"soak": 0.3}, {"blotches": 0.5}])
def test_a_pale_line_has_no_gaps_where_a_ghost_crosses_it(kind):
    sheet, rows = simulate_sheet(6, **SMALL, **kind), np.arange(30, 300, 13)
    line = np.zeros(sheet.front_ink.shape, np.float32)
    line[rows] = 1
    page = np.log(front_with_mark(sheet, line, (0.15,) * 3).pixels.mean(2))
    kept = cv2.blur((page[rows - 2] + page[rows + 2]) / 2 - page[rows], (5, 1)) / 0.15
    inked = cv2.dilate(sheet.front_ink.view(np.uint8), np.ones((9, 9), np.uint8))[rows] > 0
    assert np.mean(kept[~inked] < 0.5) < 0.02


@pytest.mark.parametrize("part", ["shade", "picture"])
def test_a_dark_band_at_the_scans_edge_is_part_of_the_leaf(part):
    sheet = simulate_sheet(2, angle=0, scale=1, shift=(0, 0), bend=0, ghost=0.15, **SMALL)
    front, back = sheet.front / 255, sheet.back / 255
    if part == "shade":
        front[:, :110] *= 0.78
        back[:, -110:] *= 0.78
    else:
        front[:80] = 0.3 * (sheet.front / sheet.front_clean.clip(1))[:80].clip(0, 1)
        back[:80] = 0.85 * sheet.back_clean[:80] / 255
    leaf = restore(front, back)
    assert leaf.front.on_leaf.all() and leaf.back.on_leaf.all()


def test_a_painting_in_front_of_a_painting_is_not_taken_for_bleed():
    options = {"ghost": 0.28, "ghost_width": 1.5, "text_size": 36, "soak": 0.3}
    sheet = simulate_sheet(225, (480, 600), pictures=True, **options)
    lifted = (255 * restore(sheet.front, sheet.back).back.pixels - sheet.back_clean).mean(2)
    assert cv2.blur(lifted, (16, 16)).max() < 35


def test_pencil_stays_under_blotches_of_bleed():
    sheet = simulate_sheet(7, ghost=0.17, blotches=0.4, pale_marks=False, **SMALL)
    pencil = np.zeros(sheet.front_ink.shape, np.uint8)
    for row in range(40, 320, 23):
        cv2.putText(pencil, "a note in pencil, of 1874", (20, row), 0, 0.8, 1, 3)
    pencil = cv2.GaussianBlur(np.float32(pencil > 0), (0, 0), 0.6)
    page = front_with_mark(sheet, pencil, (0.25,) * 3).pixels
    kept = np.log(sheet.front_clean.mean(2) / (255 * page.mean(2))) / 0.25
    assert np.mean(kept[(pencil > 0.95) & ~sheet.front_ink] < 0.5) < 0.02


def lines_of_text(top, bottom, words, offset=0):
    cover = np.zeros((2 * 400, 2 * 480), np.uint8)
    for number, row in enumerate(range(top, bottom, 30)):
        line = (words[7 * number % 11 :] + words)[:52]
        cv2.putText(cover, line, (40 + offset, 2 * row), cv2.FONT_HERSHEY_SIMPLEX, 1.1, 255, 3)
    return cv2.GaussianBlur(np.float32(cover / 255), (0, 0), 1.2)[::2, ::2]


def leaf_of(front, back, strength=0.13):
    """Restored, from the grey density of each side. It also returns the clean front."""
    rng, own = np.random.default_rng(0), [front, back]
    ghosts = [strength * cv2.GaussianBlur(each[:, ::-1], (0, 0), 1.5) for each in own[::-1]]
    (front, clean), (back, _) = (
        scanned(rng, np.dstack([marks] * 3), np.dstack([ghost] * 3), additive=False)
        for marks, ghost in zip(own, ghosts, strict=True)
    )
    return restore(front, back), clean


@pytest.mark.parametrize("depth", [0.12, 0.2])
def test_pencil_that_lies_line_on_line_with_a_ghost_keeps_its_contrast(depth):
    pencil = lines_of_text(250, 390, "a note in pencil that the keeper made in the margin ")
    ink = lines_of_text(30, 230, "whereas the said parties do agree to hold the land ")
    behind = lines_of_text(40, 390, "received of the tenant five pounds for the last year ", 9)
    leaf, clean = leaf_of(2 * ink + depth * pencil, 2 * behind)
    lost = np.log(255 * leaf.front.pixels.mean(2) / clean.mean(2))[pencil > 0.7] / depth
    assert lost.mean() < 0.08 and np.mean(lost > 0.4) < 0.02
    assert gain(leaf.front, clean) > 6


@pytest.mark.parametrize("depth", [0.15, 0.25, 0.35])
def test_a_side_with_only_a_note_in_pencil_is_not_blank(depth):
    ink = lines_of_text(30, 390, "whereas the said parties do agree to hold the land ")
    note = lines_of_text(160, 200, "a note in pencil that the keeper made in the margin ")
    side = leaf_of(2 * ink, depth * note)[0].back
    assert not side.blank and side.ink[note > 0.7].mean() > 0.9
    assert leaf_of(2 * ink, 0 * note)[0].back.blank


@pytest.mark.parametrize("depth", [0.25, 0.5])
def test_the_mask_keeps_a_faded_hand_beside_a_dark_one(depth):
    faded = lines_of_text(250, 390, "and this was added in another ink, which has faded ")
    ink = lines_of_text(30, 200, "whereas the said parties do agree to hold the land ")
    behind = lines_of_text(40, 390, "received of the tenant five pounds for the last year ", 9)
    mask = leaf_of(2 * ink + depth * faded, 2 * behind)[0].front.ink
    assert mask[faded > 0.7].mean() > 0.9 and mask[ink + faded < 0.02].mean() < 0.002


def test_mottle_is_not_taken_for_a_faded_hand():
    grain = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(400, 480)), (0, 0), 1.3)
    mottle = np.float32(0.12 * (grain / grain.std()).clip(0))
    ink = lines_of_text(30, 200, "whereas the said parties do agree to hold the land ")
    behind = lines_of_text(40, 390, "received of the tenant five pounds for the last year ", 9)
    assert leaf_of(2 * ink + mottle, 2 * behind)[0].front.ink[220:].mean() < 0.002


def test_the_mask_keeps_the_bold_ring_of_a_pale_stamp():
    ink = lines_of_text(30, 200, "whereas the said parties do agree to hold the land ")
    ring = cv2.circle(np.zeros(ink.shape, np.float32), (240, 300), 60, 1, 6)
    own = 2 * ink[..., None] + cv2.GaussianBlur(ring, (0, 0), 0.7)[..., None] * (0.4, 0.55, 0.1)
    scan, _ = scanned(np.random.default_rng(0), own, 0 * own, additive=False)
    assert restore(scan, np.full_like(scan, 220)).front.ink[ring > 0].mean() > 0.9


def test_a_dark_cover_with_a_title_slip_is_no_negative(shared_data):
    scan = read_scan(shared_data / "harmed/japanese_manuscript/scans/1.jpg").pixels
    assert not are_negatives([scan[:, :800]]) and not are_negatives([scan[40:1020, 60:700]])


def test_paper_that_is_lighter_than_its_background_is_not_ruled():
    assert not ruled(np.full((60, 60), -TUNING.writing_slope, np.float32), 0.002, 2.0).any()


def test_noise_is_not_ruled_but_a_rule_in_it_is():
    noise = np.random.default_rng(0).normal(0, 0.04, (200, 200)).astype(np.float32)
    assert ruled(noise, 0.04, 3.0).mean() < 0.01
    noise[100:102] += 0.3
    assert ruled(noise, 0.04, 3.0)[100].min() > 0.9


@pytest.mark.parametrize("ghost", [0.2, 0.4])
def test_a_pale_spot_behind_does_not_lighten_a_stain_in_front(ghost):
    sheet = simulate_sheet(8, ghost=ghost, angle=0, scale=1, shift=(0, 0), bend=0, **SMALL)
    y, x = np.indices(sheet.front_ink.shape)
    spot = cv2.GaussianBlur(np.float32(np.hypot(y - 60, (x + 20) % 80 - 40) < 7), (0, 0), 2)
    scans, rust = [], spot[..., None] * (0.16, 0.3, 0.48)
    for scan, stain in ((sheet.front, 0.3 * rust), (sheet.back, rust[:, ::-1])):
        scan = scan / 255
        scan[35:85] = np.tile(scan[:10], (5, 1, 1))  # a line is left blank
        scans.append(scan * np.exp(-stain))
    assert levels(restore(*scans).front)[spot > 0.5].mean() < 2


@pytest.mark.parametrize("seed", [1, 2])
def test_rust_under_the_ghost_of_a_letter_is_not_taken_for_bleed(seed):
    sheet = simulate_sheet(seed, ghost=0.2, soak=0.3, pale_marks=False, **SMALL)
    ghost = cv2.blur((sheet.front_clean - 1.0 * sheet.front).mean(2), (9, 9))
    ghost[cv2.dilate(sheet.front_ink.view(np.uint8), np.ones((15, 15), np.uint8)) > 0] = 0
    spot = np.zeros(ghost.shape, np.float32)
    cv2.circle(spot, np.unravel_index(ghost.argmax(), ghost.shape)[::-1], 5, 1, -1)
    spot, rust = cv2.GaussianBlur(spot, (0, 0), 1.5), np.array([0.13, 0.24, 0.38])
    left = np.log(sheet.front_clean / (255 * front_with_mark(sheet, spot, rust).pixels)).mean(2)
    assert left[spot > 0.5].sum() / (rust.mean() * spot[spot > 0.5].sum()) > 0.7


def test_paper_beside_a_lighter_hinge_is_not_a_picture():
    front = np.zeros((1, 300, 400), np.float32)
    front[:, :, 60:] = 0.12
    leaves, none = (np.ones((300, 400), np.float32),) * 2, np.zeros((300, 400), np.float32)
    assert pictures(front, 0.2 * front, leaves, none, 0.2, 2.0).max() < 0.05
    assert pictures(5 * front, front, leaves, none, 0.2, 2.0)[:, 80:].min() > 0.95


def test_a_stain_that_touches_a_picture_is_no_part_of_it():
    picture, stain = np.zeros((2, 1, 300, 400), np.float32)
    picture[:, 40:260, 40:220], stain[:, 110:190, 220:300] = 0.9, 0.15
    leaves, none = (np.ones((300, 400), np.float32),) * 2, np.zeros((300, 400), np.float32)
    found = pictures(picture + stain, 0.2 * picture, leaves, none, 0.2, 2.0)
    assert found[50:250, 50:210].min() > 0.95 and found[120:180, 240:290].max() < 0.05


def test_a_hole_that_the_other_scan_cuts_short_still_goes_through():
    hole = cv2.circle(np.zeros((60, 60), np.float32), (30, 30), 7, 2.5, -1)
    hole, backed = cv2.GaussianBlur(hole, (0, 0), 1), np.float32(np.indices((60, 60))[0] < 29)
    assert likeness(hole, hole * backed, backed, 3.0)[hole * backed > 0.5].min() > 0.95


def test_what_is_left_of_heavy_bleed_spares_the_strokes_that_it_came_from(monkeypatch):
    sheet = simulate_sheet(0, ghost=0.35, blotches=0.5, focus=1, pale_marks=False, **SMALL)

    def lightened():
        page = 255 * restore(sheet.front, sheet.back).front.pixels
        return np.mean((page - sheet.front_clean).mean(2)[sheet.front_ink] > 8)

    spared = lightened()
    monkeypatch.setattr(TUNING, "echo_gain", 0)
    assert spared < min(0.02, lightened() / 2)
