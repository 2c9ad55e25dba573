"""Potts priors with a field, and the exchange step, against exact sums."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from enumeration import assert_frequencies, equal_edges, labellings, run
from pymc.step_methods import CompoundStep
from pytensor.gradient import NullTypeGradError
from scipy import special, stats

import unbleed
from unbleed import InputError, UnbleedWarning
from unbleed.custom_steps import PottsExchange, PottsGibbs
from unbleed.custom_steps.user_models.potts_exchange import Prior
from unbleed.models import Potts, draw_potts
from unbleed.models.neighbourhood import Lattice
from unbleed.models.swendsen_wang import field_sweeps

UNCOMPILED = {"mode": "FAST_COMPILE"}
SHAPE, RNG = (2, 3), np.random.default_rng(0)
EVERY, FIELD = labellings((3,), SHAPE), RNG.normal(0, 0.6, (*SHAPE, 3))
FIELD[0, 0, 0] = -np.inf
COVARIATE = np.array([[-1.5, 0.5, 1.0], [-1.0, 0.0, 2.0]])
IMAGE = np.array([[0.1, 1.1, 1.9], [-0.2, 2.2, 1.7]])


def summed_field(labels, field):
    return np.where(labels[..., None] == np.arange(3), field, 0).sum((-4, -3, -2, -1))


def exponents(neighbours=4):
    return 0.5 * equal_edges(EVERY, neighbours)[:, 0] + summed_field(EVERY, FIELD)


def test_the_logp_adds_each_pixels_log_odds():
    prior = Potts.dist(0.5, classes=(3,), lattice=SHAPE, field=FIELD)
    np.testing.assert_allclose(pm.logp(prior, EVERY).eval(**UNCOMPILED), exponents())


@pytest.mark.parametrize("neighbours", [4, 8])
def test_each_way_to_draw_labels_under_a_field_matches_enumeration(neighbours):
    with pm.Model() as model:
        Potts("labels", 0.5, classes=(3,), lattice=SHAPE, field=FIELD, neighbours=neighbours)
    gibbs = run(PottsGibbs(model=model), model.initial_point(), 3000)
    rng, labels, clusters = np.random.default_rng(1), np.ones(SHAPE, np.int8), []
    prior = Prior(0.5, np.moveaxis(FIELD, -1, 0), Lattice(SHAPE, neighbours))
    for _ in range(3000):
        field_sweeps(rng, labels, *prior, 1)
        clusters.append(labels[None].copy())
    auxiliary = [each[None] for each in prior.run(rng, labels, 3000)]
    forward = pm.draw(model["labels"], 500, random_seed=0, **UNCOMPILED)
    for draws in (gibbs, clusters, auxiliary, forward):
        assert_frequencies(draws, EVERY, exponents(neighbours))


def covariate_model(image, covariate=COVARIATE, beta=None, sd=0.4):
    with pm.Model() as model:
        beta = pm.HalfNormal("beta", 1) if beta is None else beta
        field = pm.Normal("slope", 0, 1.5) * covariate[..., None] * np.array([0, 0, 1.0])
        labels = Potts("labels", beta, classes=(3,), lattice=image.shape, field=field)
        pm.Normal("image", labels[0], sd, observed=image)
    return model


@cache
def exact_moments():
    """The posterior means of beta, the slope and their squares, with Z summed in full."""
    beta, slope = np.meshgrid(np.arange(0.025, 5, 0.05), np.arange(-6, 7, 0.1), indexing="ij")
    odds = ((EVERY[:, 0] == 2) * COVARIATE).sum((1, 2))
    prior = special.softmax(
        beta[..., None] * equal_edges(EVERY, 4)[:, 0] + slope[..., None] * odds, -1
    )
    weight = prior @ stats.norm.pdf(IMAGE, EVERY[:, 0], 0.4).prod((1, 2))
    weight *= stats.norm.pdf(beta) * stats.norm.pdf(slope, 0, 1.5)
    return [np.average(each, weights=weight) for each in (beta, slope, beta**2, slope**2)]


def worst_error(draws):
    """Of a chain's moments, in Monte Carlo standard errors."""
    model = covariate_model(IMAGE)
    steps = CompoundStep([PottsGibbs(model=model), PottsExchange(model=model)])
    steps.setup_chain(np.random.default_rng(0), 100, draws)
    point, found = model.initial_point(), []
    for _ in range(100 + draws):
        point, _ = steps.step(point)
        found.append([np.exp(point["beta_log__"]), point["slope"]])
    series = np.hstack([found, np.square(found)])[100:].T
    errors = [az.mcse(each[None]) for each in series]
    return np.abs((series.mean(1) - exact_moments()) / errors).max()


def test_the_exchange_step_matches_enumeration():
    assert worst_error(2000) < 4


def test_an_auxiliary_field_from_the_wrong_parameters_fails(monkeypatch):
    exchanged, run_on = PottsExchange._exchanged, PottsExchange._run

    def at_present_values(self, labels, priors, proposed):
        monkeypatch.setattr(self, "_run", lambda _, sweeps: run_on(self, priors, sweeps))
        found = exchanged(self, labels, priors, proposed)
        monkeypatch.setattr(self, "_run", lambda *given: run_on(self, *given))
        return found

    monkeypatch.setattr(PottsExchange, "_exchanged", at_present_values)
    assert worst_error(2000) > 4


