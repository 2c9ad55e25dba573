import numpy as np
import pytest
import xarray as xr
from fits import TRUTH, converged_fit, quiet_fit

from unbleed import ModelSpec, Priors
from unbleed.analysis import diagnose, disagreement, prior_sensitivity
from unbleed.models import simulate


@pytest.fixture
def trace():
    return converged_fit().trace.copy(deep=True)


def test_a_good_fit_passes_with_its_fixed_entries_marked(trace):
    verdict = diagnose(trace)
    assert verdict.converged and verdict.table.state["mixing[0, 0, 0]"] == "fixed"
    figures = verdict.table.loc[["potts_energy[0]", "class_share[0, 1]", "noise_var[0, 0]"]]
    assert figures.notna().all(axis=None)
    assert verdict.table.index.str.startswith("probe_source").sum() > 10


def test_the_figures_are_arvizs(trace):
    import arviz as az

    found, draws = (
        diagnose(trace).table.loc["noise_var[1, 2]"],
        trace.posterior.noise_var[..., 1, 2],
    )
    expected = az.summary(draws.to_dataset(), kind="diagnostics", round_to="none").iloc[0]
    for figure in ("r_hat", "ess_bulk", "mcse_mean"):
        assert found[figure] == pytest.approx(expected[figure])


@pytest.mark.parametrize("chains", [0, slice(None)])
def test_a_stuck_chain_is_not_taken_for_a_fixed_entry(trace, chains):
    mixing = trace.posterior.mixing.values
    mixing[chains, :, 0, 0, 1] = mixing[..., 0, 0, 1].mean()
    verdict = diagnose(trace)
    assert verdict.status == "not converged" and "stuck: mixing[0, 0, 1]" in verdict.message


def test_a_label_swap_is_named(trace):
    means = trace.posterior.class_mean.values
    means[2, :, 1] = means[2, :, 1, ::-1]
    verdict = diagnose(trace)
    assert verdict.status == "not converged" and "swapped" in verdict.message


def test_a_normaliser_that_is_too_rough_is_not_called_converged():
    fit = quiet_fit(TRUTH.x, ModelSpec(beta="infer"))
    tree = fit.tree.copy(deep=True)
    error = tree["last_draws"].normaliser_error.values
    assert (error > 0).all() and "normaliser" not in str(fit.verdict)
    error *= 1 / error.mean()
    assert "normaliser is hard to estimate" in str(type(fit)(tree).verdict)


def test_chains_that_differ_only_in_their_fields_fail(trace):
    trace.field_draws.potts_energy.values[0] += 200
    assert "potts_energy" in diagnose(trace).message and not diagnose(trace).converged


def test_one_chain_or_a_few_draws_are_not_assessed(trace):
    assert diagnose(trace.isel(chain=[0])).status == "not assessed"
    assert quiet_fit(TRUTH.x, draws=3).verdict.status == "not assessed"
    assert "more" in quiet_fit(TRUTH.x, draws=3).verdict.advice


def test_a_short_run_is_told_to_draw_more(trace):
    assert diagnose(trace.isel(draw=slice(90))).advice.startswith("Add about")


@pytest.mark.slow
def test_the_papers_plain_gibbs_does_not_converge():
    assert not quiet_fit(TRUTH.x, collapsed=False, chains=4, draws=500).verdict.converged


def test_the_ridge_is_named_only_where_there_is_one():
    assert "ridge" in converged_fit().verdict.notes[0]
    assert not quiet_fit(TRUTH.x, ModelSpec(noise_sd=0.14)).verdict.notes
    bands = simulate(shape=(60, 80), mixtures=6, channels=1, snr=10)
    assert not quiet_fit(bands.x).verdict.notes


@pytest.mark.filterwarnings("error::FutureWarning")
def test_the_priors_move_the_variances_and_not_the_means():
    firm = ModelSpec(priors=Priors(class_var_shape=8))
    table = prior_sensitivity(quiet_fit(TRUTH.x, firm, draws=500))
    assert table.loc["noise_var", "class_var"] > 0.05 > table.loc["class_mean", "class_mean"]
    assert (table["mixing"] == 0).all()


def test_the_disagreement_map_shows_where_a_chain_differs():
    fit = converged_fit()
    assert disagreement(fit).max() < 0.25
    tree = fit.tree.copy(deep=True)
    counts = tree["state"].label_count.values
    counts[0, 0, 1, :, :5] = counts[0, 0, 1, ::-1, :5]
    found = disagreement(type(fit)(tree))
    assert found[1, :5].mean() > 0.95 and np.array_equal(found[0], disagreement(fit)[0])
    assert isinstance(found, xr.DataArray) and found.dims == ("source", "y", "x")


def test_chains_that_are_far_apart_are_named_before_any_that_are_only_short(trace):
    probes = trace["field_draws"].probe_source.values
    noise = trace.posterior.noise_var.values[..., 0, 0]
    probes[0, :, 0, 0] += 100
    noise[0] += 1.3 * noise.std()
    verdict = diagnose(trace)
    assert "worst is probe_source" in verdict.message and "far apart" in str(verdict)


def test_chains_that_disagree_are_not_said_to_be_believable():
    verdict = quiet_fit(TRUTH.x, draws=8, tune=8).verdict
    assert not (verdict.converged or verdict.misfits) and "believed" not in str(verdict)
