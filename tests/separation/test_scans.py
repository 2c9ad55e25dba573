"""`separate` on files with no options, and what its verdict says of the model."""

import json
import warnings
from functools import cache

import cv2
import numpy as np
import pymc as pm
import pytest
from fits import converged_fit, quiet_fit
from typer.testing import CliRunner

import unbleed
from unbleed import InputError, ModelSpec, UnbleedWarning
from unbleed.analysis.comparison import label_scores
from unbleed.cli import app
from unbleed.inference.linear.inputs import gather
from unbleed.models import Potts, build_model, simulate
from unbleed.models.sheet import simulate_sheet
from unbleed.scans import Scan
from unbleed.separation.pages import page_of

REAL = ModelSpec.real_paper()
FLAT = {"angle": 0, "scale": 1, "shift": (0, 0), "bend": 0, "pale_marks": False}


@cache
def leaf():
    """Unevenly lit, with a clear band at its foot. It returns the mixtures and the true ink."""
    sheet = simulate_sheet(5, (200, 260), text_size=24, **FLAT)
    sides = sheet.front, sheet.back[:, ::-1]
    x = np.array([np.vstack([side, *[side[:8]] * 5]) for side in sides]) / 255
    ink = np.pad([sheet.front_ink, sheet.back_ink[:, ::-1]], ((0, 0), (0, 40), (0, 0)))
    return x * np.linspace(1, 0.55, 260)[:, None], ink


def as_scans(x):
    return [Scan.from_array(np.uint8(255 * image.clip(0, 1) + 0.5)) for image in x]


def word(shape, row):
    drawn = cv2.putText(np.zeros(shape, np.uint8), "Received 1874", (20, row), 0, 0.9, 255, 2)
    return drawn > 127


def test_files_get_the_model_for_real_paper_and_arrays_the_papers():
    x, ink = leaf()
    fit = unbleed.separate(as_scans(x))
    edges = {"edges": fit.spec.edges, "edge_cover": fit.spec.edge_cover}
    spec = ModelSpec.real_paper(anchors=(0, 1), ghost_blur=True, stray_hue=True, **edges)
    assert (fit.engine, fit.spec) == ("mean-field", spec)
    assert not fit.warnings and label_scores(fit, ink)["f_measure"] > 89
    assert quiet_fit(x, engine="mean-field").spec == ModelSpec(anchors=(0, 1))
    assert quiet_fit(as_scans(x[:, :60, :80]), draws=4, tune=4).engine == "gibbs"
    assert quiet_fit(as_scans(x[:, :30, :40]), chains=4).engine == "gibbs"


def test_the_edges_are_learnt_for_each_side_and_keep_pale_strokes():
    ink = leaf()[1]
    depth = np.array([cv2.GaussianBlur(np.float32(each), (0, 0), 0.8) for each in ink])
    depth[0, :, 170:] *= 0.35
    noise = np.random.default_rng(0).normal(0, 0.006, ink.shape)
    fit = unbleed.separate(as_scans(0.85 * np.exp(-1.2 * depth - 0.3 * depth[::-1]) + noise))
    assert fit.spec.edge_cover[0] < 0.4 and fit.spec.edge_cover[1] > 0.5
    assert fit.labels.values[0, :, 170:][ink[0, :, 170:]].mean() > 0.8
    assert label_scores(fit, ink[1:])["f_measure"] > 89


def run_on(x, folder, *options):
    """The command's pages and labels."""
    paths = [str(folder / f"{side}.png") for side in "ab"]
    for path, image in zip(paths, x, strict=True):
        cv2.imwrite(path, np.uint8(255 * image.clip(0, 1) + 0.5))
    run = CliRunner().invoke(app, ["separate", *paths, *options, "-o", str(folder / "o")])
    assert run.exit_code == 0, run.output
    pages, labels = (
        np.array([cv2.imread(folder / f"o/{name}_{n}.png") for n in (1, 2)])
        for name in ("source", "labels")
    )
    return pages / 255, labels[..., 0] < 128


