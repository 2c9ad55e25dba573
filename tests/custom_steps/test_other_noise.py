"""Noise that is not normal: any such that the spec offers, and one that is added here."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import unbleed
from unbleed import InputError, ModelSpec
from unbleed.custom_steps import gibbs_steps
from unbleed.models import build_model, simulate
from unbleed.models.linear import noise, spec

SCALE = np.sqrt(6) / np.pi  # of a Gumbel distribution with a variance of 1
NAMES = ["gumbel", *(name for name, (kind, _) in noise.NOISES.items() if not kind.is_normal)]


class GumbelNoise(noise.DiagonalNoise):
    is_normal = False

    def declare(self, name, mean, sd, **options):
        return pm.Gumbel(name, mean - np.euler_gamma * SCALE * sd, SCALE * sd, **options)

    def standard(self, rng, shape):
        return rng.gumbel(-np.euler_gamma * SCALE, SCALE, shape)


@pytest.fixture(autouse=True)
def with_gumbel(monkeypatch):
    monkeypatch.setitem(spec.CHOICES, "noise", (*spec.CHOICES["noise"], "gumbel"))
    monkeypatch.setitem(noise.NOISES, "gumbel", (GumbelNoise, None))


def declared(name, sd):
    with pm.Model():
        return noise.noise_distribution(ModelSpec(noise=name), 1, 1).declare("n", 0.0, sd)


@pytest.mark.parametrize("name", NAMES)
def test_its_draws_are_standard_and_those_of_the_model(name):
    own = noise.noise_distribution(ModelSpec(noise=name), 1, 1)
    drawn = own.standard(np.random.default_rng(0), (5000,))
    theirs = pm.draw(declared(name, 1.0), 5000, random_seed=0, mode="FAST_COMPILE")
    assert stats.ks_2samp(drawn, theirs).pvalue > 1e-3
    assert abs(drawn.mean()) < 4 * stats.sem(drawn)
    assert abs(np.mean(drawn**2) - 1) < 4 * stats.sem(drawn**2)


@pytest.mark.parametrize("name", NAMES)
def test_labels_and_sources_match_quadrature_and_not_that_of_normal_noise(name):
    """Without coupling, each pixel of a row is an independent chain. One column is missing."""
    values, grid = np.array([-0.2, 0.3, 0.8]), np.linspace(-2, 3, 4001)
    x = values[None, :, None].repeat(3001, 2)
    variant = ModelSpec(sources=1, beta=0, noise=name)
    known = {"noise_var": [[0.16]], "class_mean": [[[0.0], [1.0]]], "class_var": [[0.04]]}
    model = pm.do(build_model(x, variant, mask=np.indices(x.shape[1:])[1] > 0), known)
    (step,), point = gibbs_steps(model), model.initial_point()
    step.setup_chain(np.random.default_rng(0), 0, 1)
    for _ in range(60):
        point, _ = step.step(point)
    drawn = np.array([point["labels"][0, :, 1:], point["sources"][0, 0, :, 1:]])

    def z_scores(logp):
        weight = np.exp(logp) * stats.norm([[[0]], [[1]]], 0.2).pdf(grid)
        exact = np.array([weight[1].sum(1), weight.sum(0) @ grid]) / weight.sum((0, 2))
        return np.abs(drawn.mean(2) - exact) / stats.sem(drawn, 2)

    residual = values[:, None] - grid
    assert z_scores(pm.logp(declared(name, 0.4), residual).eval(mode="FAST_COMPILE")).max() < 4
    assert z_scores(stats.norm(0, 0.4).logpdf(residual)).max() > 4


@pytest.mark.parametrize("name", NAMES)
def test_no_pixel_sticks_at_a_start_far_in_the_tail(name):
    variant = ModelSpec(noise=name)
    truth = simulate(variant, shape=(30, 40), channels=1, snr=26)
    known = {k: truth.parameters[k] for k in ("noise_var", "class_mean", "class_var", "mixing")}
    model = pm.do(build_model(truth.x, variant), known)
    step, point = gibbs_steps(model)[0], model.initial_point()
    step.setup_chain(np.random.default_rng(0), 0, 1)
    for _ in range(400):
        point, _ = step.step(point)
    residual = truth.x[..., 0] - np.tensordot(known["mixing"][0], point["sources"][:, 0], 1)
    squares = (residual**2 / known["noise_var"][..., None]).ravel()
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares)


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
@pytest.mark.parametrize("name", NAMES)
def test_sample_fits_it_and_separate_says_so(name):
    variant = ModelSpec(noise=name)
    truth = simulate(variant, shape=(24, 30), channels=1)
    model = build_model(truth.x, variant)
    assert [s.name for s in gibbs_steps(model)] == ["corrected_fields", "class_mean", "class_var"]
    fit = unbleed.sample(model, chains=1, tune=30, draws=30)
    assert (fit.labels.values == truth.labels).mean() > 0.99
    with pytest.raises(InputError, match="not normal; use sample"):
        unbleed.separate(truth.x, variant)
    for other in ({"correlated_channels": True}, {"tails": 4}, {"source_prior": "smooth"}):
        with pytest.raises(InputError, match="not normal"):
            build_model(truth.x, variant.replace(**other))
