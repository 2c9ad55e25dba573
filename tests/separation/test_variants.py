"""Each variant finds the parameters it was simulated with, and gains where it should."""

from itertools import chain, repeat

import numpy as np
import pytest
from fits import quiet_fit
from scipy import ndimage

import unbleed
from unbleed import ModelSpec
from unbleed.analysis import baselines, metrics
from unbleed.inference.linear.inputs import gather
from unbleed.models import simulate
from unbleed.models.lattice import inside_region
from unbleed.models.linear import starts
from unbleed.models.linear.forward import class_moments
from unbleed.models.linear.starts import choose_anchors

# Of a standard deviation over what it should be: five Monte Carlo errors at an ESS of 140.
WIDEST = 1.3
SPECS = {
    "base": {},
    "paper": ModelSpec.paper(beta=1.5).changes(),
    "shared": {"channel_mixing": "shared", "mixing_prior": "gaussian"},
    "cross": {"channel_mixing": "cross", "class_variance": "free"},
    "own labels": {"channel_labels": "independent"},
    "known positive": {"noise_sd": (0.02, 0.03), "mixing_prior": "positive"},
    "uneven": {"classes": (3, 2), "neighbours": 8, "beta": 0.7},
    "smooth": {"source_prior": "smooth"},
    "16 bands": {"sources": 4, "anchors": (0, 1, 2, 3)},
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=[pytest.mark.slow] * (k in ("smooth", "16 bands"))) for k in SPECS],
)
def test_parameters_are_recovered(name):
    spec = ModelSpec(**SPECS[name])
    bands = {"mixtures": 16, "channels": 1, "crosstalk": (0.05, 0.8)} if "bands" in name else {}
    truth = simulate(spec, shape=(90, 100), **bands)
    result = quiet_fit(truth.x, spec, draws=250 if name == "smooth" else 150, tune=100)
    assert (result.labels != truth.labels).mean() < 0.002
    found = {k: v.values.reshape(-1, *v.shape[2:]) for k, v in result.trace.posterior.items()}
    for parameter, value in truth.parameters.items():
        mean, sd = found[parameter].mean(0), found[parameter].std(0)
        np.testing.assert_array_equal(np.isnan(mean), np.isnan(value))
        assert not (np.abs(mean - value) > 4.5 * sd + 1e-12).any(), parameter
    assert np.abs(found["mixing"].mean(0) - truth.parameters["mixing"]).max() < (
        0.15 if name == "cross" else 0.02
    )
    assert not too_wide(spec, truth, found)


def too_wide(spec, truth, found):
    """Which of the quantities that the data fix are less sharp than their pixels make them.

    A wide posterior covers the truth all the more easily, so coverage alone proves little. Given
    the labels, the commonest joint class's mean is known to within the standard error of its
    pixels, and its variance to sqrt(2 / pixels), or better where classes share parameters.
    """
    blank = (truth.labels == 0).all(0)
    count = blank.sum()
    origin = np.zeros((spec.sources, 1, 1), int)
    draws = [{name: each[n] for name, each in found.items()} for n in range(len(found["mixing"]))]
    mean, sd = np.moveaxis([class_moments(spec, values, origin) for values in draws], 1, 0)[
        ..., 0, 0
    ]
    if spec.source_prior == "smooth":  # whose classes show only on their contours
        count = (~inside_region(truth.labels, 4) & blank).all(0).sum()
    widths = {
        "mean": (mean.std(0) / sd.mean(0) * np.sqrt(count)).max(),
        "variance": ((sd**2).std(0) / (sd**2).mean(0) * np.sqrt(count / 2)).max(),
    }
    return {name: width for name, width in widths.items() if width > WIDEST}


def test_a_posterior_that_is_too_wide_is_caught():
    truth = simulate(shape=(90, 100))
    posterior = quiet_fit(truth.x, draws=150).trace.posterior
    found = {k: v.values.reshape(-1, *v.shape[2:]) for k, v in posterior.items()}
    assert not too_wide(ModelSpec(), truth, found)
    for name, shown_in in (("class_mean", "mean"), ("noise_var", "variance")):
        doubled = {**found, name: 2 * found[name] - found[name].mean(0)}
        assert shown_in in too_wide(ModelSpec(), truth, doubled)