@pytest.mark.parametrize(
    ("widths", "colour", "noise"),
    [
        (((40, 40), (40, 40)), 0.05, 0),
        (((4, 4), (4, 4)), 0, 0),
        (((0, 0), (70, 0)), 0.05, 0.01),
        (((30, 30), (30, 30)), 1, 0),
        (((150, 150), (200, 200)), (0.5, 0.3, 0.1), 0.01),
    ],
)
def test_a_border_changes_no_label_and_stays_as_scanned(widths, colour, noise, tmp_path):
    x = 0.85 * leaf()[0]
    inside = np.pad(np.ones(x.shape[1:3], bool), widths)
    framed = colour + np.random.default_rng(0).normal(0, noise, (2, *inside.shape, 3))
    framed[:, inside] = x.reshape(2, -1, 3)
    framed[1] = framed[1, :, ::-1]
    pages, labels = run_on(framed, tmp_path, "--mirror", "2")
    for each in (framed, pages, labels):
        each[1] = each[1, :, ::-1]
    alone = unbleed.separate(as_scans(x[..., ::-1])).labels.values.reshape(2, -1)
    assert (labels[:, inside] == alone).mean(1).min() > 0.99 and not labels[:, ~inside].any()
    assert np.abs(pages - framed.clip(0, 1))[:, ~inside].max() < 0.51 / 255


def test_writing_is_no_border_in_a_shadow_or_behind_one():
    x, ink = leaf()[0].copy(), leaf()[1]
    x[:, :, :90] *= 0.25
    x[1, :, -70:] = 0
    seen = gather(as_scans(x), specs=[REAL]).seen
    assert seen[ink[0]].all() and seen[:, :180][ink[1, :, :180]].all() and not seen[-1, -1]


def pencil_leaf():
    ink = leaf()[1]
    return pair_of(0.3 * ink[0], 0.3 * ink[1]), ink


def test_a_wedge_on_one_image_costs_neither_side_its_pale_writing():
    (x, ink), (rows, columns) = pencil_leaf(), np.indices((240, 260))
    wedge = columns < 40 - rows / 8
    x[1, wedge] = 0
    found = unbleed.separate(as_scans(x)).labels.values > 0
    assert found[0][ink[0] & wedge].mean() > 0.9 and found[1][ink[1] & ~wedge].mean() > 0.9
    assert found[1][wedge].mean() < 0.01 and found[0][~ink[0] & wedge].mean() < 0.1


def test_something_black_does_not_take_the_class_of_pale_writing():
    x, ink = pencil_leaf()
    x[:, 208:232, 20:240:6] = x[:, 208:232, 21:240:6] = 0.05  # a ruler
    found = quiet_fit(as_scans(x)).labels.values > 0
    assert min(own[truth].mean() for own, truth in zip(found, ink, strict=True)) > 0.9


def test_a_backdrop_that_has_the_papers_tone_in_some_bands_is_left_out_of_all():
    rng, ink = np.random.default_rng(0), leaf()[1][0]
    light = np.multiply.outer([0.8, 0.7, 0.3], np.exp(-1.0 * ink))
    bands = np.pad(light, ((0, 0), (40, 40), (40, 40)), constant_values=0.28)
    seen = gather(as_scans(bands + rng.normal(0, 0.01, bands.shape)), specs=[REAL]).seen
    assert seen[44:-44, 44:-44].all() and not seen[:36].any()


def test_pencil_too_pale_for_a_label_keeps_its_contrast(tmp_path):
    x, pencil = leaf()[0].copy(), word((240, 260), 230)
    x[0, pencil] *= 0.96
    pages, _ = run_on(x, tmp_path)
    around = cv2.dilate(pencil.view("u1"), np.ones((7, 7))).view(bool) & ~pencil
    before, after = (each[around].mean() - each[pencil].mean() for each in (x[0], pages[0]))
    assert after > 0.95 * before > 0


