"""`fit.predict`: other images, under a fit's posterior."""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytest
from fits import quiet_fit
from numpy.testing import assert_allclose
from own_models import IMAGE, PAIR, hierarchical_fit, one_page, own_fit
from scipy import ndimage, special, stats

import unbleed
from unbleed import InputError, ModelSpec, UnbleedWarning
from unbleed.inference import prediction
from unbleed.inference.linear import unseen
from unbleed.models import Potts, build_model, draw_potts, potts, simulate

SHORT = {"draws": 30, "tune": 10}
NOISY = ModelSpec(beta=0.7)


@cache
def page(spec):
    return simulate(spec, shape=(90, 120), channels=1, snr=4, labels="potts", seed=3)


@cache
def crop_fit(spec):
    return quiet_fit(page(spec).x[:, :70, :80], spec)


def assert_calibrated(probability, truth):
    """Both the amount of ink and the Brier score are as the probabilities expect.

    Neighbours' errors are correlated, so the standard errors are those of sums over tiles.
    """
    p, z = (np.reshape(each, (-1, 10, 12, 10)) for each in (probability, truth))
    assert ((p > 0.1) & (p < 0.9)).mean() > 0.02
    for gap in (z - p, (z - p) ** 2 - p * (1 - p)):
        tiles = gap.sum((1, 3)).ravel()
        assert abs(tiles.mean()) < 4 * stats.sem(tiles)


@pytest.mark.parametrize("spec", [NOISY, NOISY.replace(classes=(2, 1))])
@pytest.mark.filterwarnings("error::unbleed.UnbleedWarning", "ignore:The fit that predicts")
def test_a_crops_fit_gives_calibrated_probabilities_on_the_page(spec):
    truth = page(spec)
    found = crop_fit(spec).predict(truth.x)
    assert_calibrated(found.label_probability.values[0, 1], truth.labels[0])
    error = (found.sources - truth.sources)[0] / found.source_sd[0]
    assert 0.7 < error.std() < 1.4


def mixture_model(data):
    with pm.Model() as model:
        z = Potts("z", 0.0, classes=(2,), lattice=data.shape)
        sd = pm.Uniform("sd", 0.1, pm.Uniform("top", 1, 2))  # whose transform depends on another
        pm.Normal("data", pm.Normal("shift", 0, 1, initval=0.1) + z[0], sd, observed=data)
    return model


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_the_parameters_uncertainty_is_carried_over_and_the_new_data_do_not_move_them():
    fit = unbleed.sample(mixture_model(np.array([[0.0, 0.1, 0.2, 1.3]])), draws=100, max_draws=100)
    new, posterior = np.linspace(-1, 3, 400).reshape(20, 20), fit.idata.posterior
    shift, sd = (posterior[name].values.reshape(-1, 1, 1) for name in ("shift", "sd"))
    exact = special.expit((new - shift - 0.5) / sd**2)
    found = fit.predict(mixture_model(new), draws=1000).label_probability.values[0, 1]
    # 400 picks among 400 of the fit's draws, and 2000 labels.
    error = np.sqrt(exact.var(0) / 200 + exact.mean(0) * (1 - exact.mean(0)) / 2000) + 1e-3
    assert np.abs((found - exact.mean(0)) / error).max() < 4.5
    plugged = special.expit((new - shift.mean() - 0.5) / sd.mean() ** 2)
    assert np.abs((found - plugged) / error).max() > 6


@pytest.mark.parametrize("engine", ["gibbs", "mean-field"])
@pytest.mark.parametrize(
    "spec",
    [
        ModelSpec(beta="infer", channel_labels="independent"),
        ModelSpec(channel_mixing="cross", noise="full"),
        ModelSpec.real_paper(),
    ],
)
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_a_saved_fit_of_any_variant_predicts_a_larger_page(spec, engine, tmp_path):
    truth = simulate(spec.replace(beta=1.5), shape=(70, 90))
    fit = quiet_fit(truth.x[:, :45, :60], spec, engine=engine, **SHORT)
    found = unbleed.load(fit.save(tmp_path / "fit.nc")).predict(truth.x, **SHORT)
    assert set(found) == {*fit.fields, "gain", "offset", "gamma"}
    assert (found.labels == truth.labels).mean() > 0.98


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_smooth_sources_changed_priors_and_fixed_parameters_carry_over():
    smooth = quiet_fit(PAIR.x, ModelSpec(source_prior="smooth"), **SHORT)
    mixing = 2 * PAIR.parameters["mixing"]  # with a diagonal that the declared model can't have
    fixed = unbleed.sample(pm.do(build_model(PAIR.x), {"mixing": mixing}), **SHORT)
    for fit in (smooth, hierarchical_fit()[1], fixed):
        found = fit.predict(PAIR.x, **SHORT)
        assert (found.labels == fit.labels).mean() > 0.99
        assert abs(found.sources - fit.sources).mean() < fit.source_sd.mean()


