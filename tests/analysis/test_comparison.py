from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from fits import TRUTH, converged_fit, quiet_fit
from own_models import hierarchical
from scipy import ndimage

import unbleed
from unbleed import InputError, ModelSpec, UnbleedWarning
from unbleed.analysis import loo, plots
from unbleed.analysis.blocks import block_scores, held_out_blocks
from unbleed.analysis.comparison import label_scores
from unbleed.models import Potts, build_model, neighbour_graph, simulate
from unbleed.separation.grid import expand

SHORT = {"chains": 2, "draws": 80, "tune": 60}


@pytest.mark.filterwarnings("ignore:over 1% of pixels")
@pytest.mark.parametrize(
    ("true", "rival", "too_simple"),
    [
        ({"channel_mixing": "shared"}, {}, {"channel_mixing": "shared", "classes": 1}),
        ({}, {"channel_mixing": "cross"}, {"channel_mixing": "shared"}),
        ({"channel_mixing": "cross"}, {"channel_mixing": "cross", "noise": "full"}, {}),
        pytest.param({"source_prior": "smooth"}, {"classes": 3}, {}, marks=pytest.mark.slow),
        pytest.param(
            {"classes": 3}, {"classes": 3, "class_variance": "free"}, {}, marks=pytest.mark.slow
        ),
    ],
)
def test_the_true_variant_leads_and_a_simpler_one_trails(true, rival, too_simple):
    x = simulate(ModelSpec(**true), shape=(120, 150)).x
    specs = {"simple": too_simple, "rival": rival, "true": true}
    table, _ = unbleed.compare_specs(x, {k: ModelSpec(**v) for k, v in specs.items()}, **SHORT)
    assert table.elpd.is_monotonic_decreasing
    # A rival that contains the truth ties with it, so their gap is noise of about one dse.
    assert -table.elpd_diff["true"] <= 3 * table.dse["true"]
    assert -table.elpd_diff["simple"] > 4 * table.dse["simple"]
    # Only smooth sources, which lean on their neighbours' values, reach the 1% that is warned of.
    assert (table.high_pareto_k["true"] > 40) == ("source_prior" in true)


def test_other_data_and_mean_field_are_refused():
    other = TRUTH.x.copy()
    other[0, 0, 0, 0] += 0.01
    with pytest.raises(InputError, match="'a' and 'b' are fits of different data"):
        unbleed.compare({"a": converged_fit(), "b": quiet_fit(other)})
    with pytest.raises(InputError, match="needs posterior draws"):
        unbleed.compare({"a": converged_fit(), "b": quiet_fit(TRUTH.x, engine="mean-field")})
    with pytest.raises(InputError, match="at least two"):
        unbleed.compare({"a": converged_fit()})


def test_a_grid_leaves_out_what_is_not_supported():
    grid = {
        "channel_mixing": ["shared", "cross"],
        "source_prior": ["independent", "smooth"],
        "beta": 1,
    }
    with pytest.warns(UnbleedWarning, match="left out channel_mixing=cross, source_prior=smooth"):
        specs = expand(grid, ModelSpec(classes=3))
    assert len(specs) == 3 and {(s.beta, s.classes) for s in specs.values()} == {(1, 3)}


@cache
def brief_fit(**changes):
    return quiet_fit(TRUTH.x, ModelSpec(**changes), draws=30, tune=20)


@pytest.mark.filterwarnings("ignore:over 1% of pixels")
@pytest.mark.slow
def test_a_fit_that_has_not_converged_is_set_apart():
    blind = unbleed.separate(TRUTH.x, ModelSpec(beta=0), draws=400)
    with pytest.warns(UnbleedWarning, match="By its score alone, 'brief' would come first"):
        table = unbleed.compare({"brief": brief_fit(), "blind": blind}, truth=TRUTH.labels)
    assert table.index.tolist() == ["blind", "brief"] and table["rank"].tolist() == [0, 1]
    assert table.elpd_diff["brief"] > 4 * table.dse["brief"]
    assert table.f_measure["brief"] > table.f_measure["blind"]
    with pytest.warns(UnbleedWarning, match="No fit has converged"):
        unbleed.compare({"a": brief_fit(), "b": brief_fit()})