@pytest.mark.parametrize("depth", [0.07, 0.2])
def test_pencil_and_ink_keep_their_depth_where_a_ghost_crosses_them(tmp_path, depth):
    sheet = simulate_sheet(11, (200, 260), text_size=24, soak=0.15, **FLAT)
    x, clean = np.array([sheet.front, sheet.back[:, ::-1]]) / 255, sheet.front_clean / 255
    pencil, behind = word((200, 260), 70) | word((200, 260), 150), sheet.back_ink[:, ::-1]
    marked = x.copy()
    marked[0, pencil] *= 1 - depth
    with_pencil, without = (run_on(each, tmp_path, "--force")[0][0] for each in (marked, x))
    crossed = pencil & behind & ~sheet.front_ink
    assert 1 - (with_pencil / without)[crossed].mean() > 0.75 * depth
    assert np.quantile((without - clean)[sheet.front_ink & behind], 0.95) < 0.04
    assert np.square(without - clean).mean() < np.square(x[0] - clean).mean() / 12


def test_only_separate_learns_the_edges():
    spec = ModelSpec.real_paper(edges="learn")
    for make in (lambda: build_model(leaf()[0], spec), lambda: simulate(spec)):
        with pytest.raises(InputError, match="only separate"):
            make()


@pytest.mark.parametrize(
    ("options", "engine", "background"),
    [
        ("", "mean-field", 24),
        ("--beta 0.6", "mean-field", 24),
        ("--draws 4 --tune 4", "gibbs", 24),
        ("--channel-labels independent --engine mean-field", "mean-field", None),
    ],
)
def test_the_command_starts_from_real_paper(options, engine, background, tmp_path):
    run_on(leaf()[0][:, :90, :120], tmp_path, *options.split())
    written = json.loads((tmp_path / "o" / "result.json").read_text())
    assert (written["engine"], written["spec"]["background"]) == (engine, background)


def test_a_word_in_another_ink_is_labelled_or_named():
    x, red = leaf()[0].copy(), word((240, 260), 230)
    x[0, red] *= np.exp([0, -0.5, -0.4])
    with pytest.warns(UnbleedWarning, match=r"no source accounts for, as near x \d+, y 2[12]\d"):
        unbleed.separate(x, ModelSpec.real_paper(), engine="mean-field")
    fit = unbleed.separate(as_scans(x))
    assert not fit.warnings
    for each in (fit, quiet_fit(as_scans(x), draws=4, tune=4)):
        assert (each.labels.values[0, red] > 0).mean() > 0.95


def test_words_of_any_colour_are_labelled_and_keep_their_hue():
    sheet = simulate_sheet(11, (240, 300), text_size=24, colours=True, **FLAT)
    x = np.array([sheet.front, sheet.back[:, ::-1]]) / 255
    ink = np.array([sheet.front_ink, sheet.back_ink[:, ::-1]])
    hue = np.log(x[..., 0] / x[..., 2])
    red, blue = ink & (hue > 0.8), ink & (hue < -0.3)
    assert min(red.sum(), blue.sum()) > 500
    fit = unbleed.separate(as_scans(x))
    for each in (fit, quiet_fit(as_scans(x), draws=4, tune=4)):
        assert min((each.labels.values[colour] > 0).mean() for colour in (red, blue)) > 0.95
        found = each.sources.values[..., 0] - each.sources.values[..., 2]
        assert found[red].mean() > 0.5 and found[blue].mean() < -0.3


@pytest.mark.parametrize("columns", [40, 170])
def test_a_little_or_a_lot_of_vermilion_is_labelled_and_all_ghosts_go(columns):
    ink, red = leaf()[1], np.arange(260) < columns
    depth = ink[..., None] * np.where(red[:, None], [[[[0.1, 1.1, 1.25]]], [[[2.2] * 3]]], 2.2)
    x = np.random.default_rng(0).normal(0.85 * np.exp(-depth - 0.15 * depth[::-1]), 0.008)
    fit = unbleed.separate(as_scans(x))
    assert (fit.labels.values[0] > 0)[ink[0] & red].mean() > 0.97
    page = page_of(fit, 1)
    for part in (red, ~red):
        assert np.abs(page[ink[0] & ~ink[1] & part].mean(0) - 0.85).max() < 0.03


