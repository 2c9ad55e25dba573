"""`keep_labels=`, PyMC's own functions on what it keeps, and the prior's draws."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from fits import converged_fit, quiet_fit
from hypothesis import given
from hypothesis import strategies as st
from own_models import PAIR, hierarchical_fit, one_page, own_fit
from scipy import stats

import unbleed
from unbleed import InputError, ModelSpec
from unbleed.inference import thinning
from unbleed.models import Potts, build_model, simulate

pytestmark = pytest.mark.filterwarnings(
    "ignore::unbleed.UnbleedWarning", "ignore:The following trace"
)
QUIET = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
SHORT = {"draws": 40, "tune": 30, "chains": 2}
LARGE = simulate(ModelSpec(sources=1), shape=(150, 160), channels=1, snr=3).x[0, ..., 0]


@given(st.integers(1, 300), st.integers(0, 300), st.integers(1, 120))
def test_kept_draws_are_evenly_spread_and_a_longer_run_needs_no_others(draws, more, count):
    kept, later = (thinning.evenly_spread(n, count) for n in (draws, draws + more))
    assert len(kept) == min(count, draws) and {at for at in later if at < draws} <= kept
    assert np.diff([*sorted(kept), draws]).max() <= 2 * draws / len(kept)


@pytest.mark.parametrize("spec", [ModelSpec(classes=3), ModelSpec(channel_labels="independent")])
def test_kept_labels_are_the_draws_that_were_counted(spec):
    fit = quiet_fit(simulate(shape=(20, 24), snr=3).x, spec, keep_labels=1000, **SHORT)
    draws = fit.label_draws
    assert draws.sizes["draw"] == 40 and ("channel" in draws.dims) == (max(spec.class_counts) == 2)
    share = (draws == 1).mean([dim for dim in draws.dims if dim not in fit.labels.dims])
    np.testing.assert_allclose(share, fit.label_probability[:, 1], atol=1e-6)


def test_without_it_the_error_says_how_to_get_them():
    with pytest.raises(AttributeError, match="keep_labels=100"):
        _ = converged_fit().label_draws
    for options in (
        {"keep_labels": True},
        {"keep_labels": -1},
        {"keep_labels": 5, "engine": "mean-field"},
    ):
        with pytest.raises(InputError, match="keep_labels"):
            unbleed.separate(PAIR.x, **options)


def test_pymcs_functions_pair_each_kept_field_with_its_own_parameters(tmp_path):
    model = one_page(LARGE)
    fit = unbleed.load(
        unbleed.sample(model, keep_labels=5, **SHORT).extend(25).save(tmp_path / "f.nc")
    )
    labels = fit.label_draws.values[:, :, 0]
    posterior = fit.idata.posterior.sel(draw=fit.label_draws.draw)
    mean = np.take_along_axis(posterior["level"].values, labels.reshape(2, 5, -1), 2).reshape(
        labels.shape
    )
    sd = posterior.sigma.values[..., None, None]
    found = pm.compute_log_likelihood(fit.idata, model=model, extend_inferencedata=False, **QUIET)
    np.testing.assert_allclose(found.image, stats.norm.logpdf(LARGE, mean, sd), atol=1e-5)
    np.testing.assert_array_equal(found.draw, fit.label_draws.draw)
    drawn = pm.sample_posterior_predictive(fit.idata, model=model, random_seed=0, **QUIET)
    standard = (drawn.posterior_predictive.image.values - mean) / sd
    assert abs(standard.std() - 1) < 4 / np.sqrt(2 * standard.size)
    np.testing.assert_array_equal(drawn.posterior_predictive.draw, fit.label_draws.draw)
    stacked = az.extract(fit.idata, keep_dataset=True)
    drawn = pm.sample_posterior_predictive(stacked, model=model, sample_dims=["sample"], **QUIET)
    assert drawn.posterior_predictive.image.shape == (10, *LARGE.shape)


@pytest.mark.parametrize("spec", [ModelSpec(), ModelSpec(background=20, tails=5.0, edges=0.3)])
def test_the_linear_models_likelihood_has_the_sources_of_its_own_draw(spec):
    """Given fresh sources, each squared residual is a standard normal's, under normal noise."""
    model = build_model(PAIR.x, spec)
    fit = unbleed.sample(model, keep_labels=30, chains=2, draws=400)
    idata = pm.compute_log_likelihood(fit.idata.copy(), model=model, **QUIET)
    (found,) = idata.log_likelihood.data_vars.values()
    noise = fit.idata.posterior.noise_var.sel(draw=found.draw)
    expected = -np.log(2 * np.pi * np.e * noise).mean(("mixture", "channel")) / 2
    gap = found.mean(found.dims[2:]) - expected
    assert found.sizes["draw"] == 30 and abs(gap).max() < (0.3 if spec.tails else 0.1)


def test_fields_that_would_not_fit_are_left_out_and_pymc_says_so(monkeypatch):
    monkeypatch.setattr(thinning, "_MOST_LATENT", 1000)
    fit = quiet_fit(PAIR.x, keep_labels=4, processes=1, **SHORT)
    assert fit.label_draws.shape == (2, 4, 2, 40, 50)
    for draws in (fit, quiet_fit(PAIR.x, **SHORT)):
        with pytest.raises(InputError, match="keep_labels="):
            pm.compute_log_likelihood(draws.idata, model=build_model(PAIR.x), **QUIET)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (converged_fit, "class_mean"),
        (lambda: own_fit()[1], "level"),
        pytest.param(lambda: hierarchical_fit()[1], "tau", marks=pytest.mark.slow),
    ],
)
def test_the_prior_can_be_plotted_beside_the_posterior_of_a_loaded_fit(make, name, tmp_path):
    idata = unbleed.load(make().save(tmp_path / "fit.nc")).idata
    assert set(idata.prior) == set(idata.posterior)
    assert (
        idata.prior[name].std(("chain", "draw")) > idata.posterior[name].std(("chain", "draw")) / 2
    ).all()
    assert az.plot_prior_posterior(idata, backend="matplotlib").viz["figure"].item().axes
    plt.close("all")


def test_the_priors_draws_follow_the_model_and_skip_what_cannot_be_drawn():
    with pm.Model() as model:
        labels = Potts("labels", 1.0, classes=(2,), lattice=(10, 12))
        pm.Deterministic("area", labels.sum())
        level = pm.Normal("level", [0.8, 0.2], 0.2)
        pm.Normal("image", level[labels[0]] + pm.Flat("offset"), 0.1, observed=LARGE[:10, :12])
    idata = unbleed.sample(model, **SHORT).idata
    assert list(idata.prior) == ["level"]
    assert (
        stats.kstest(((idata.prior["level"] - [0.8, 0.2]) / 0.2).values.ravel(), "norm").pvalue
        > 1e-4
    )
    assert az.plot_prior_posterior(idata, backend="matplotlib").viz["figure"].item().axes
    plt.close("all")
