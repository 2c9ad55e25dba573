"""Replicates come from the posterior and share the sampler's arithmetic."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from fits import quiet_fit
from own_models import IMAGE, PAGE, PAIR, one_page

import unbleed
from unbleed import InputError, ModelSpec
from unbleed.models import Potts, build_model, simulate

pytestmark = pytest.mark.filterwarnings(
    "ignore::unbleed.UnbleedWarning", "ignore:The following trace"
)
SHORT = {"draws": 20, "tune": 30, "chains": 2}


def replicates(draws, model):
    options = {"progressbar": False, "random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    found = pm.sample_posterior_predictive(draws, model=model, **options).posterior_predictive
    return found[model.observed_RVs[0].name].values


def with_data_named_x():
    with pm.Model() as model:
        labels = Potts("labels", 1.0, classes=(2,), lattice=IMAGE.shape)
        mean = pm.Normal("level", [0.8, 0.2])[labels[0]] + pm.Data("x", 0 * IMAGE)
        pm.Normal("image", mean, pm.HalfNormal("sigma"), observed=IMAGE)
    return model


@pytest.mark.parametrize(
    "make",
    [
        one_page,
        with_data_named_x,
        lambda: build_model(PAIR.x),
        lambda: build_model(PAIR.x, ModelSpec(background=20)),
        lambda: pm.do(build_model(PAIR.x), {"noise_var": PAIR.parameters["noise_var"]}),
    ],
)
def test_pymcs_replicates_keep_the_labels_and_the_mixing(make, tmp_path):
    model = make()
    fit = unbleed.load(unbleed.sample(model, **SHORT).save(tmp_path / "fit.nc"))
    found = replicates(fit.idata.isel(draw=slice(5, 15), missing_dims="ignore"), model)
    data = fit.mixtures.values.ravel()
    found = found.reshape(-1, data.size)
    # The data are then as far from the replicates' mean as a replicate is.
    assert np.std(data - found.mean(0)) == pytest.approx(found.std(0, ddof=1).mean(), rel=0.1)


def test_draws_without_labels_are_refused_with_our_call(tmp_path):
    x = simulate(shape=(110, 100), channels=1).x
    small = quiet_fit(PAIR.x, **SHORT)
    opened = az.from_netcdf(small.save(tmp_path / "fit.nc"))
    for draws, data in ((quiet_fit(x, **SHORT).idata, x), (small.trace, PAIR.x), (opened, PAIR.x)):
        with pytest.raises(InputError, match=r"unbleed\.analysis\.posterior_check"):
            replicates(draws, build_model(data))


def test_integer_arithmetic_on_labels_does_not_overflow():
    image = np.random.default_rng(0).normal(100 + 60.0 * PAGE.labels[0], 5)
    with pm.Model() as model:
        labels = Potts("labels", 0.7, classes=(2,), lattice=image.shape)
        pm.Normal("image", pm.Deterministic("mean", 100 + 60 * labels[0]), 5, observed=image)
    fit = unbleed.sample(model, **SHORT)
    assert fit.fields["mean"].max() == 160 and fit.idata.posterior_predictive.observed.min() > 50
    assert unbleed.analysis.posterior_check(fit).passed
    assert pm.draw(100 + 60 * build_model(PAIR.x)["labels"], mode="FAST_COMPILE").min() >= 100


@pytest.mark.parametrize("change", [pm.do, pm.observe])
@pytest.mark.parametrize("dtype", ["int8", "int64"])
def test_labels_may_be_given_in_any_integer_type(change, dtype):
    model = change(one_page(), {"labels": PAGE.labels.astype(dtype)})
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
