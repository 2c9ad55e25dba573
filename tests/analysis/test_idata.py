"""Every kind of fit, in ArviZ's own functions."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from fits import TRUTH, converged_fit, quiet_fit
from own_models import hierarchical_fit, own_fit
from scipy import stats

import unbleed
from unbleed import ModelSpec
from unbleed.analysis import diagnose
from unbleed.models import simulate

pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning",
    "ignore:Your data appears",
    "ignore:Estimated shape",
    "ignore::FutureWarning:arviz_",
)


def variant_fit(**fields):
    spec = ModelSpec(**fields)
    return quiet_fit(simulate(spec, shape=(40, 50), channels=1, snr=8).x, spec, draws=150)


FITS = {
    "base": converged_fit,
    "uneven": lambda: variant_fit(classes=(2, 3), noise="full", beta=("infer", 1)),
    "smooth": lambda: variant_fit(source_prior="smooth"),
    "hierarchical": lambda: hierarchical_fit()[1],
    "own": lambda: own_fit()[1],
}


@pytest.mark.parametrize(
    "kind",
    [pytest.param(k, marks=[pytest.mark.slow] * (k != "base")) for k in FITS],
)
def test_arviz_takes_it(kind):
    fit = FITS[kind]()
    idata, ours = fit.idata, fit.summary()
    table = az.summary(idata, round_to="none").dropna(subset="mean")
    np.testing.assert_allclose(sorted(table["mean"]), sorted(ours["mean"]))
    assert diagnose(idata).status == fit.verdict.status
    assert np.isfinite(az.loo(idata).elpd)
    # The model is the true one, so its replicates must be calibrated.
    assert stats.kstest(az.loo_pit(idata)["observed"], "uniform").pvalue > 1e-3
    assert az.psense_summary(idata, round_to=8).prior.max() > 0
    for plot in (az.plot_ppc_dist, az.plot_trace, az.plot_trace_dist):
        plt.close(plot(idata).viz["figure"].item())


@pytest.mark.parametrize("kind", ["base", pytest.param("smooth", marks=pytest.mark.slow), "own"])
def test_its_pixels_are_those_of_the_trace_and_the_data(kind):
    fit = FITS[kind]()
    likelihood, scored = fit.idata.log_likelihood.observed, fit.trace.log_likelihood.observed
    common = {"draw": scored.draw, "pixel": likelihood.pixel}
    np.testing.assert_allclose(likelihood.sel(common), scored.sel(common), rtol=1e-5, atol=1e-5)
    places = dict(fit.idata.constant_data.dataset)
    np.testing.assert_array_equal(fit.idata.observed_data.observed, fit.mixtures.isel(places))


def test_replicates_of_a_wrong_model_are_not_calibrated():
    fit = quiet_fit(TRUTH.x, ModelSpec(noise_sd=0.4), draws=100)
    assert stats.kstest(az.loo_pit(fit.idata)["observed"], "uniform").pvalue < 1e-6


def test_mean_field_and_format_1_give_what_they_have():
    estimate = unbleed.separate(TRUTH.x, engine="mean-field").idata
    assert estimate.posterior.class_mean.dims == ("chain", "draw", "source", "class_id", "channel")
    old = unbleed.load(Path(__file__).parent / "fixtures" / "fit_format_1.nc")
    assert len(az.summary(old.idata)) == 14 and "log_likelihood" in old.idata
    with pytest.warns(unbleed.UnbleedWarning):
        longer = old.extend(60).idata
    assert longer.posterior_predictive.draw.values.tolist() == list(range(10, 70))
