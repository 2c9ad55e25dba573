"""`sample` and all that follows it, on a volume and on a graph."""

from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from enumeration import SITES, equal_weight, labellings
from scipy import special, stats

import unbleed
from unbleed import InputError, analysis
from unbleed.analysis import plots
from unbleed.models import Potts, draw_potts, neighbour_graph

pytestmark = pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
MASK = np.hypot(*np.mgrid[-20:20, -20:20]) < 19
CASES = {
    "volume": ((10, 16, 20), 0.35, ("z", "y", "x")),
    "graph": (neighbour_graph(MASK), 0.7, ("node",)),
}


def model_of(name, data, beta):
    sites = {"lattice" if name == "volume" else "graph": CASES[name][0]}
    with pm.Model() as model:
        beta = pm.Uniform("beta", 0, 2) if beta is None else beta
        z = Potts("z", beta, classes=(2,), **sites)
        mean = pm.Deterministic("mean", pm.Normal("level", [0, 1], 0.3)[z[0]])
        pm.Normal("data", mean, pm.HalfNormal("sd"), observed=data)
    return model


@cache
def fitted(name):
    rng, (sites, beta, _) = np.random.default_rng(0), CASES[name]
    truth = draw_potts(rng, sites, beta)
    model = model_of(name, rng.normal(truth, 0.35), None)
    return truth, model, unbleed.sample(model, keep_labels=50)


@pytest.mark.parametrize("name", CASES)
def test_the_truth_is_recovered_under_the_sites_own_dims(name):
    (truth, _, fit), (_, beta, dims) = fitted(name), CASES[name]
    assert fit.verdict.converged and not fit.warnings
    summary = fit.summary().loc[["beta", "level[0]", "level[1]", "sd"]]
    assert (abs(summary["mean"] - [beta, 0, 1, 0.35]) < 4 * summary.sd).all()
    assert fit.labels.dims == ("source", *dims) and fit.fields["mean"].dims == dims
    assert fit.label_draws.dims == ("chain", "draw", "source", *dims)
    area = fit.label_draws.sum(("source", *dims))
    assert abs(area.mean() - truth.sum()) < 4 * area.std()
    place = {dim: fit.idata.constant_data[dim] for dim in ("mixture", "channel", *dims)}
    np.testing.assert_array_equal(fit.mixtures.isel(place), fit.idata.observed_data.observed)


@pytest.mark.parametrize("name", CASES)
def test_it_is_checked_drawn_saved_and_extended(name, tmp_path):
    _, model, fit = fitted(name)
    check = analysis.posterior_check(fit)
    assert check.passed and "neighbour correlation" in check.table.index
    assert (
        analysis.prior_check(fit, labels="prior", replicates=20).replicate.ndim == fit.mixtures.ndim
    )
    assert float(analysis.residuals(fit).std()) == pytest.approx(1, abs=0.1)
    assert analysis.residual_correlation(fit).abs().max(axis=None) < 0.1
    figures = fit.plot(), plots.plot_residuals(fit), plots.plot_disagreement(fit)
    assert all(each.axes[0].images for each in (*figures, plots.plot_check(fit, check)))
    plt.close("all")
    assert ("voxels" if name == "volume" else "nodes") in fit._repr_html_()
    opened = unbleed.load(fit.save(tmp_path / "fit.nc"), model=model)
    assert opened.label_draws.equals(fit.label_draws) and opened.labels.equals(fit.labels)
    assert opened.extend(10).label_draws.shape == fit.label_draws.shape


@pytest.mark.parametrize("name", CASES)
def test_loo_prefers_the_coupled_model_and_blocks_score_both(name):
    truth, _, fit = fitted(name)
    alone = unbleed.sample(model_of(name, fit.mixtures.values[0, ..., 0], 0.0))
    table = unbleed.compare({"alone": alone, "coupled": fit}, truth=truth > 0)
    assert table.index[0] == "coupled" and table.elpd_diff["alone"] < -4 * table.dse["alone"]
    assert table.f_measure["coupled"] > table.f_measure["alone"]
    blocks = unbleed.compare({"alone": alone, "coupled": fit}, by="blocks")
    assert blocks.elpd["coupled"] > blocks.elpd["alone"] - 2 * blocks.dse.max()


@pytest.mark.parametrize("name", ["volume", "halved graph", "weighted graph"])
def test_a_learnt_beta_matches_enumeration(name):
    sites, shape, weights = SITES[name]
    data, every = np.array([0, 0, 0.1, 0, 0.2, 0, 1, 0])[: np.prod(shape)], labellings((2,), shape)
    with pm.Model() as model:
        z = Potts("z", pm.Uniform("beta", 0, 2), classes=(2,), **sites)
        pm.Normal("data", z[0], 0.4, observed=data.reshape(shape))
    beta = np.arange(0.01, 2, 0.02)
    prior = special.softmax(beta[:, None] * equal_weight(every, weights)[:, 0], 1)
    mass = prior @ stats.norm.pdf(data, every.reshape(len(every), -1), 0.4).prod(1)
    draws = unbleed.sample(model, chains=2, draws=600).idata.posterior.beta.values
    for power in (1, 2):
        exact = np.average(beta**power, weights=mass)
        assert abs((draws**power).mean() - exact) < 4 * az.mcse(draws**power)


def test_a_table_of_classes_is_traced_though_there_are_as_many_nodes():
    with pm.Model() as model:
        z = Potts("z", 0.5, classes=(3,), graph=neighbour_graph(np.ones(3, bool)))
        pm.Normal("data", pm.Normal("level", [0, 1, 2], 0.1)[z[0]], 0.5, observed=[0, 1, 1.8])
    assert unbleed.sample(model, chains=2, draws=20, tune=20).idata.posterior["level"].shape[2] == 3


def test_too_many_scores_or_kept_labels_are_refused_before_sampling():
    with pm.Model() as model:
        Potts("z", 0.5, classes=(127,), lattice=(200, 100, 100))
    with pytest.raises(InputError, match="254,000,000, and the limit"):
        unbleed.sample(model)
    with pytest.raises(InputError, match="keep at most 335544"):
        unbleed.sample(fitted("volume")[1], draws=10**6, keep_labels=10**6)


@pytest.mark.parametrize("learnt", [False, True])
@pytest.mark.parametrize("shape", [(6, 12, 12), (30, 30)])
def test_strong_coupling_and_weak_data_freeze_into_no_domains(shape, learnt):
    """All but the two blank labellings are negligible, and the data favour one by 0.8."""
    data = np.random.default_rng(0).normal(size=shape)
    data += 0.5 + 0.8 / data.size - data.mean()
    with pm.Model() as model:
        z = Potts("z", 3.0, classes=(2,), lattice=shape)
        pm.Normal("data", z[0], pm.Gamma("sd", 1e5, 1e5) if learnt else 1, observed=data)
    fit = unbleed.sample(model, draws=400)
    share = fit.idata.field_draws.class_share[:, :, 0, 1].values
    assert fit.label_probability[0, 1].std() < 0.01
    assert abs(share.mean() - special.expit(0.8)) < 4 * az.mcse(share) < 0.2