def test_it_mirrors_as_the_fit_did_and_leaves_masked_pixels_out():
    turned, mask = PAIR.x.copy(), np.ones(PAIR.x.shape[1:3], bool)
    turned[1], mask[:5, :5] = turned[1, :, ::-1], False
    fit = quiet_fit(turned, mirror=2, engine="mean-field")
    assert (fit.predict(turned).labels == fit.labels).mean() > 0.999
    found = fit.predict(np.where(mask[..., None], PAIR.x, np.nan), mirror=(), mask=mask)
    assert (found.labels == fit.labels).values[:, mask].mean() > 0.995


@pytest.mark.parametrize(
    ("gain", "offset"), [(0.7, 0), (0.4, 0), (1, 0.2), (0.3, 0.6), ((1, 0.6), 0), (1.4, 0)]
)
@pytest.mark.filterwarnings("error::unbleed.UnbleedWarning", "ignore:The fit that predicts")
def test_another_exposure_is_found_and_the_probabilities_stay_calibrated(gain, offset):
    truth, gain = page(NOISY), np.broadcast_to(gain, 2)[:, None]
    found = crop_fit(NOISY).predict(offset + gain[:, None, None] * truth.x)
    assert_calibrated(found.label_probability.values[0, 1], truth.labels[0])
    assert_allclose(found.gain, gain, rtol=0.06)
    assert_allclose(found.offset, offset, atol=0.04)


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_data_that_are_no_amounts_of_light_get_an_offset():
    x = PAIR.x - np.median(PAIR.x, (1, 2), keepdims=True)
    found = quiet_fit(x, engine="mean-field").predict(x + 0.4)
    assert_allclose(found.gain, 1, atol=0.05)
    assert_allclose(found.offset, 0.4, atol=0.02)


@cache
def stained_leaf():
    """Mixtures that the paper's model misfits, their ink, and the same paper with no writing."""
    truth = simulate(shape=(150, 200), channels=1, seed=5)
    stains = 0.02 * np.sin(np.arange(200) / 9)[:, None] * np.sin(np.arange(150) / 7)[:, None, None]
    bare = ~truth.labels.any(0)
    blank = np.stack([np.resize(each[bare], each.shape) for each in truth.x])
    return truth.x + stains, truth.labels > 0, blank + stains


@pytest.mark.parametrize("spec", [ModelSpec(), ModelSpec.real_paper()])
@pytest.mark.parametrize("light", [1, 0.5])
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_the_exposure_does_not_follow_the_amount_of_ink_or_of_noise(spec, light, monkeypatch):
    x, ink, blank = stained_leaf()
    fit = quiet_fit(x[:, :70, :90], spec, engine="mean-field")
    assert not fit.predict(light * blank).labels.any()
    word = np.s_[:, 115:135, 130:180]
    sparse, blotted = blank.copy(), x.copy()
    sparse[word], blotted[0, :60, :100] = x[word], 0.02
    noisy = np.abs(x + np.random.default_rng(0).normal(0, 0.07, x.shape))
    for changed in (sparse, noisy, blotted):
        if changed is blotted:  # a fit of its own may label more of the blot
            monkeypatch.setattr(unseen, "require_strokes_kept", lambda *_: None)
        found = fit.predict(light * changed).labels.values[word] > 0
        assert found[ink[word]].mean() > 0.97 and found[~ink[word]].mean() < 0.02


@pytest.mark.parametrize("spec", [ModelSpec(), ModelSpec.real_paper()])
@pytest.mark.parametrize(("contrast", "noise"), [(1, 0.004), (0.3, 0.006)])
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_one_word_tells_less_noise_from_less_contrast(spec, contrast, noise):
    rng, ink = np.random.default_rng(0), stained_leaf()[1]

    def scan(ink, contrast, noise):
        return rng.normal(0.85 - contrast * (0.5 * ink + 0.15 * ink[::-1]), noise)

    word = np.zeros((2, 300, 400), bool)
    word[0, :20, :50] = ink[0, 60:80, 60:110]
    fit, x = quiet_fit(scan(ink, 1, 0.02), spec, engine="mean-field"), scan(word, contrast, noise)
    found = fit.predict(x)
    assert (found.labels.values != word).sum() < 0.05 * word.sum()
    assert_allclose(found.mixtures[..., 0], x, atol=1e-6)


