import subprocess
import sys
from functools import partial

import cv2
import numpy as np
import pytest

from unbleed import InputError, UnbleedWarning, restore
from unbleed.analysis.metrics import f_measure, psnr
from unbleed.models.sheet import SheetSpec, simulate_sheet
from unbleed.restoration.em import fit, labels
from unbleed.threads import use_threads


def gain(side, clean):
    return psnr(side.pixels, clean / 255) - psnr(side.scan.pixels, clean / 255)


def test_both_ghosts_go_and_the_masks_are_the_ink(sheet, restored):
    assert (restored.status, restored.warnings) == ("restored", [])
    stamp = sheet.front_faint & (sheet.front_clean[..., 0] > 1.25 * sheet.front_clean[..., 1])
    for side, clean, ink in (
        (restored.front, sheet.front_clean, sheet.front_ink | stamp),
        (restored.back, sheet.back_clean, sheet.back_ink),
    ):
        assert gain(side, clean) > 14
        assert f_measure(side.ink, ink) > 90
        assert not side.blank
        assert side.ghost_strength == pytest.approx(0.3, abs=0.06)
        assert side.parameters["ghost_width"] == pytest.approx(1.4, abs=0.5)


def test_pencil_and_stamp_stay(sheet, restored):
    clean, faint = sheet.front_clean / 255, sheet.front_faint
    beside = (cv2.dilate(faint * 1.0, np.ones((9, 9))) > 0) & (clean.mean(2) > 0.78)
    kept, true = (
        page[beside].mean() - page[faint].mean() for page in (restored.front.pixels, clean)
    )
    assert kept == pytest.approx(true, rel=0.05)


def test_the_removed_layer_is_what_changed(restored):
    side = restored.front
    assert side.removed.max() <= 1
    np.testing.assert_allclose(side.pixels * side.removed, side.scan.pixels, atol=1 / 255)


def test_lines_that_lie_on_lines():
    """Most of the ghost is then under the side's own ink, which must not be taken for it."""
    sheet = simulate_sheet(2, (400, 600), ghost=0.15, ghost_width=2.5, text_size=26)
    assert gain(restore(sheet.front, sheet.back).back, sheet.back_clean) > 10


def test_the_ghost_of_red_ink_leaves_no_colour():
    sheet = simulate_sheet(0, (330, 440), blank_back=True, pale_marks=False)
    front, back = sheet.front.copy(), sheet.back.copy()
    # Red ink in the lower half: the red channel sees neither the ink nor its ghost.
    front[165:, :, 0] = np.median(sheet.back_clean[165:, :, 0])
    lower = sheet.back_to_front[..., 1] >= 165
    back[lower, 0] = sheet.back_clean[lower, 0]
    result = restore(front, back)
    assert gain(result.back, sheet.back_clean) > 12


def test_tiles_and_threads_change_nothing(sheet, restored, monkeypatch):
    monkeypatch.setattr(fit, "tiles", partial(labels.tiles, size=192))
    runs = []
    for threads in (1, 3):
        with use_threads(threads):
            runs.append(restore(sheet.front, sheet.back))
    for name in ("front", "back"):
        whole, one, three = (getattr(run, name) for run in (restored, *runs))
        np.testing.assert_array_equal(one.pixels, three.pixels)
        np.testing.assert_array_equal(one.ink_probability, three.ink_probability)
        assert np.abs(one.pixels - whole.pixels).max() < 0.5 / 255
        assert np.mean(one.ink != whole.ink) < 1e-4


def test_strength_and_protection(sheet, restored):
    shield = np.zeros(sheet.front_ink.shape, bool)
    shield[100:200] = True
    result = restore(sheet.front, sheet.back, strength=0.5, protect=(shield, None))
    np.testing.assert_array_equal(result.front.pixels[shield], result.front.scan.pixels[shield])
    unclipped = restored.back.pixels < 1
    np.testing.assert_allclose(
        result.back.removed[unclipped] ** 2, restored.back.removed[unclipped], atol=1e-4
    )
    assert result.front.removed[~shield].min() < 0.9


@pytest.fixture(scope="module")
def painted_side():
    sheet, rng = simulate_sheet(4, (500, 700), shift=(0, 0), angle=0), np.random.default_rng(0)
    front = sheet.front.copy()
    paint = cv2.resize(rng.uniform(30, 170, (12, 12, 3)), (200, 200), interpolation=cv2.INTER_CUBIC)
    front[150:350, 200:400] = paint.clip(0, 255)
    front[:25] = rng.integers(20, 40, (25, 700, 3))
    return restore(front, sheet.back[:, 120:]).front


def test_an_opaque_picture_stays(painted_side):
    change = np.abs(painted_side.pixels - painted_side.scan.pixels)
    assert change[170:330, 220:380].max() < 8 / 255


def test_the_surround_and_what_does_not_overlap_stay(painted_side):
    changed = (painted_side.pixels != painted_side.scan.pixels).any(2)
    assert not changed[:25].any()
    assert not changed[:, 595:].any()
    assert changed[400:460, 50:550].mean() > 0.5


