"""The steps as a PyMC user meets them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.sampling.mcmc import assign_step_methods
from tiny_models import problem_of

from unbleed import InputError, Priors
from unbleed.analysis import diagnose
from unbleed.custom_steps import gibbs_steps
from unbleed.models import build_model, simulate

TRUTH = simulate(shape=(40, 50), channels=1)


def test_pm_sample_works_as_it_is():
    model = build_model(TRUTH.x)
    trace = pm.sample(step=gibbs_steps(model), model=model, random_seed=0)
    posterior = trace.posterior
    assert (posterior.labels.isel(draw=-1) == TRUTH.labels).all()
    deviation = posterior.mixing.mean(("chain", "draw")) - TRUTH.parameters["mixing"]
    assert (abs(deviation) <= 4 * posterior.mixing.std(("chain", "draw"))).all()
    small = posterior.to_dataset().drop_vars(["labels", "sources"])
    assert diagnose(xr.DataTree.from_dict({"posterior": small})).converged


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.slow
def test_processes_change_nothing(method):
    model = build_model(TRUTH.x)
    options = {
        "model": model,
        "draws": 20,
        "tune": 10,
        "chains": 3,
        "random_seed": 1,
        "quiet": True,
    }
    options |= {"compute_convergence_checks": False}
    alone = pm.sample(step=gibbs_steps(model), cores=1, **options)
    apart = pm.sample(step=gibbs_steps(model), cores=2, mp_ctx=method, **options)
    xr.testing.assert_equal(alone.posterior.to_dataset(), apart.posterior.to_dataset())


def test_a_bare_pm_sample_of_a_copy_gets_the_fast_steps_and_suits_arviz():
    model = build_model(TRUTH.x).copy()
    options = {"chains": 2, "random_seed": 0, "quiet": True, "var_names": ["class_mean"]}
    trace = pm.sample(200, tune=60, model=model, **options)
    assert "collapsed_acceptance" in trace.sample_stats
    table = az.summary(trace, round_to="none")
    assert table.ess_bulk.min() > 100
    assert (abs(table["mean"] - TRUTH.parameters["class_mean"].ravel()) < 4 * table.sd).all()


@pytest.mark.slow
def test_a_variance_tied_to_the_noise_gives_the_right_posterior():
    """Given the labels, each mixture's variance is known to sqrt(2 / pixels)."""

    def tied(name, dims):
        return pm.Deterministic(name, 4 * pm.modelcontext(None)["noise_var"], dims=dims)

    model = build_model(simulate(shape=(20, 24), channels=1).x, priors={"class_var": tied})
    options = {"chains": 1, "random_seed": 0, "quiet": True, "var_names": ["noise_var"]}
    trace = pm.sample(600, tune=60, step=gibbs_steps(model), model=model, **options)
    sd = trace.posterior.noise_var.values[..., 0, 0].std()
    assert sd == pytest.approx(0.000035, rel=4 / np.sqrt(2 * 400))


def test_the_steps_read_a_transformed_variable_of_the_users_rightly():
    def narrow(name, dims):
        return pm.LogNormal(name, np.log(1e-4), 0.01, dims=dims)

    model = build_model(TRUTH.x, priors={"noise_var": narrow})
    steps, point = gibbs_steps(model, collapsed=False), model.initial_point()
    assert "noise" not in [step.name for step in steps] and "noise_var" not in point
    for step in 3 * steps:
        point, _ = step.step(point)
    mixing = problem_of(model)["mixing"].value(point)[0]
    residual = TRUTH.x[..., 0] - np.tensordot(mixing, point["sources"][:, 0], 1)
    assert residual.var() == pytest.approx(1e-4, rel=0.15)


def test_steps_that_integrate_the_sources_out_yield_to_a_step_for_them():
    model = build_model(TRUTH.x)
    given = pm.Metropolis([model["sources"]], model=model, compile_kwargs={"mode": "FAST_COMPILE"})
    ((kind, variables),) = assign_step_methods(model, given)[1].items()
    chosen = kind(vars=variables, model=model, compile_kwargs={"mode": "FAST_COMPILE"})
    assert [step.name for step in chosen.methods] == [
        *("mixing", "noise", "class_mean", "class_var", "potts_gibbs")
    ]


def test_other_models_and_unknown_priors_are_refused():
    with pm.Model() as model:
        pm.Normal("a")
    with pytest.raises(InputError, match="build_model"):
        gibbs_steps(model)
    with pytest.raises(InputError, match="no variable mixing; this model has mixing_free"):
        build_model(TRUTH.x, priors={"mixing": pm.Normal})
    with pytest.raises(InputError, match="a Priors goes in the ModelSpec"):
        build_model(TRUTH.x, priors=Priors())