@pytest.mark.parametrize("beta", [0.4, 0.8])
@pytest.mark.parametrize("engine", ["gibbs", "mean-field"])
@pytest.mark.slow
def test_beta_is_inferred_and_marked_approximate(beta, engine):
    truth = simulate(ModelSpec(beta=beta), shape=(200, 200), labels="potts")
    result = quiet_fit(truth.x, ModelSpec(beta="infer"), engine=engine)
    np.testing.assert_allclose(result.trace.posterior.beta.mean(("chain", "draw")), beta, atol=0.02)
    assert any("normaliser" in note for note in result.approximations)


@pytest.mark.parametrize(
    ("fields", "setting"),
    [
        ({"channel_mixing": "cross"}, {"snr": 25, "spread": 0.08}),
        ({"source_prior": "smooth"}, {"snr": 10, "spread": 0.08}),
    ],
)
@pytest.mark.slow
def test_a_variant_gains_on_data_made_for_it(fields, setting):
    truth = simulate(ModelSpec(**fields), shape=(120, 150), **setting)
    own, base = (quiet_fit(truth.x, ModelSpec(**each), draws=100) for each in (fields, {}))
    assert (
        metrics.psnr(own.sources, truth.sources) - metrics.psnr(base.sources, truth.sources) > 1.5
    )


@pytest.mark.slow
def test_shared_labels_beat_merged_ones():
    truth = simulate(snr=5, spread=0.12)
    fits = [quiet_fit(truth.x, ModelSpec(channel_labels=how)) for how in ("shared", "independent")]
    shared, merged = (int((fit.labels != truth.labels).sum()) for fit in fits)
    assert merged - shared > 4 * np.sqrt(merged + shared)


@pytest.mark.parametrize(("snr", "spread", "wrong"), [(10, 0.08, 0.0005), (5, 0.12, 0.0025)])
def test_the_papers_experiment_by_both_engines(snr, spread, wrong):
    truth = simulate(snr=snr, spread=spread)
    fits = quiet_fit(truth.x), unbleed.separate(truth.x, engine="mean-field")
    ica = baselines.match_to_truth(baselines.fast_ica(truth.x), truth.sources)
    gibbs, mean_field = (metrics.psnr(fit.sources, truth.sources) for fit in fits)
    assert gibbs - metrics.psnr(ica, truth.sources) >= 1.5
    assert abs(gibbs - mean_field) <= 0.3
    assert all((fit.labels != truth.labels).mean() <= wrong for fit in fits)


@pytest.mark.parametrize("name", [name for name in SPECS if name not in ("smooth", "16 bands")])
def test_mean_field_climbs_and_claims_no_r_hat(name):
    spec = ModelSpec(**SPECS[name])
    truth = simulate(spec, shape=(90, 100), snr=12, spread=0.06)
    result, again = (unbleed.separate(truth.x, spec, engine="mean-field", seed=s) for s in (0, 1))
    assert result.tree.identical(again.tree)
    assert np.diff(result.trace.convergence.bound).min() > -0.05  # float32 sums
    assert (result.labels != truth.labels).mean() < 0.01
    assert result.verdict.status == "not assessed" and "r_hat" not in result.summary()
    assert "Mean field" in result.approximations[0]


def test_anchors_are_found_among_many_bands():
    truth = simulate(ModelSpec(sources=3), shape=(90, 100), channels=1, mixtures=8)
    result = unbleed.separate(truth.x[::-1], ModelSpec(sources=3), engine="mean-field")
    assert result.spec.anchors == (5, 6, 7)
    assert (result.labels != truth.labels[::-1]).mean() < 0.002


@pytest.mark.parametrize("seed", range(4))
def test_a_further_band_does_not_lead_three_classes_astray(seed):
    spec = ModelSpec(classes=(2, 3), anchors=(0, 1))
    truth = simulate(spec, shape=(60, 80), mixtures=4, seed=seed, snr=25)
    assert (unbleed.separate(truth.x, spec, engine="mean-field").labels == truth.labels).all()