def test_a_blank_side_loses_its_ghost_and_has_no_ink():
    sheet = simulate_sheet(5, (330, 440), blank_back=True)
    result = restore(sheet.front, sheet.back)
    assert (result.front.blank, result.back.blank) == (False, True)
    assert not result.back.ink.any()
    assert gain(result.back, sheet.back_clean) > 14
    assert psnr(result.front.pixels, sheet.front / 255) > 48
    # The front's stamp and pencil cast no ghost, and must leave no bright copy.
    lifted = result.back.pixels.mean(2) * 255 - sheet.back_clean.mean(2)
    behind_marks = cv2.remap(sheet.front_faint * 1.0, sheet.back_to_front, None, 0) > 0
    assert np.quantile(lifted[behind_marks], 0.99) < 6


def test_specks_stains_and_edges_are_blank_but_a_page_number_is_not():
    ink = np.zeros((700, 500), np.uint8)
    ink[100:600:90, 150:153] = ink[25:675, 20:23] = 1
    stain = 0.5 * np.exp(-((np.indices(ink.shape) - 300) ** 2).sum(0) / 800)

    def blank():
        page = 0.9 * np.exp(-1.2 * ink - stain) + np.random.default_rng(0).normal(
            0, 0.005, ink.shape
        )
        with pytest.warns(UnbleedWarning, match="unchanged"):
            return restore(page, np.ones((2, 2))).front.blank

    assert blank()
    cv2.putText(ink, "12", (240, 660), cv2.FONT_HERSHEY_SIMPLEX, 0.8, 1, 2)
    assert not blank()


@pytest.mark.parametrize("kind", ["another leaf", "no ghost", "the same scan", "its mirror image"])
def test_scans_that_do_not_match_come_back_unchanged(sheet, kind):
    front, back = {
        "another leaf": (sheet.front, simulate_sheet(9, (300, 400)).back),
        "no ghost": (sheet.front_clean, sheet.back_clean),
        "the same scan": (sheet.front, sheet.front),
        "its mirror image": (sheet.front, sheet.front[:, ::-1]),
    }[kind]
    with pytest.warns(UnbleedWarning, match="unchanged"):
        result = restore(front, back)
    assert (result.status, len(result.warnings), result.alignment) == ("no-match", 1, None)
    for side in (result.front, result.back):
        np.testing.assert_array_equal(side.pixels, side.scan.pixels)
        assert side.ghost_strength == 0
    assert f_measure(result.front.ink, sheet.front_ink) > 75


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("shape", [(1, 1), (1, 301, 3), (203, 1), (3, 5, 5), (97, 99, 3)])
def test_odd_shapes(shape, tmp_path):
    front, back = np.random.default_rng(0).random(shape), np.zeros(shape[1::-1])
    result = restore(front, back)
    assert result.status == "no-match"
    assert result.front.ink.shape == shape[:2]
    np.testing.assert_array_equal(result.front.pixels, np.atleast_3d(front).astype(np.float32))
    assert all(path.stat().st_size for path in result.write(tmp_path, layers=True))


def test_one_grey_and_one_colour_side(sheet):
    grey, clean = (cv2.cvtColor(x, cv2.COLOR_RGB2GRAY) for x in (sheet.back, sheet.back_clean))
    result = restore(sheet.front, grey)
    assert gain(result.front, sheet.front_clean) > 14
    assert gain(result.back, clean[..., None]) > 14


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"engine": "nuts"}, "engine"),
        ({"strength": float("nan")}, "strength"),
        ({"strength": -1}, "strength"),
        ({"seed": -1}, "seed"),
        ({"draws": 0}, "draws"),
        ({"protect": np.zeros((3, 4), bool)}, "mask is 4 x 3 pixels, but the front is 440 x 330"),
        ({"region": (400, 0, 50, 50)}, "reaches past"),
        ({"back": None}, "back is missing"),
    ],
)
def test_bad_options_name_their_cause(sheet, options, cause):
    with pytest.raises(InputError, match=cause):
        restore(**{"front": sheet.front, "back": sheet.back, **options})


def test_bad_settings_name_their_cause():
    with pytest.raises(InputError, match="beta"):
        SheetSpec(beta=-1)


def test_the_mean_field_needs_no_heavy_library(tmp_path):
    script = (
        "import sys, unbleed; from unbleed.models.sheet import simulate_sheet as leaf;"
        "s = leaf(0, (200, 300), text_size=20);"
        "unbleed.restore(s.front, s.back).write(sys.argv[1]);"
        "print(*{'pymc', 'pytensor', 'arviz', 'matplotlib', 'xarray'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, check=True)
    assert run.stdout.strip() == b""


@pytest.mark.slow
def test_a_real_leaf(shared_data):
    folder = shared_data / "real" / "fraktur"
    result = restore(folder / "front.png", folder / "back.png")
    truths = (cv2.imread(str(folder / f"{name}_ink.png"), 0) < 128 for name in ("front", "back"))
    assert np.mean(list(map(f_measure, (result.front.ink, result.back.ink), truths))) >= 91