@pytest.mark.slow
def test_the_scores_are_arvizs():
    fits = {"long": converged_fit(), "brief": brief_fit()}
    with pytest.warns(UnbleedWarning):
        table = unbleed.compare(fits)
    theirs = az.compare({name: loo(fit) for name, fit in fits.items()}, round_to="none")
    np.testing.assert_allclose(table[["elpd", "se"]], theirs.loc[table.index, ["elpd", "se"]], 1e-3)
    assert table.dse.max() == pytest.approx(theirs.dse.max(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_texture_wins_on_single_pixels_but_not_on_blocks():
    rng, x = np.random.default_rng(0), simulate(shape=(100, 100), channels=1, spread=0.01, snr=35).x
    grain = ndimage.gaussian_filter(rng.standard_normal(x.shape), (0, 1, 1, 0))
    specs = {"plain": ModelSpec(), "smooth": ModelSpec(source_prior="smooth")}
    fits = {name: quiet_fit(x + 0.1 * grain, spec) for name, spec in specs.items()}
    loo_lead, lead = (
        unbleed.compare(fits, by=by).elpd.pipe(lambda elpd: elpd["smooth"] - elpd["plain"]) / pixels
        for by, pixels in (("loo", 4000), ("blocks", 25 * 16))
    )
    assert loo_lead > 0.5 and lead < 0.1 * loo_lead


def test_the_score_on_blocks_is_the_true_predictive_density():
    """Without coupling, a held-out pixel is predicted as if it alone were left out."""
    spec = ModelSpec(beta=0, density=True)
    fit = quiet_fit(simulate(spec, shape=(55, 70), labels="potts").x, spec)
    scored = held_out_blocks(np.ones((55, 70), bool))[1]
    alone = loo(fit).elpd_i.sel(pixel=scored.ravel()).values.reshape(scored.shape)
    np.testing.assert_allclose(block_scores({"fit": fit})["fit"], alone.sum(1), atol=1)


def test_masks_are_matched_to_sources_and_bad_ones_refused():
    fit, masks = converged_fit(), TRUTH.labels > 0
    scores = label_scores(fit, masks)
    assert scores == label_scores(fit, masks[::-1]) and scores["f_measure"] > 99
    assert scores["brier"] == pytest.approx(
        float(((fit.label_probability[:, 1] - masks) ** 2).mean()), 1e-3
    )
    assert label_scores(fit, np.roll(masks[1], 9, 1))["sure_errors"] > 90
    for bad, cause in ((255 * masks, "true or 1 on ink"), (masks[:, 1:], "each mask must be")):
        with pytest.raises(InputError, match=cause):
            label_scores(fit, bad)
    given, found = plots.plot_reliability(fit, masks).axes[0].lines[0].get_data()
    assert given[0] < 0.01 and found[0] < 0.01 and given[-1] > 0.99 and found[-1] > 0.99


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_one_model_gets_one_score_on_blocks_however_it_is_written():
    truth = simulate(ModelSpec(sources=1, beta=0.8), shape=(70, 90), channels=1, labels="potts")
    spec, image = ModelSpec(sources=1, beta=0.8), truth.x[0, ..., 0]

    def own(data, **sites):
        with pm.Model() as model:
            z = Potts("z", 0.8, classes=(2,), **sites)
            level = pm.Normal("level", [0.8, 0.2], 0.2, initval=[0.8, 0.2])
            pm.Normal("image", level[z[0]], pm.HalfNormal("sd", 0.5), observed=data)
        return unbleed.sample(model)

    fits = {
        "built in": quiet_fit(truth.x, spec),
        "changed": unbleed.sample(build_model(truth.x, spec, priors={"noise_var": hierarchical})),
        "graph": own(image.ravel(), graph=neighbour_graph(np.ones(image.shape, bool))),
        "own": own(image, lattice=image.shape),
    }
    table = unbleed.compare(fits, by="blocks")
    assert (table.elpd_diff >= -4 * table.dse).all()
    # Had a chain seen the blocks, its pixels would be predicted as well as by their neighbours.
    scored = held_out_blocks(np.ones(image.shape, bool))[1]
    alone = loo(fits["own"]).elpd_i
    assert table.elpd.max() / scored.size < alone.mean() - 0.05