def test_a_banner_as_dark_as_the_ink_is_ink_and_the_letters_beside_it_keep_their_labels():
    (x, ink), banner, near = leaf(), *np.zeros((2, 240, 260), bool)
    banner[70:130, 90:180], near[58:142, 78:192] = True, True
    x = x * np.where(banner, [[[0.25]], [[0.7]]], 1)[..., None]
    found = quiet_fit(as_scans(x)).labels.values[0] > 0
    assert found[banner].mean() > 0.9 and found[ink[0] & near & ~banner].mean() > 0.95


@pytest.mark.parametrize("side", [0, 1])
def test_one_word_on_a_blank_leaf_is_labelled_on_its_own_side(side):
    ink = np.zeros((2, 500, 600), bool)
    ink[side, 20:32, 20:60:6] = ink[side, 20:32, 21:60:6] = True
    x = np.random.default_rng(side).normal(0.85 - 0.5 * ink - 0.17 * ink[::-1], 0.015)
    fit = unbleed.separate(as_scans(x))
    assert (fit.labels.values != ink).sum() < 0.05 * ink.sum() and not fit.warnings


def test_a_word_in_another_ink_gets_a_source_if_there_are_bands_to_spare():
    inks = np.array([*leaf()[1], word((240, 260), 230)])
    depths = np.array([[1, 0.2, 0], [0.7, 0.4, 0.3], [0.3, 0.6, 0], [0.1, 0.9, 0]])
    noise = np.random.default_rng(0).normal(0, 0.006, (4, 240, 260))
    fit = unbleed.separate(as_scans(0.8 * np.exp(-np.tensordot(depths, inks, 1)) + noise))
    assert fit.spec.sources == 3 and label_scores(fit, inks)["f_measure"] > 97
    assert not fit.warnings


@pytest.mark.parametrize("seed", range(3))
def test_a_third_ink_that_fills_the_page_gets_a_source_or_is_named(seed):
    rng, inks = np.random.default_rng(seed), np.array([*leaf()[1], np.roll(leaf()[1][0], 77, 0)])
    light = 0.8 * np.exp(-np.tensordot(rng.uniform(0.05, 0.9, (6, 3)), inks, 1))
    bands = as_scans(light + rng.normal(0, 0.006, light.shape))
    fit = unbleed.separate(bands)
    assert fit.spec.sources == 3 and label_scores(fit, inks)["f_measure"] > 97
    with pytest.warns(UnbleedWarning, match="no source accounts for.*more sources"):
        unbleed.separate(bands, ModelSpec.real_paper(), engine="mean-field")


def test_one_source_is_too_few_for_a_leaf_with_two_written_sides():
    x, one = leaf()[0][:, :200], ModelSpec.real_paper(sources=1)
    with pytest.warns(UnbleedWarning, match="no source accounts for.*more sources"):
        unbleed.separate(x, one, engine="mean-field")
    fits = {n: quiet_fit(x, one.replace(sources=n), chains=1, draws=4, tune=10) for n in (1, 2)}
    with pytest.warns(UnbleedWarning, match="No fit has converged"):
        table = unbleed.compare(fits, by="blocks")
    assert table.elpd_diff[1] < -4 * table.dse[1]


def pair_of(front, back, width=2.0):
    """From each side's density, with a ghost that is blurred so much."""
    own = np.array([cv2.GaussianBlur(np.float32(each), (0, 0), 0.5) for each in (front, back)])
    ghost = 0.35 * np.array([cv2.GaussianBlur(each, (0, 0), width) for each in own[::-1]])
    noise, grain = np.random.default_rng(0).normal(0, 0.01, (2, *own.shape))
    grain = np.array([5 * cv2.GaussianBlur(each, (0, 0), 1.5) for each in grain])
    return 0.85 * np.exp(-own - ghost - grain) + noise