def test_a_bare_pm_sample_finds_a_slope_whose_posterior_is_a_plain_integral():
    rng = np.random.default_rng(0)
    covariate, grid = rng.uniform(0, 2, (20, 20)), np.linspace(-3, 1, 801)
    labels = draw_potts(rng, (20, 20), 0, 3, field=-covariate[..., None] * [0, 0, 1])
    image = labels + rng.normal(0, 0.3, labels.shape)
    prior = special.softmax(grid[:, None, None, None] * covariate[..., None] * [0, 0, 1], -1)
    logp = np.log((prior * stats.norm.pdf(image[..., None], range(3), 0.3)).sum(-1)).sum((1, 2))
    exact = special.softmax(logp + stats.norm.logpdf(grid, 0, 1.5)) @ grid
    with covariate_model(image, covariate, 0.0, 0.3):
        options = {"chains": 1, "var_names": ["slope"], "random_seed": 0, "quiet": True}
        draws = pm.sample(600, tune=100, **options).posterior.slope.values
    assert abs(draws.mean() - exact) < 4 * az.mcse(draws)


def test_beta_is_right_beside_fixed_class_odds():
    rng, field = np.random.default_rng(0), [0, -0.5]
    labels = draw_potts(rng, (50, 50), 0.4, 2, sweeps=10, field=np.array(field))
    with pm.Model():
        hidden = Potts("z", pm.Uniform("beta", 0, 2), classes=(2,), lattice=(50, 50), field=field)
        pm.Normal("image", hidden[0], 0.2, observed=rng.normal(labels, 0.2))
        fit = unbleed.sample(tune=60)
    beta = fit.trace.posterior.beta
    assert abs(beta.mean() - 0.4) < 3 * beta.std() < 0.15
    assert not fit.warnings and "exchange" in fit.approximations[0]


def test_slow_auxiliary_fields_are_not_called_converged():
    side = np.broadcast_to(np.linspace(-1, 1, 60), (40, 60))
    with covariate_model(2.0 * (side > 0), 0.05 * side, 1.5, 0.1), pytest.warns(UnbleedWarning):
        fit = unbleed.sample(step=PottsExchange(sweeps=1), tune=40, draws=20)
    assert not fit.verdict.converged and "auxiliary fields mix slowly" in str(fit.verdict)


def test_no_step_may_use_a_logp_that_lacks_the_normaliser():
    with covariate_model(IMAGE) as model:
        with pytest.raises(NullTypeGradError):
            pm.NUTS([model["slope"]])
        with pytest.raises(InputError, match=r"'slope' lies behind .* only PottsExchange"):
            unbleed.sample(step=pm.Metropolis([model["slope"]]))


@pytest.mark.parametrize("sample", [pm.sample, unbleed.sample])
@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (lambda: pm.Bernoulli("on", 0.5) * FIELD[1], "depends on 'on', which is discrete"),
        (lambda: pt.eye(3)[Potts("z", 1.0, classes=(3,), lattice=SHAPE)], "normaliser"),
        (lambda: pm.Normal("odds", shape=(100, 3)).mean(0), "300 free values"),
    ],
)
def test_a_field_that_cannot_be_learnt_is_refused(sample, field, cause):
    with pm.Model(), pytest.raises(InputError, match=cause):
        Potts("labels", 0.5, classes=(3,), lattice=SHAPE, field=field())
        sample()


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (np.zeros(SHAPE), r"shape \(2, 3\), but must broadcast"),
        (pt.ones((*SHAPE, 1)), "an entry for each class"),
        ([0, np.nan], "NaN"),
    ],
)
def test_a_bad_field_names_its_cause(field, cause):
    with pytest.raises(InputError, match=cause):
        Potts.dist(0.5, classes=(2,), lattice=SHAPE, field=field)


def pins(labels):
    return pt.where(pt.eq(labels[0, 0, 0], 0), 0, -np.inf)


@pytest.mark.parametrize(
    ("learns_beta", "term", "points_to_field"),
    [
        (True, lambda z: -0.5 * z.sum(), True),
        (False, lambda z: pm.Normal("a") * (COVARIATE * z[0]).sum(), True),
        (False, lambda z: pt.log(pm.Dirichlet("p", np.ones(3))[z]), True),
        (False, lambda z: -0.5 * z.sum(), False),
        (True, pins, False),
    ],
)
def test_class_odds_in_a_potential_point_to_the_field(learns_beta, term, points_to_field, recwarn):
    with pm.Model():
        beta = pm.HalfNormal("beta") if learns_beta else 0.5
        labels = Potts("labels", beta, classes=(3,), lattice=SHAPE)
        pm.Potential("odds", term(labels))
        pm.Normal("image", labels[0], 0.4, observed=IMAGE)
        PottsGibbs(compile_kwargs=UNCOMPILED)
    assert any("field=" in str(each.message) for each in recwarn) == points_to_field


def test_a_potential_that_is_the_likelihood_does_not():
    with pm.Model():
        labels = Potts("labels", pm.HalfNormal("beta"), classes=(3,), lattice=SHAPE)
        pm.Potential("image", pm.logp(pm.Normal.dist(labels[0], pm.HalfNormal("sd")), IMAGE))
        pm.Potential("pins", pins(labels))
        assert not PottsGibbs(compile_kwargs=UNCOMPILED).cautions