def test_starting_labels_set_the_starting_mixing(monkeypatch):
    right = starts._guess
    monkeypatch.setattr(starts, "_guess", lambda *a: right(*a)._replace(mixing=np.eye(4, 2)))
    truth = simulate(shape=(60, 80), mixtures=4, channels=1)
    problem, _ = starts.initialise(gather(truth.x), ModelSpec())
    found = starts.guess_for(problem, truth.labels).mixing
    np.testing.assert_allclose(found, truth.parameters["mixing"][0], atol=0.02)


def test_bands_that_are_alike_are_not_both_anchors():
    loadings = np.array([[0.9, 0.1], [0.7, 0.7], [0.69, 0.71], [0.5, 0.1]])
    assert set(choose_anchors(loadings, np.arange(1, 4))[0]) == {2, 3}


@pytest.mark.parametrize("preset", [ModelSpec, ModelSpec.real_paper])
@pytest.mark.parametrize("engine", ["mean-field", "gibbs"])
def test_an_anchor_in_which_the_source_hardly_shows_is_replaced(preset, engine, monkeypatch):
    truth = simulate(shape=(60, 70), channels=1, crosstalk=(0.03, 0.06))
    choices = chain([_third_mixture_for_the_second_source], repeat(choose_anchors))
    monkeypatch.setattr(starts, "choose_anchors", lambda *given: next(choices)(*given))
    x = np.append(truth.x, truth.x[:1] + np.random.default_rng(0).normal(0, 0.03, (60, 70, 1)), 0)
    result = quiet_fit(x, preset(), engine=engine, draws=20, tune=10)
    assert result.spec.anchors[1] == 1
    assert (result.labels != truth.labels).mean() < 0.01


def _third_mixture_for_the_second_source(loadings, rows):
    return np.array([0, 2]), np.abs(loadings[:2]).argmax(1)


@pytest.mark.parametrize(
    ("fields", "setting"),
    [
        ({"channel_mixing": "cross"}, {"snr": 25, "spread": 0.08}),
        ({"source_prior": "smooth"}, {"snr": 10, "spread": 0.08, "shape": (60, 80), "channels": 1}),
    ],
)
@pytest.mark.slow
def test_the_slowest_variants_converge_with_defaults(fields, setting):
    spec = ModelSpec(**fields)
    assert unbleed.separate(simulate(spec, **setting).x, spec).verdict.converged


@pytest.mark.slow
def test_a_crop_of_real_bands_converges(shared_data):
    bands = np.moveaxis(gather(sorted(shared_data.glob("multispectral/F*"))).planes, 1, 3)
    assert unbleed.separate(bands[:, 398:478, 464:564]).verdict.converged


def test_real_leaf(shared_data):
    folder = shared_data / "registered" / "fraktur"
    result = unbleed.separate(sorted(folder.glob("mixture_*")), engine="mean-field")
    inks = [unbleed.read_scan(path).pixels[..., 0] < 0.5 for path in sorted(folder.glob("ink_*"))]
    assert (
        np.mean([metrics.f_measure(*pair) for pair in zip(result.labels, inks, strict=True)]) >= 88
    )
    assert not unbleed.analysis.posterior_check(result).passed


def test_textured_pages_are_not_painted_from_class_means():
    """Texture that doesn't show through must not push one source to the end of the ridge."""
    truth, rng = simulate(spread=0.01, snr=40), np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.normal(size=truth.x.shape), (0, 3, 3, 0))
    x = truth.x + np.array([0.05, 0.04])[:, None, None, None] * texture / texture.std()
    x[0] += 0.3 * np.roll(x[1] - truth.x[1], 1, axis=0)
    posterior = unbleed.separate(x, engine="mean-field").trace.posterior
    assert (posterior.class_var.values > 0.1 * posterior.noise_var.values).all()


@pytest.mark.slow
def test_real_bands(shared_data):
    folder = shared_data / "multispectral"
    result = unbleed.separate(sorted(folder.glob("F*")), ModelSpec(sources=3), engine="mean-field")
    ink = unbleed.read_scan(folder / "z35GT.png").pixels[..., 0] < 0.5
    assert max(metrics.f_measure(labels, ink) for labels in result.labels) >= 90