def test_a_faint_side_loses_the_halo_of_a_blurred_ghost_or_is_doubted(tmp_path):
    ink = leaf()[1]
    scans = as_scans(pair_of(1.6 * ink[0], 0.4 * ink[1]))
    fit = unbleed.separate(scans)
    assert label_scores(fit, ink[1:])["f_measure"] > 95 and not fit.verdict.misfits
    assert fit.sources.values[1][~cv2.dilate(ink[1].view("u1"), None).view(bool)].std() < 0.025
    assert str(unbleed.load(fit.save(tmp_path / "fit.nc")).verdict) == str(fit.verdict)
    with pytest.warns(UnbleedWarning, match="source 2 still shows the strokes of source 1"):
        unbleed.separate(scans, fit.spec.replace(ghost_blur=False), engine="mean-field")


@pytest.mark.parametrize("width", [0.01, 2.0])
@pytest.mark.parametrize("written", [0, 1])
def test_a_blank_side_has_no_ink(written, width):
    ink = leaf()[1] * (np.arange(2) == written)[:, None, None]
    fit = unbleed.separate(as_scans(pair_of(*1.6 * ink, width)))
    assert not fit.labels.values[1 - written].any() and not fit.verdict.misfits
    assert fit.labels.values[written][ink[written]].mean() > 0.97


def test_a_side_with_one_word_has_only_that():
    note = word((240, 260), 120)
    fit = unbleed.separate(as_scans(pair_of(1.6 * leaf()[1][0], 1.6 * note)))
    assert label_scores(fit, note[None])["f_measure"] > 90


def test_bands_of_one_ink_get_one_source_and_a_spare_one_ranks_last():
    rng, ink = np.random.default_rng(0), leaf()[1][0, :120, :160]
    grain = cv2.GaussianBlur(rng.normal(0, 0.08, ink.shape), (0, 0), 1.5)
    light = 0.8 * np.exp(-np.multiply.outer([1.6, 1.1, 0.4], ink) - grain)
    bands = as_scans(light + rng.normal(0, 0.008, light.shape))
    assert unbleed.separate(bands).spec.sources == 1
    specs = {n: ModelSpec.real_paper(sources=n) for n in (2, 1)}
    fits = {n: quiet_fit(bands, spec, chains=1, draws=50, tune=10) for n, spec in specs.items()}
    assert "mark no writing of its own" in str(fits[2].verdict)
    with pytest.warns(UnbleedWarning, match="No fit has converged"):
        table = unbleed.compare(fits, by="blocks")
    assert table.spare_source.to_dict() == {1: False, 2: True} and table.index[0] == 1


def test_a_very_faint_ink_that_stands_clear_of_the_noise_keeps_its_source():
    inks, depths = leaf()[1], np.array([[1.6, 0.06], [1.4, 0.03], [1.1, 0], [0.6, 0]])
    light = 0.8 * np.exp(-np.tensordot(depths, inks, 1))
    fit = unbleed.separate(as_scans(light + np.random.default_rng(0).normal(0, 0.003, light.shape)))
    bare = ~cv2.dilate(inks[0].view("u1"), None).view(bool)
    assert fit.spec.sources == 2 and not fit.verdict.misfits
    assert max((each[bare] == inks[1][bare]).mean() for each in fit.labels.values) > 0.98


@pytest.mark.parametrize("mixtures", [2, 3, 5])
def test_noise_in_a_spare_mixture_is_no_ink(mixtures):
    rng, ink = np.random.default_rng(0), leaf()[1][0]
    x = np.multiply.outer(rng.uniform(0.5, 1, mixtures), -1.0 * ink)
    fit = quiet_fit(x + rng.normal(0, 0.3, x.shape), ModelSpec(sources=1), engine="mean-field")
    assert not fit.verdict.misfits


def test_fits_with_and_without_ghost_blur_are_not_compared():
    specs = {blur: ModelSpec.real_paper(ghost_blur=blur) for blur in (False, True)}
    x = leaf()[0][:, :40, :50]
    with pytest.raises(InputError, match="ghost_blur"):
        unbleed.compare({k: quiet_fit(x, spec, draws=4, tune=4) for k, spec in specs.items()})


def test_a_cover_needs_edges():
    for edges in (None, "learn"):
        with pytest.raises(InputError, match="edge_cover needs a number"):
            ModelSpec(edges=edges, edge_cover=0.5)