@cache
def written_leaf():
    """Strokes of two depths with soft edges and their ghosts, their ink, and a crop's fit."""
    rng, ink = np.random.default_rng(0), stained_leaf()[1]
    soft = ndimage.gaussian_filter(ink * np.where(np.arange(200) % 50 < 25, 1, 0.7), (0, 0.7, 0.7))
    x = rng.normal(0.85 * np.exp(-1.2 * soft - 0.35 * soft[::-1]), 0.012)
    return x, ink, quiet_fit(x[:, :90, :120], ModelSpec.real_paper(), engine="mean-field")


@pytest.mark.parametrize(
    ("gain", "offset", "gamma"), [(0.4, 0.5, 1), (1, 0, 1.8), (1, 0, 0.5), ((1, 0.5), (0, 0.4), 1)]
)
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_a_curve_of_tones_is_undone_before_the_densities_are_taken(gain, offset, gamma):
    x, ink, fit = written_leaf()
    gain, offset = (np.broadcast_to(each, 2)[:, None, None] for each in (gain, offset))
    found, plain = fit.predict(offset + gain * x**gamma), fit.predict(x)
    assert found.labels.values[ink].mean() > 0.99
    assert (found.labels != ink).sum() < 1.05 * (plain.labels != ink).sum()
    again = found.offset + found.gain * 0.3**found.gamma
    assert_allclose(again, (offset + gain * 0.3**gamma)[:, 0], atol=0.03)


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_an_image_whose_strokes_would_be_lost_is_refused_unless_taken_as_it_is():
    x, ink, fit = written_leaf()
    noise = np.random.default_rng(1).normal(0, 0.012, x.shape)
    faded = np.stack([x[0], 0.85 - 0.2 * (0.85 - x[1]) + noise[1]])
    # The second has its writing far from the middle.
    cornered = np.pad(faded, ((0, 0), (0, 900), (0, 0)), constant_values=0.85)
    cornered[:, 150:] += np.resize(noise, (2, 900, 200))
    for changed in (faded, cornered, 1 - x):
        with pytest.raises(InputError, match="this fit would miss"):
            fit.predict(changed)
    found = fit.predict(faded, as_is=True)
    assert found.labels.values[1][ink[1]].mean() < 0.8 and (found.gain == 1).all()
    with pytest.raises(InputError, match="to find its background"):
        fit.predict(x[:, :4, :4])


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_edges_are_learnt_again_for_a_page_with_paler_strokes_than_the_crops():
    ink = stained_leaf()[1]
    depth = ink * np.where(np.arange(150) < 110, 1, 0.4)[:, None]
    x = np.random.default_rng(0).normal(0.85 * np.exp(-1.2 * depth - 0.3 * depth[::-1]), 0.01)
    fit = quiet_fit(x[:, :90, :120], ModelSpec.real_paper(edges="learn"), engine="mean-field")
    learnt, held = (fit.predict(x, as_is=each).labels.values[:, 110:] for each in (False, True))
    assert learnt[ink[:, 110:]].mean() > 0.97 > held[ink[:, 110:]].mean()


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_a_dark_ink_at_less_contrast_is_not_taken_for_the_pale_one():
    rng, ink = np.random.default_rng(0), stained_leaf()[1]

    def scan(depths):
        return rng.normal(0.85 - 0.5 * depths - 0.15 * depths[::-1], 0.02)

    both = ink * np.where(np.arange(200) < 100, [[[0.45]], [[1]]], 1)
    fit = quiet_fit(scan(both), ModelSpec(classes=(3, 2)), engine="mean-field")
    alone = ink * [[[1]], [[0]]]
    assert (fit.predict(scan(0.45 * alone)).labels == alone).mean() > 0.999
    with pytest.raises(InputError, match="another of them at a different contrast"):
        fit.predict(0.45 * scan(alone) + 0.5)


def test_an_own_model_is_taken_as_written_and_told_of_another_exposure():
    def model_of(data, with_gain=False):
        with pm.Model() as model:
            z = Potts("z", 0.6, classes=(2,), lattice=data.shape)
            level = pm.Normal("level", [0.8, 0.3], 0.2)
            gain = pm.LogNormal("gain", 0, 0.5) if with_gain else 1
            pm.Normal("data", gain * level[z[0]], gain * pm.HalfNormal("sd", 0.3), observed=data)
        return model

    rng = np.random.default_rng(0)
    labels = [draw_potts(rng, (60, 120), 0.6) for _ in range(2)]
    image, other = (rng.normal(0.8 - 0.5 * each, 0.25) for each in labels)
    fit = unbleed.sample(model_of(image))
    for changed, finding in ((other - 0.2, "lighter or darker"), (0.7 * other, "dimmer")):
        with pytest.warns(UnbleedWarning, match=finding):
            fit.predict(changed, **SHORT)
    with warnings.catch_warnings(action="error", category=UnbleedWarning):
        found = fit.predict(model_of(0.7 * other, with_gain=True))
    assert_calibrated(found.label_probability.values[0, 1], labels[1])


