"""The variants for real paper, as users meet them."""

import json
from functools import cache

import arviz as az
import cv2
import numpy as np
import pymc as pm
import pytest
from fits import TRUTH, quiet_fit
from scipy import stats
from typer.testing import CliRunner

import unbleed
from unbleed import InputError, ModelSpec
from unbleed.analysis import plots, posterior_check, prior_check, residuals
from unbleed.analysis.comparison import label_scores
from unbleed.analysis.metrics import psnr
from unbleed.cli import app
from unbleed.models import build_model, simulate
from unbleed.models.sheet import simulate_sheet

SPEC = ModelSpec.real_paper()
EACH = [
    {"background": 24},
    {"density": True},
    {"correlated_channels": True, "class_variance": "free"},
    {"tails": 6},
    {"edges": 0.2},
    {"density": True, "source_prior": "smooth"},
]


@cache
def fitted():
    truth = simulate(SPEC, shape=(72, 96), spread=0.06)
    return truth, quiet_fit(truth.x, SPEC)


@cache
def badly_lit():
    flat = {"angle": 0, "scale": 1, "shift": (0, 0), "bend": 0, "pale_marks": False}
    sheet = simulate_sheet(3, (160, 220), text_size=24, **flat)
    light = np.linspace(1, 0.35, 220)[:, None]
    x = np.array([sheet.front * light, sheet.back[:, ::-1] * light[::-1]]) / 255
    return x, np.array([sheet.front_ink, sheet.back_ink[:, ::-1]]), sheet.front_clean * light / 255


def test_the_parameters_and_the_background_are_recovered():
    truth, fit = fitted()
    for name in ("mixing", "class_mean"):
        draws = fit.trace["posterior"][name]
        miss = abs(draws.mean(("chain", "draw")) - truth.parameters[name])
        assert (miss <= 4.5 * draws.std(("chain", "draw"))).all()
    miss = fit.fields.background_knots - truth.parameters["background_knots"]
    assert float(abs(miss / fit.fields.background_knots_sd).max()) < 4.5
    assert (fit.labels != truth.labels).mean() < 0.01


def test_mean_field_agrees_with_gibbs_and_its_bound_rises():
    truth, fit = fitted()
    fast = quiet_fit(truth.x, SPEC, engine="mean-field")
    assert (fast.labels != fit.labels).mean() < 0.003
    assert float(abs(fast.sources - fit.sources).mean()) < 0.3 * float(fit.source_sd.mean())
    assert float(fast.source_sd.mean()) == pytest.approx(float(fit.source_sd.mean()), rel=0.25)
    assert np.diff(fast.trace["convergence"].bound).min() > -0.05
    # Its variance is too heavy-tailed to test. The bound is four standard errors of the median.
    usual = stats.t.ppf(0.75, SPEC.tails) / stats.t.std(SPEC.tails)
    assert float(abs(residuals(fast)).median()) == pytest.approx(usual, rel=0.07)


@pytest.mark.parametrize("changes", EACH, ids=str)
def test_each_variant_alone_finds_the_ink_and_passes_its_check(changes):
    spec = ModelSpec(**changes)
    truth = simulate(spec, shape=(60, 80))
    fit = quiet_fit(truth.x, spec, draws=12, tune=12)
    assert (fit.labels != truth.labels).mean() < 0.01
    assert posterior_check(fit).passed


@pytest.mark.parametrize(
    "lacking", [{"background": 24}, {"tails": 3}, {"correlated_channels": True}], ids=str
)
def test_a_failed_check_names_the_variant_that_made_the_data(lacking):
    fit = quiet_fit(simulate(ModelSpec(**lacking), shape=(72, 96)).x, engine="mean-field")
    assert f"{next(iter(lacking))}=" in str(posterior_check(fit))


def test_a_simulation_with_a_far_outlier_can_be_fitted():
    spec = ModelSpec.real_paper()
    truth = simulate(spec, seed=9)
    assert truth.x.max() > 1e8
    fit = unbleed.separate(truth.x, spec, engine="mean-field", progress=False)
    assert np.mean(fit.labels.values != truth.labels) < 0.002


