import numpy as np
import pytest
from fits import TRUTH, converged_fit, quiet_fit
from scipy import ndimage

from unbleed import ModelSpec, Priors
from unbleed.analysis import posterior_check, prior_check, residual_correlation, residuals
from unbleed.models import simulate


@pytest.mark.parametrize(
    "spec",
    [
        ModelSpec.paper(),
        ModelSpec(channel_mixing="cross", classes=(2, 3), mixing_prior="gaussian"),
        pytest.param(ModelSpec(source_prior="smooth"), marks=pytest.mark.slow),
        ModelSpec(channel_labels="independent", beta="infer"),
    ],
    ids=repr,
)
def test_a_model_passes_on_its_own_simulations(spec):
    fit = quiet_fit(simulate(spec, shape=(90, 100)).x, spec)
    assert posterior_check(fit).passed
    assert prior_check(fit).passed


def test_blur_is_flagged_and_shows_in_the_residuals():
    fit = quiet_fit(ndimage.gaussian_filter(TRUTH.x, (0, 0.5, 0.5, 0)), engine="mean-field")
    assert "neighbour correlation" in str(posterior_check(fit))
    assert (residual_correlation(fit)["neighbour correlation"] > 0.15).all()


def test_residuals_of_the_right_model_are_white():
    error = 1 / np.sqrt(TRUTH.labels[0].size)
    assert float(residuals(converged_fit()).std()) == pytest.approx(1, abs=4 * error)
    table = residual_correlation(converged_fit()).drop(columns="mixture correlation")
    assert (table.abs() < 4 * error).all(axis=None)


def test_a_prior_far_from_the_data_is_flagged():
    priors = Priors(class_mean_centre=5, class_mean_sd=0.1)
    fit = quiet_fit(TRUTH.x, ModelSpec(mixing_prior="positive", priors=priors), engine="mean-field")
    assert prior_check(fit).table.flagged["mean"]


def test_the_potts_prior_expects_text_only_near_its_critical_coupling():
    x = simulate(shape=(90, 100)).x
    fits = (quiet_fit(x, ModelSpec(beta=beta), engine="mean-field") for beta in (0.85, 3.5))
    flagged = [prior_check(fit, labels="prior").table.flagged for fit in fits]
    assert [each["neighbour correlation"] for each in flagged] == [False, True]


def test_light_tails_are_flagged_under_a_model_with_heavy_ones():
    check = posterior_check(quiet_fit(TRUTH.x, ModelSpec(tails=2.5), engine="mean-field"))
    flagged = check.table.loc[["variance", "kurtosis", "tail ratio"]]
    assert flagged.flagged.all() and (flagged["rank"] == 0).all() and "tails=2.5" in check.advice


def test_under_heavy_tails_the_right_model_passes_and_blur_does_not():
    spec = ModelSpec(tails=2.5)
    x = simulate(spec, shape=(60, 80)).x
    assert posterior_check(quiet_fit(x, spec)).passed
    blurred = quiet_fit(ndimage.gaussian_filter(x, (0, 0.4, 0.4, 0)), spec, engine="mean-field")
    assert posterior_check(blurred).table.flagged["sign correlation"]