@pytest.mark.parametrize("overdispersed", [False, True])
def test_the_verdict_of_a_model_of_ones_own_says_whether_it_fits(overdispersed):
    rng, ink = np.random.default_rng(0), leaf()[1][0, :60, :80]
    counts = rng.poisson((2 + 10 * ink) * (rng.gamma(1, 1, ink.shape) if overdispersed else 1))
    with pm.Model():
        labels = Potts("labels", 0.8, classes=(2,), lattice=ink.shape)[0]
        pm.Poisson("counts", 2 + 10 * labels, observed=counts)
        with warnings.catch_warnings(action="ignore", category=UnbleedWarning):
            verdict = unbleed.sample(chains=1, draws=10, tune=10).verdict
    assert verdict.misfits == overdispersed and "believe" in str(verdict)


def test_a_spot_of_rust_gets_no_class():
    x = leaf()[0].copy()
    spot = cv2.circle(np.zeros((240, 260), np.float32), (130, 220), 10, 1, -1)
    x *= np.exp(cv2.GaussianBlur(spot, (0, 0), 1)[..., None] * [0, -0.15, -0.5])
    assert unbleed.separate(as_scans(x)).spec.classes == 2


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_paper_that_is_clipped_at_white_settles_and_is_labelled_as_well(dtype, tmp_path):
    sheet = simulate_sheet(5, (200, 260), text_size=24, **FLAT)
    x = np.array([sheet.front, sheet.back[:, ::-1]]) / 160
    fit = unbleed.separate([Scan.from_array(dtype(np.iinfo(dtype).max * i.clip(0, 1))) for i in x])
    bound, ink = fit.trace["convergence"].bound, [sheet.front_ink, sheet.back_ink[:, ::-1]]
    assert np.mean(x >= 1) > 0.5 and len(bound) < 50 and not fit.verdict.misfits
    assert label_scores(fit, ink)["f_measure"] > 93 and "clipped" in fit.approximations[-1]
    assert str(unbleed.load(fit.save(tmp_path / "fit.nc")).verdict) == str(fit.verdict)


def test_the_verdict_of_a_model_that_fits_says_so():
    assert "can be believed" in str(converged_fit().verdict)


def test_the_verdict_of_a_model_that_misfits_names_the_variant():
    with pytest.warns(UnbleedWarning, match=r"misfits.*uneven light.*real_paper"):
        fit = unbleed.separate(leaf()[0], engine="mean-field")
    assert fit.verdict.misfits


def test_a_source_that_shows_anothers_strokes_is_named():
    truth = simulate(shape=(120, 160))
    fit = unbleed.separate(truth.x, engine="mean-field")
    assert not fit.verdict.misfits
    tree = fit.tree.copy(deep=True)
    tree["fields"].sources.values[1] += 0.3 * fit.sources.values[0]
    assert "source 2 still shows the strokes of source 1" in str(type(fit)(tree).verdict)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_the_typed_word_of_the_bands_is_in_a_source(shared_data):
    fit = unbleed.separate(sorted((shared_data / "multispectral").glob("F*")))
    own = fit.labels.values[-1]
    assert own[205:240, 115:310].sum() > 0.9 * own.sum() > 1000


def test_uneven_light_is_no_border():
    light = np.interp(np.arange(360), [0, 50, 310, 360], [1.3, 1, 1, 0.4])
    x = 0.7 * light * pair_of(*1.6 * np.pad(leaf()[1], ((0, 0), (0, 0), (50, 50))))
    assert gather(as_scans(x), specs=[REAL]).seen.all()


@pytest.mark.parametrize("move", [np.fliplr, lambda side: np.roll(side, 5, 1)])
def test_the_verdict_in_python_says_that_the_sides_are_out_of_line(move):
    front, back = leaf()[0]
    with pytest.warns(UnbleedWarning, match="too few strokes in the same place.*Mirror"):
        assert unbleed.separate(as_scans([front, move(back)]), progress=False).verdict.misfits
