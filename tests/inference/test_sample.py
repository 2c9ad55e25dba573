"""`unbleed.sample` on models of the user's own, and on changed ones."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from fits import quiet_fit
from own_models import IMAGE, PAGE, PAIR, agree, hierarchical_fit, one_page, own_fit

import unbleed
from unbleed import InputError, ModelSpec, UnbleedWarning, analysis
from unbleed.inference import chains
from unbleed.models import Potts, build_model

pytestmark = pytest.mark.filterwarnings("ignore:over 1% of pixels")
SHORT = {"draws": 30, "tune": 20, "chains": 2}


def short_fit(model, **options):
    with pytest.warns(UnbleedWarning):
        return unbleed.sample(model, **SHORT | options)


@pytest.mark.slow
def test_a_model_of_ones_own_agrees_with_the_same_one_built_in():
    _, fit = own_fit()
    built = unbleed.separate(PAGE.x, ModelSpec(sources=1))
    assert fit.verdict.converged and not fit.warnings and fit.spec is None
    for label, name in enumerate(("paper", "ink")):
        level = fit.trace.posterior["level"].sel(class_id=name)
        assert agree(level, built.trace.posterior.class_mean[:, :, 0, label, 0])
    assert agree(*(each.trace.field_draws.potts_energy[..., 0] for each in (fit, built)))
    assert abs(fit.label_probability - built.label_probability).max() < 4 * 0.5 * np.sqrt(2 / 800)
    table = unbleed.compare({"own": fit, "built": built})
    assert abs(table.elpd_diff).max() < 2 and table.converged.all()


@pytest.mark.slow
def test_images_are_summarised_and_not_kept():
    _, fit = own_fit()
    assert set(fit.trace.posterior) == {"level", "sigma"}
    assert "probe_mean" in fit.trace.field_draws
    levels = fit.trace.posterior["level"].mean(("chain", "draw")).values
    painted = np.tensordot(levels, fit.label_probability[0], 1)
    np.testing.assert_allclose(fit.fields["mean"], painted, atol=1e-3)
    np.testing.assert_allclose(fit.mixtures[0, ..., 0], IMAGE, rtol=1e-6)
    assert len(fit.plot().axes) > 4 and "level[ink]" in fit._repr_html_()
    with pytest.raises(AttributeError, match="no sources; its `fields` are mixtures, mean"):
        _ = fit.sources


def test_the_check_passes_on_a_right_model_with_heavy_tails():
    image = 0.8 - 0.5 * PAGE.labels[0] + 0.04 * np.random.default_rng(0).standard_t(5, IMAGE.shape)
    with pm.Model() as model:
        labels = Potts("labels", 1.0, classes=(2,), lattice=image.shape)
        pm.StudentT("image", nu=5, mu=0.8 - 0.5 * labels[0], sigma=0.04, observed=image)
    table = analysis.posterior_check(short_fit(model, chains=1)).table
    assert not table.flagged.any() and 0 < table["rank"]["variance"] < 1


@pytest.mark.slow
def test_the_checks_pass_on_the_right_model_and_flag_outliers():
    _, fit = own_fit()
    assert analysis.posterior_check(fit).passed and analysis.prior_check(fit).passed
    assert float(analysis.residuals(fit).std()) == pytest.approx(1, abs=0.1)
    assert list(analysis.prior_sensitivity(fit)) == ["level", "sigma"]
    speckled = IMAGE + (np.random.default_rng(0).random(IMAGE.shape) < 0.01)
    assert "kurtosis" in str(analysis.posterior_check(short_fit(one_page(speckled))))


@pytest.mark.parametrize("made", [own_fit, hierarchical_fit])
@pytest.mark.slow
def test_a_saved_fit_opens_alone_and_goes_on_with_its_model(made, tmp_path):
    model, fit = made()
    alone = unbleed.load(path := fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_identical(alone.tree, fit.tree)
    assert repr(alone) == repr(fit) and analysis.loo(alone).elpd == analysis.loo(fit).elpd
    with pytest.raises(InputError, match=r"needs this fit's model.*model="):
        alone.extend(5)
    longer = unbleed.load(path, model=model.copy() if made is own_fit else model).extend(5)
    earlier = longer.trace.posterior.isel(draw=slice(-5))
    xr.testing.assert_equal(earlier.to_dataset(), fit.trace.posterior.to_dataset())
    assert longer.verdict.table.r_hat.max() < 1.02
    for other in (one_page(IMAGE + 0.01), build_model(PAIR.x)):
        with pytest.raises(InputError, match="not the model that was fitted"):
            unbleed.load(path, model=other)


def test_a_fit_is_not_extended_under_a_model_that_has_changed_since():
    fit = short_fit(model := one_page())
    pm.Potential("later", -model["sigma"], model=model)
    with pytest.raises(InputError, match="not the model that was fitted"):
        fit.extend(5)


@pytest.mark.slow
def test_one_seed_gives_one_fit_on_any_workers(monkeypatch):
    model = one_page()
    alone, forked = (short_fit(model, tune=5, draws=8, processes=count) for count in (1, 2))
    monkeypatch.setattr(chains, "_START_METHOD", "spawn")
    # PyTensor's code rounds a little differently when it comes from its cache.
    for other in (forked, short_fit(model, tune=5, draws=8, processes=2)):
        for group in ("posterior", "pixel_draws", "fields"):
            xr.testing.assert_allclose(
                alone.tree[group].dataset, other.tree[group].dataset, atol=1e-4
            )


def test_an_unchanged_model_or_its_copy_gives_what_separate_gives():
    fit, separated = short_fit(build_model(PAIR.x).copy()), quiet_fit(PAIR.x, **SHORT)
    xr.testing.assert_equal(fit.tree, separated.tree)
    assert not fit.tree.attrs["needs_model"]


@pytest.mark.slow
def test_a_hierarchical_prior_converges_in_the_default_draws():
    _, fit = hierarchical_fit()
    assert fit.verdict.converged and {"mu", "tau", "noise_var"} <= set(fit.trace.posterior)
    assert analysis.posterior_check(fit).passed and analysis.prior_check(fit).passed
    assert "tau" in analysis.prior_sensitivity(fit) and fit.sources.shape == PAIR.sources.shape


@pytest.mark.slow
@pytest.mark.parametrize("change", [pm.do, pm.observe])
def test_a_stated_noise_is_the_known_noise_variant(change):
    variance = PAIR.parameters["noise_var"]
    fit = unbleed.sample(change(build_model(PAIR.x), {"noise_var": variance}))
    known = unbleed.separate(PAIR.x, ModelSpec(noise_sd=np.sqrt(variance)))
    assert fit.verdict.converged and fit.summary().fixed["noise_var[0, 0]"]
    assert agree(*(each.trace.posterior.class_var[..., 1, 0] for each in (fit, known)))


def test_fixed_labels_are_reported_as_they_were_given():
    dark_first = 1 - PAIR.labels
    fit = unbleed.sample(pm.do(build_model(PAIR.x), {"labels": dark_first}))
    assert fit.verdict.converged and (fit.labels == dark_first).all()
    assert (fit.trace.posterior.class_mean.diff("class_id") > 0).all()


def test_pins_hold_and_say_which_class_is_which():
    y, x = np.nonzero(PAIR.labels[0])
    with build_model(PAIR.x) as model:
        ink = model["labels"][0, y[::20], x[::20]]
        pm.Potential("pins", pm.math.where(pm.math.eq(ink, 0), 0, -np.inf))
    fit = short_fit(model)
    assert (fit.label_probability.values[0, 0, y[::20], x[::20]] == 1).all()
    assert (fit.labels != [1 - PAIR.labels[0], PAIR.labels[1]]).mean() < 0.01


@pytest.mark.slow
def test_a_prior_that_puts_the_dark_class_first_is_followed():
    def dark_first(name, dims):
        return pm.Normal(
            name, pm.Normal("typical", [0.2, 0.9], 0.05, dims=dims[1])[:, None], 0.1, dims=dims
        )

    fit = short_fit(build_model(PAIR.x, priors={"class_mean": dark_first}))
    assert (fit.labels != 1 - PAIR.labels).mean() < 0.01
    assert fit.idata.posterior.typical.dims == ("chain", "draw", "class_id")


@pytest.mark.slow
def test_a_term_on_the_sources_is_obeyed():
    with build_model(PAIR.x) as model:
        pm.Potential("capped", pm.math.where(model["sources"] < 0.95, 0, -np.inf))
    fit = short_fit(model)
    assert fit.sources.dims == ("source", "y", "x", "channel")
    assert fit.sources.max() < 0.95 < quiet_fit(PAIR.x).sources.max()
    assert (fit.labels != PAIR.labels).mean() < 0.01 and np.isfinite(analysis.loo(fit).elpd)


def test_labels_that_are_drawn_given_a_latent_image_come_with_a_caution():
    with pm.Model() as model:
        labels = Potts("labels", 1.0, classes=(2,), lattice=(4, 5))
        pm.Normal("image", pm.Normal("ink", labels[0], 0.01), 0.1, observed=IMAGE[:4, :5])
    assert "drawn given 'ink'" in short_fit(model).warnings[0]


def test_a_model_of_labels_and_a_potential_alone():
    with pm.Model():
        labels = Potts("labels", 0.0, classes=(2,), lattice=(10, 10))
        pm.Potential("odds", labels * np.log(3))
        fit = unbleed.sample()
    assert fit.verdict.converged and fit.summary().empty and "sources" in fit._repr_html_()
    error = np.sqrt(0.75 * 0.25 / 1600 / 100)
    assert float(fit.label_probability[0, 1].mean()) == pytest.approx(0.75, abs=4 * error)
    with pytest.raises(InputError, match="needs an observed variable"):
        analysis.loo(fit)


def test_a_last_step_that_leaves_the_sources_stale_is_refused():
    model = build_model(PAIR.x)
    with pytest.raises(InputError, match="integrates sources out"):
        unbleed.sample(model, step=unbleed.custom_steps.gibbs_steps(model)[0])


def test_a_field_with_the_name_of_a_dim_is_kept():
    with pm.Model() as model:
        labels = Potts("z", 1.0, classes=(2,), lattice=(4, 5), initval=np.ones((1, 4, 5), int))
        pm.Deterministic("x", 2.0 * labels[0])
    fit = short_fit(model, chains=1)
    np.testing.assert_allclose(fit.fields.x_mean, 2 * fit.label_probability[0, 1], atol=1e-5)


def test_what_cannot_be_fitted_names_its_cause():
    with pm.Model() as plain:
        pm.Normal("a")
    with one_page() as two_sizes:
        Potts("other", 1.0, classes=(2,), lattice=(3, 3))
    with pm.Model() as short_table:
        labels = Potts("labels", 1.0, classes=(3,), lattice=(3, 3))
        pm.Potential("t", pm.math.constant([0.0, 1.0])[labels])
    original = build_model(PAIR.x)
    with original.copy() as stray:
        pm.Potential("t", -original["labels"].sum())
    with one_page() as tied_start:
        pm.Normal("pair", shape=2, transform=pm.distributions.transforms.ordered)
    causes = [
        (short_table, "'t' lacks an entry for some class"),
        (stray, "'t' uses 'labels', which is not this model's"),
        (tied_start, "'pair' is not finite at the start"),
        (plain, "no free Potts"),
        (two_sizes, "different sizes"),
        (IMAGE, "use separate"),
    ]
    for model, cause in [*causes, (None, "needs a model")]:
        with pytest.raises(InputError, match=cause):
            unbleed.sample(model)


def test_each_nuts_step_keeps_its_own_divergences():
    with one_page() as model:
        width = pm.Normal("width", 0, 3)
        funnel = pm.NUTS([width, pm.Normal("x", 0, pm.math.exp(width / 2))], target_accept=0.3)
    fit = short_fit(model, step=funnel, chains=1, draws=150, tune=60)
    stats = fit.idata.sample_stats
    assert stats.diverging_0.sum() > stats.diverging_1.sum()
    assert (stats.diverging == (stats.diverging_0 + stats.diverging_1 > 0)).all()
    assert f"diverged in {int(stats.diverging.sum())} of" in repr(fit.verdict)


def test_the_papers_model_gives_the_draws_of_the_built_one_and_can_be_changed():
    plain, built = (short_fit(make(PAIR.x)) for make in (unbleed.models.paper_model, build_model))
    assert plain.trace.posterior.equals(built.trace.posterior)
    assert "class_mean[0, 1, 0]" in az.summary(plain.trace, var_names="class_mean").index
    known = {"noise_var": built.trace.posterior.noise_var.values[0, -1]}
    steps = unbleed.custom_steps.gibbs_steps(pm.do(unbleed.models.paper_model(PAIR.x), known))
    assert [step.name for step in steps][-3:] == ["mixing", "class_mean", "class_var"]