def test_a_fit_that_has_not_converged_or_misfits_says_so_again():
    stained = stained_leaf()[0] * np.linspace(1, 0.7, 200)[:, None]
    with pytest.warns(UnbleedWarning) as said:
        quiet_fit(stained, engine="mean-field").predict(stained, as_is=True)
    assert "that predicts is unsound" in str(said[0].message)
    with pytest.warns(UnbleedWarning, match="that predicts has not converged"):
        quiet_fit(PAIR.x, **SHORT).predict(PAIR.x, **SHORT)


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_counts_stay_counts():
    counts = np.random.default_rng(0).poisson(np.where(IMAGE < 0.5, 30, 3))
    with pm.Model() as model:
        z = Potts("z", 1.0, classes=(2,), lattice=counts.shape)
        pm.Poisson("counts", pm.Gamma("rate", [3, 30], 1)[z[0]], observed=counts)
    fit = unbleed.sample(model, **SHORT)
    assert (fit.predict(1.0 * counts, **SHORT).labels == fit.labels).mean() > 0.999
    with pytest.raises(InputError, match="whole numbers"):
        fit.predict(counts + 0.5)


def test_an_image_that_the_parameters_do_not_suit_is_warned_of():
    for fit, x in ((quiet_fit(PAIR.x), 1 - PAIR.x), (own_fit()[1], 0.6 * IMAGE)):
        with pytest.warns(UnbleedWarning, match="doesn't suit this image"):
            fit.predict(x, as_is=True, **SHORT)


@pytest.mark.filterwarnings("error::unbleed.UnbleedWarning")
def test_an_own_model_takes_an_array_or_a_model_and_needs_no_normaliser(monkeypatch):
    fit = unbleed.sample(one_page(infer_beta=True))
    turned = fit.predict(IMAGE[::-1], keep_labels=7)
    assert (turned.labels.values[:, ::-1] == fit.labels.values).mean() > 0.99
    assert turned.label_draws.shape == (2, 7, 1, *IMAGE.shape)
    monkeypatch.setattr(potts, "potts_normaliser", None)
    wide = fit.predict(model := one_page(np.hstack([IMAGE, IMAGE]), infer_beta=True))
    assert (wide.labels.values[..., :50] == fit.labels.values).mean() > 0.99
    assert model["labels"].owner.op.normalised


def test_what_cannot_be_predicted_is_refused_with_its_cause():
    linear, own = quiet_fit(PAIR.x, engine="mean-field"), own_fit()[1]
    with pm.Model() as three:
        z = Potts("labels", 1.0, classes=(3,), lattice=IMAGE.shape)
        pm.Normal("image", pm.Normal("level", shape=3)[z[0]], 1, observed=IMAGE)
    for fit, x, cause in (
        (linear, np.repeat(PAIR.x, 3, -1), "of 1 channel, and x has 2 mixtures of 3"),
        (linear, three, "from images"),
        (linear, np.minimum(PAIR.x, 0.9), "clipped at white"),
        (own, IMAGE[1:], "write the same model for the new data"),
        (own, IMAGE * np.nan, "NaN"),
        (own, three, r"'level' has the shape \(3,\), but \(2,\)"),
        (own, mixture_model(IMAGE), "none of the fit's variables"),
    ):
        with pytest.raises(InputError, match=cause):
            fit.predict(x)


@pytest.mark.parametrize(("interrupted", "draws"), [(0, [30, 120]), (1, [30])])
def test_chains_that_disagree_are_drawn_again_but_not_after_ctrl_c(monkeypatch, interrupted, draws):
    fit, asked, sample_new = crop_fit(NOISY), [], prediction.sample_new

    def sampled(family, starts, settings, run_options):
        asked.append(settings["draws"])
        tree = sample_new(family, starts, settings, run_options)
        tree.attrs["interrupted"] = interrupted
        return tree

    monkeypatch.setattr(prediction, "sample_new", sampled)
    monkeypatch.setattr(prediction, "_disagreement", lambda _: "they are apart")
    with pytest.warns(UnbleedWarning, match="chains disagree"):
        fit.predict(page(NOISY).x[:, :70, :80], **SHORT)
    assert asked == draws