def test_uneven_light_does_not_become_a_source():
    x, masks, _ = badly_lit()
    default, real = (quiet_fit(x, spec, engine="mean-field") for spec in (None, SPEC))
    assert (
        label_scores(default, masks)["f_measure"] < 70 < 85 < label_scores(real, masks)["f_measure"]
    )


@pytest.mark.slow
def test_the_priors_could_have_made_a_page():
    fit = quiet_fit(badly_lit()[0], SPEC, engine="mean-field")
    pages = np.array([prior_check(fit, replicates=20, seed=seed).replicate for seed in range(6)])
    assert np.mean((pages < 0) | (pages > 1)) < 0.15


@pytest.mark.slow
def test_a_fit_is_saved_extended_and_shown(tmp_path):
    fit = fitted()[1]
    loaded = unbleed.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.spec == fit.spec
    np.testing.assert_array_equal(loaded.mixtures, np.float32(fitted()[0].x))
    with pytest.warns(unbleed.UnbleedWarning, match="Not converged"):
        longer, same = loaded.extend(3), fit.extend(3)
    np.testing.assert_array_equal(longer.fields.background, same.fields.background)
    assert "class_cov[0, 0, 1]" in az.summary(loaded.idata, var_names=["class_cov"]).index
    assert plots.plot_joint_histogram(loaded).axes[0].patches


def test_the_model_takes_users_changes_and_missing_pixels():
    truth, fit = fitted()
    seen = np.ones((72, 96), bool)
    seen[:30, :40] = False
    model = pm.do(build_model(truth.x, SPEC, mask=seen), {"mixing": truth.parameters["mixing"]})
    with pytest.warns(unbleed.UnbleedWarning, match="Not converged"):
        changed = unbleed.sample(model, chains=2, draws=10, tune=10)
    assert (changed.labels != fit.labels).values[:, seen].mean() < 0.005
    unsure = changed.fields.background_sd.values
    assert unsure[:, 0, 0].min() > 3 * unsure[:, -1, -1].max()


def test_the_command_writes_pages_with_their_paper(tmp_path):
    x, _, clean = badly_lit()
    paths = [str(tmp_path / f"{side}.png") for side in "ab"]
    for path, image in zip(paths, x, strict=True):
        cv2.imwrite(path, np.uint8(255 * image[..., ::-1] + 0.5))
    options = [
        "--preset",
        "real-paper",
        "--engine",
        "mean-field",
        "--tails",
        "none",
        "--edges",
        "0.1",
    ]
    run = CliRunner().invoke(app, ["separate", *paths, *options, "-o", str(tmp_path / "out")])
    assert run.exit_code == 0, run.output
    spec = json.loads((tmp_path / "out" / "result.json").read_text())["spec"]
    assert ModelSpec(**spec) == SPEC.replace(tails=None, edges=0.1, anchors=(0, 1))
    page = unbleed.read_scan(tmp_path / "out" / "source_1.png").pixels
    assert psnr(page, clean) > psnr(x[0], clean) + 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"background": True}, "pixels between its knots"),
        ({"background": 1}, "background"),
        ({"tails": 2}, "above 2"),
        ({"tails": True}, "degrees of freedom"),
        ({"edges": True}, "a chance between"),
        ({"density": "yes"}, "density"),
        ({"edges": 0.2, "source_prior": "smooth"}, "edges with source_prior='smooth'"),
        ({"tails": 4, "channel_labels": "independent"}, "tails with channel_labels"),
        ({"edges": 0.2, "sources": 4, "classes": 3}, "classes and edges make 625"),
    ],
)
def test_a_bad_spec_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        ModelSpec(**changes)


def test_what_a_variant_cannot_do_is_said():
    with pytest.raises(InputError, match="density=True needs amounts of light"):
        unbleed.separate(TRUTH.x - 1, SPEC)
    with pytest.raises(InputError, match="collapsed=False"):
        unbleed.separate(TRUTH.x, SPEC, collapsed=False)
