"""The steps as a PyMC user meets them."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from unbleed import InputError
from unbleed.analysis import diagnose
from unbleed.custom_steps import gibbs_steps
from unbleed.models import build_model, simulate

TRUTH = simulate(shape=(40, 50), channels=1)


def test_pm_sample_works_as_it_is():
    model = build_model(TRUTH.x)
    trace = pm.sample(step=gibbs_steps(model), model=model, random_seed=0)
    posterior = trace.posterior
    assert (posterior.labels.isel(draw=-1) == TRUTH.labels).all()
    miss = posterior.mixing.mean(("chain", "draw")) - TRUTH.parameters["mixing"]
    assert (abs(miss) <= 4 * posterior.mixing.std(("chain", "draw"))).all()
    small = posterior.to_dataset().drop_vars(["labels", "sources"])
    assert diagnose(xr.DataTree.from_dict({"posterior": small})).converged


@pytest.mark.parametrize("method", ["fork", "spawn"])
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


def test_a_prior_of_ones_own_is_left_to_other_steps():
    def narrow(name, dims):
        return pm.LogNormal(name, np.log(1e-4), 0.01, dims=dims)

    model = build_model(TRUTH.x, priors={"noise_var": narrow})
    steps = gibbs_steps(model)
    assert "noise" not in [step.name for step in steps]
    # The point holds the variable transformed; the steps must read its true value.
    point = model.initial_point()
    assert "noise_var" not in point
    for step in 3 * steps:
        point, _ = step.step(point)
    residual = TRUTH.x[..., 0] - np.tensordot(
        model.problem["mixing"].value(point)[0], point["sources"][:, 0], 1
    )
    assert residual.var() == pytest.approx(1e-4, rel=0.15)


def test_added_terms_are_never_ignored():
    with build_model(TRUTH.x) as model:
        pm.Potential("faint", -(model["mixing"] ** 2).sum())
        assert "mixing_free" not in [v.name for step in gibbs_steps() for v in step.vars]
        pm.Potential("sparse", -model["labels"].sum())
        with pytest.raises(InputError, match="depends on labels"):
            gibbs_steps()


def test_other_models_and_unknown_priors_are_refused():
    with pm.Model() as model:
        pm.Normal("a")
    with pytest.raises(InputError, match="build_model"):
        gibbs_steps(model)
    with pytest.raises(InputError, match="no variable mixing; this model has mixing_free"):
        build_model(TRUTH.x, priors={"mixing": pm.Normal})
