"""The Gibbs engine's fit of a region is a fit like any other."""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import unbleed
from unbleed import InputError, UnbleedWarning, analysis
from unbleed.analysis.comparison import label_scores
from unbleed.custom_steps.sheet import sheet_steps
from unbleed.inference.families import stored_family
from unbleed.models.sheet import SheetSpec
from unbleed.models.sheet.build import build_sheet_model
from unbleed.models.sheet.likelihood import PALE

pytestmark = pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
REGION = (150, 120, 48, 40)
BRIEF = {"draws": 4, "tune": 2, "chains": 1, "progress": False}


def sampled(sheet, draws=60, **options):
    with warnings.catch_warnings(action="ignore", category=UnbleedWarning):
        settings = {"engine": "gibbs", "region": REGION, "chains": 2, "draws": draws}
        return unbleed.restore(sheet.front, sheet.back, **settings | options)


@pytest.fixture(scope="module")
def leaf(sheet):
    return sampled(sheet)


def test_gibbs_gives_the_page_that_was_delivered(leaf):
    left, top, width, height = REGION
    window = np.s_[top : top + height, left : left + width]
    page = leaf.fit.sources[0].values
    assert np.sqrt(np.mean((page - leaf.front.pixels[window]).mean(2) ** 2)) < 1 / 255
    assert np.sqrt(np.mean((page - leaf.front.scan.pixels[window]).mean(2) ** 2)) > 8 / 255
    gaps = leaf._diagnostics["against_mean_field"]
    assert gaps["front"]["page_rms_difference"] < 1 and gaps["back"]["labels_that_differ"] < 0.03


def test_the_posterior_holds_the_values_that_the_page_used(leaf):
    for name in ("noise", "scatter", "ink_level"):
        for side in ("front", "back"):
            draws = leaf.fit.trace.posterior[name].sel(side=side)
            assert abs(draws.mean() - getattr(leaf, side).parameters[name]) < 3 * draws.std()


@pytest.mark.slow
def test_the_fit_loads_extends_and_is_checked(leaf, tmp_path):
    leaf.write(tmp_path, report=False)
    loaded = unbleed.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(leaf.fit) and loaded.spec == SheetSpec()
    longer = loaded.extend(4, progress=False).trace.posterior.to_dataset()
    xr.testing.assert_equal(longer.isel(draw=slice(-4)), leaf.fit.trace.posterior.to_dataset())
    table = analysis.posterior_check(loaded).table
    assert table.observed["variance"] == pytest.approx(1, abs=0.5)
    assert analysis.prior_check(loaded).replicate.shape == loaded.mixtures.shape
    assert "strength[back]" in az.summary(loaded.idata).index
    assert set(analysis.prior_sensitivity(loaded)) == set(longer)
    assert len(loaded.plot().axes) >= 10


@pytest.mark.parametrize("version", [2, 4])
def test_a_stored_fit_opens_and_goes_on(version):
    stored = unbleed.load(Path(__file__).with_name(f"fit_format_{version}.nc"))
    assert stored.extend(2, progress=False).trace.posterior.sizes["draw"] == 6


def test_a_fit_of_format_2_keeps_its_model():
    """The figures are those of the release that wrote it."""
    tree = unbleed.load(Path(__file__).with_name("fit_format_2.nc")).tree
    family = stored_family(tree)
    point = {name: tree["state"][name].values[0] for name in family.declared}
    logp = build_sheet_model(family.region, point, "int8").compile_logp(mode="FAST_COMPILE")
    assert logp(point) == pytest.approx(1045.7556022, abs=1e-5)
    assert family.log_likelihood(point).sum() == pytest.approx(695.5141502, abs=1e-5)


@pytest.mark.slow
def test_pale_marks_are_not_scored_as_ink(leaf):
    scores = label_scores(leaf.fit, leaf.fit.fields.ink > 0.5)
    assert scores["f_measure"] == 100 and (leaf.fit.labels == PALE).any()


