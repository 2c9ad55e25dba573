"""`separate` on files with no options, and what its verdict says of the model."""

import json
from functools import cache

import cv2
import numpy as np
import pytest
from fits import converged_fit, quiet_fit
from typer.testing import CliRunner

import unbleed
from unbleed import ModelSpec, UnbleedWarning
from unbleed.analysis.labelling import label_scores
from unbleed.cli import app
from unbleed.models import simulate
from unbleed.models.sheet import simulate_sheet
from unbleed.scans import Scan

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
    assert (fit.engine, fit.spec) == ("mean-field", ModelSpec.real_paper(anchors=(0, 1)))
    assert not fit.warnings and label_scores(fit, ink)["f_measure"] > 85
    assert quiet_fit(x, engine="mean-field").spec == ModelSpec(anchors=(0, 1))
    assert quiet_fit(as_scans(x[:, :60, :80]), draws=4, tune=4).engine == "gibbs"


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
    paths = [str(tmp_path / f"{side}.png") for side in "ab"]
    for path, image in zip(paths, leaf()[0][:, :90, :120], strict=True):
        cv2.imwrite(path, np.uint8(255 * image))
    run = CliRunner().invoke(app, ["separate", *paths, *options.split(), "-o", str(tmp_path / "o")])
    assert run.exit_code == 0, run.output
    written = json.loads((tmp_path / "o" / "result.json").read_text())
    assert (written["engine"], written["spec"]["background"]) == (engine, background)


def test_a_word_in_another_ink_gets_a_class_or_is_named():
    x, red = leaf()[0].copy(), word((240, 260), 230)
    x[0, red] *= np.exp([0, -0.5, -0.4])
    with pytest.warns(UnbleedWarning, match=r"in no source, as near x \d+, y 2[12]\d"):
        unbleed.separate(x, ModelSpec.real_paper(), engine="mean-field")
    fit = unbleed.separate(as_scans(x))
    assert fit.spec.classes == (3, 2) and not fit.warnings
    for each in (fit, quiet_fit(as_scans(x), draws=4, tune=4)):
        assert (each.labels.values[0, red] > 0).mean() > 0.95


def test_a_word_in_another_ink_gets_a_source_if_there_are_bands_to_spare():
    inks = np.array([*leaf()[1], word((240, 260), 230)])
    depths = np.array([[1, 0.2, 0], [0.7, 0.4, 0.3], [0.3, 0.6, 0], [0.1, 0.9, 0]])
    noise = np.random.default_rng(0).normal(0, 0.006, (4, 240, 260))
    fit = unbleed.separate(as_scans(0.8 * np.exp(-np.tensordot(depths, inks, 1)) + noise))
    assert fit.spec.sources == 3 and label_scores(fit, inks)["f_measure"] > 97
    assert not fit.warnings


def test_a_spot_of_rust_gets_no_class():
    x = leaf()[0].copy()
    spot = cv2.circle(np.zeros((240, 260), np.float32), (130, 220), 10, 1, -1)
    x *= np.exp(cv2.GaussianBlur(spot, (0, 0), 1)[..., None] * [0, -0.15, -0.5])
    assert unbleed.separate(as_scans(x)).spec.classes == 2


def test_paper_that_is_clipped_at_white_settles():
    sheet = simulate_sheet(5, (200, 260), text_size=24, **FLAT)
    x = np.array([sheet.front, sheet.back[:, ::-1]]) / 170
    fit = quiet_fit(as_scans(x), engine="mean-field")
    bound, ink = fit.trace["convergence"].bound, [sheet.front_ink, sheet.back_ink[:, ::-1]]
    assert np.mean(x >= 1) > 0.5 and fit.verdict.status == "not assessed"
    assert np.diff(bound).min() > -0.05
    assert label_scores(fit, ink)["f_measure"] > 85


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