@pytest.mark.slow
def test_specs_are_compared(sheet, leaf):
    sharp = sampled(sheet, 30, spec=SheetSpec(blurred_ghost=False)).fit
    table = unbleed.compare({"sharp": sharp, "blurred": leaf.fit})
    assert table.index[0] == "blurred" and abs(table.elpd_diff["sharp"]) > 3 * table.dse["sharp"]


def test_the_model_has_named_dims_and_is_sampled_by_pymc_and_by_unbleed(leaf):
    model = leaf.front.model()
    assert model.named_vars_to_dims["marks"] == ("side", "axis", "y", "x")
    names = ["strength", "noise", "scatter", "ink_level"]
    options = {"chains": 1, "quiet": True, "compute_convergence_checks": False}
    fast = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    trace = pm.sample(
        5,
        tune=2,
        step=sheet_steps(model),
        model=model,
        var_names=names,
        initvals={"strength": 0.3},
        **options,
        **fast,
    )
    assert trace.posterior.strength.dims == ("chain", "draw") and trace.posterior.strength.std() > 0
    fit = unbleed.sample(leaf.back.model(), initvals={"other_strength": 0.3}, **BRIEF)
    assert fit.spec == SheetSpec() and fit.sources.shape[0] == 2
    wanted = [side.parameters["ink_level"] for side in (leaf.front, leaf.back)]
    np.testing.assert_allclose(fit.trace.posterior.ink_level[0, -1], wanted, rtol=0.01)


def test_a_plain_name_is_that_of_the_side_whose_model_it_is(leaf):
    for side, other in ((leaf.front, leaf.back), (leaf.back, leaf.front)):
        start = side.model().initial_point()
        assert start["noise"] == side.parameters["noise"] != other.parameters["noise"]
        assert start["other_noise"] == other.parameters["noise"]


@pytest.mark.slow
def test_a_changed_model_is_fitted_and_goes_on(leaf, tmp_path):
    with leaf.front.model() as model:
        pm.Potential("no pale marks", pm.math.where(pm.math.eq(model["labels"], PALE), -np.inf, 0))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        fit = unbleed.sample(pm.do(model, {"strength": 0.3}), **BRIEF)
    front, back = fit.trace.posterior.strength.values.T
    assert (front == 0.3).all() and back.std() > 0 and not fit.label_probability[:, PALE].any()
    assert analysis.posterior_check(unbleed.load(fit.save(tmp_path / "fit.nc"))).table.size


@pytest.mark.slow
def test_blocks_kept_labels_and_the_prior_serve_a_changed_model_as_they_do_the_plain_one(leaf):
    plain, changed = leaf.front.model(), leaf.front.model()
    with changed:
        pm.Potential("nothing much", 1e-9 * changed["strength"])
    options = {"draws": 20, "tune": 10, "chains": 2, "keep_labels": 20, "progress": False}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        fits = {"plain": unbleed.sample(plain, **options)}
        fits["changed"] = unbleed.sample(changed, **options)
        table = unbleed.compare(fits, by="blocks")
        for fit in fits.values():
            share = (fit.label_draws == 1).mean(("chain", "draw"))
            np.testing.assert_allclose(share, fit.label_probability[:, 1], atol=1e-6)
            prior, posterior = fit.idata.prior.strength, fit.idata.posterior.strength
            assert prior.dims == posterior.dims and prior.std() > posterior.std("draw").max()
    assert np.isfinite(table.elpd).all() and (table.elpd_diff >= -4 * table.dse).all()


@pytest.mark.slow
def test_one_grey_side_and_a_region_that_the_back_only_partly_covers(sheet):
    grey = sheet.back[:, 150:].mean(2).astype(np.uint8)
    options = {"engine": "gibbs", "chains": 1, "draws": 4}
    leaf = unbleed.restore(sheet.front, grey, region=(260, 100, 60, 20), **options)
    seen = np.isfinite(leaf.fit.mixtures.values)
    assert seen[0].all() and 0.1 < seen[1, ..., 0].mean() < 0.9 and not seen[1, ..., 1:].any()
    assert np.isfinite(leaf.fit.sources).all()
    with pytest.raises(InputError, match="no part of the back"):
        unbleed.restore(sheet.front, grey, region=(400, 100, 20, 20), **options)
