"""Chains start in the best mode, and the verdict names what is amiss with the classes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import unbleed
from unbleed import ModelSpec
from unbleed.analysis import diagnose
from unbleed.inference.families import family_of
from unbleed.models import Potts, build_model, draw_potts
from unbleed.models.family import by_chain

pytestmark = pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
SHAPE, SHORT = (40, 50), {"draws": 60, "tune": 60}
SIX_MEANS, SIX_SHARES = np.array([1, 4, 8, 25, 29, 60.0]), [0.5, 0.55, 0.6, 0.9, 0.96]


def regions(cuts, seed=0):
    smooth = gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 3)
    return np.digitize(smooth, np.quantile(smooth, cuts))


def noisy(mean, sd):
    return np.random.default_rng(1).normal(mean, sd)


def gaussian(image, centres, width=0.2, beta=0.8):
    with pm.Model() as model:
        labels = Potts("labels", beta, classes=(len(centres),), lattice=SHAPE)
        mean = pm.Normal("mu", centres, width)
        pm.Normal("image", mean[labels[0]], pm.HalfNormal("sd", width), observed=image)
    return model


def started_right(model, truth, steps=()):
    points = family_of(model, steps).starts(0, by_chain(None, 4))[0]
    return min((point["labels"] == truth).mean() for point in points)


def test_unevenly_spaced_classes_are_found_in_the_priors_order():
    truth = regions([0.45, 0.9])
    fit = unbleed.sample(gaussian(noisy(np.array([0.05, 0.2, 0.6])[truth], 0.04), [0.2, 0.5, 0.8]))
    assert (fit.labels.values == truth).mean() > 0.98 and not fit.warnings


def test_also_if_the_user_gives_the_step():
    truth = regions([0.45, 0.9])
    with gaussian(noisy(np.array([0.6, 0.2, 0.05])[truth], 0.04), [0.8, 0.5, 0.2]) as model:
        assert started_right(model, truth, [pm.NUTS([model["mu"]])]) > 0.97


def test_six_uneven_classes_of_counts_are_found():
    truth = regions(SIX_SHARES)
    with pm.Model() as model:
        labels = Potts("labels", 0.8, classes=(6,), lattice=SHAPE)
        rate = pm.Gamma("rate", 1, 0.005, shape=6)
        counts = np.random.default_rng(0).poisson(12 * SIX_MEANS[truth])
        pm.Poisson("image", rate[labels[0]], observed=counts)
    assert started_right(model, truth) > 0.97


def test_classes_that_differ_in_spread_alone_are_found():
    truth = regions([0.3, 0.85])
    with pm.Model() as model:
        labels = Potts("labels", 1.0, classes=(3,), lattice=SHAPE)
        sd = pm.LogNormal("sd", [-0.5, 0, 0.5], 2)
        pm.Normal("image", 0, sd[labels[0]], observed=noisy(0, 8.0**truth))
    assert started_right(model, truth) > 0.93


@pytest.mark.parametrize("engine", ["gibbs", "mean-field"])
def test_the_built_in_model_finds_six_uneven_classes(engine):
    truth, spec = regions(SIX_SHARES), ModelSpec(sources=1, classes=6, beta=0.8)
    fit = unbleed.separate(noisy(-SIX_MEANS[truth], 0.8)[None], spec, engine=engine, **SHORT)
    assert (fit.labels.values == truth).mean() > 0.98


def test_the_built_in_model_tells_colours_of_equal_lightness_apart():
    truth = regions([0.6, 0.63, 0.7, 0.8, 0.9])
    tints = np.array([[9, 9, 8], [6, 3, 3], [3, 6, 3], [3, 3, 6], [3.5, 3.5, 3.5], [8.5, 8, 8]])
    spec = ModelSpec(sources=1, classes=6, beta=0.8)
    fit = unbleed.separate(noisy(tints[truth], 0.25)[None], spec, engine="mean-field")
    counts = np.histogram2d(truth.ravel(), fit.labels.values.ravel(), 6)[0]
    assert (counts.max(1) > 0.9 * counts.sum(1)).all() and len(set(counts.argmax(1))) == 6


def test_a_learnt_field_says_which_class_is_which():
    atlas = np.random.default_rng(0).normal(size=(*SHAPE, 3))
    truth = draw_potts(np.random.default_rng(0), SHAPE, 0.5, 3, sweeps=5, field=atlas)
    with pm.Model() as model:
        labels = Potts("labels", 0.5, classes=(3,), lattice=SHAPE, field=pm.Normal("w") * atlas)
        mean = pm.Normal("mu", 2, 10, shape=3)[labels[0]]
        pm.Normal("image", mean, 0.4, observed=noisy(np.array([2, 4, 0])[truth], 0.4))
    assert started_right(model, truth) > 0.97


def test_so_does_one_pin_for_each_of_six_classes():
    truth = regions(np.arange(1, 6) / 6)
    rows, columns = np.transpose([np.argwhere(truth == label)[100] for label in range(6)])
    with gaussian(noisy(np.array([6, 0, 10, 4, 2, 8])[truth], 0.3), [5] * 6, 10) as model:
        pinned = model["labels"][0, rows, columns]
        pm.Potential("pins", pt.where(pt.eq(pinned, np.arange(6)), 0, -np.inf))
    assert started_right(model, truth) > 0.97


def test_random_effects_do_not_start_in_the_neck_of_their_funnel():
    truth = regions([0.5])
    image = noisy(3 * truth + np.random.default_rng(0).normal(0, 0.15, (40, 1)), 0.5)
    with pm.Model() as model:
        labels = Potts("labels", 1.0, classes=(2,), lattice=SHAPE)
        rows = pm.Normal("rows", 0, pm.HalfNormal("spread"), shape=(40, 1))
        pm.Normal("image", pm.Normal("mu", [0, 3])[labels[0]] + rows, 0.5, observed=image)
    start = family_of(model).starts(0, by_chain(None, 1))[0][0]
    assert np.exp(start["spread_log__"]) > 0.05 and start["rows"].std() > 0.1


def test_a_changed_built_in_model_does_too():
    truth, spec = regions(SIX_SHARES), ModelSpec(sources=1, classes=6, beta=0.8)
    model = build_model(noisy(-SIX_MEANS[truth], 0.8)[None], spec)
    assert started_right(pm.do(model, {"noise_var": [[0.3]]}), truth) > 0.98


def test_a_close_rival_is_in_the_verdict_and_stays_there(tmp_path):
    """Two classes for three evenly spaced levels: the middle one may join either."""
    half = noisy(np.repeat([-1.0, 0], (15, 10)) * np.ones((40, 1)), 0.1)
    model = gaussian(np.hstack([half, -half[:, ::-1]]), [-0.5, 0.5], 1, beta=1.5)
    fit = unbleed.sample(model, **SHORT)
    for each in (fit, unbleed.load(fit.save(tmp_path / "fit.nc"), model=model).extend(5)):
        assert not each.verdict.converged and "A rival mode" in str(each.verdict)


def levels_model(levels, image):
    with pm.Model() as model:
        labels = Potts("labels", 0.3, classes=(3,), lattice=SHAPE)
        pm.Normal("image", pt.constant(levels)[labels[0]], 0.1, observed=image)
    return model


@pytest.mark.parametrize(
    ("levels", "named"),
    [
        ([0, 1, 5.0], "Class 2 of source 0 .* is empty"),
        ([0, 1, 0.01], "Classes 0 and 2 .* coincide"),
    ],
)
def test_a_spare_class_is_named_beside_converged(levels, named):
    with pytest.warns(unbleed.UnbleedWarning, match=f"^Converged.*{named}"):
        unbleed.sample(levels_model(levels, noisy(regions([0.5]), 0.1)))


def test_classes_that_coincide_are_named_in_the_built_in_model():
    start = {"class_mean": [[[1.0], [0.0], [0.0]]]}
    spec = ModelSpec(sources=1, classes=3, beta=0.7)
    fit = unbleed.separate(noisy(regions([0.5]), 0.1)[None], spec, initvals=start, **SHORT)
    assert any("Classes 1 and 2" in note for note in fit.verdict.notes)


def test_swapped_labels_are_named_whatever_the_variables_are_called():
    with pm.Model():
        labels = Potts("labels", 0.7, classes=(2,), lattice=SHAPE)
        mean = pt.where(labels[0], pm.Normal("ink"), pm.Normal("paper"))
        pm.Normal("image", mean, 0.2, observed=noisy(regions([0.7]), 0.2))
        starts = [{"ink": 0, "paper": 1}, {"ink": 1, "paper": 0}]
        assert "swapped" in str(unbleed.sample(chains=2, initvals=starts, **SHORT).verdict)


@pytest.mark.parametrize(("last", "swapped"), [([1, 0], True), ([1, 2], False)])
def test_and_in_a_bare_trace(last, swapped):
    draws = noisy(np.array([[0, 1]] * 3 + [last])[:, None] * np.ones((100, 1)), 0.01)
    trace = xr.DataTree.from_dict(
        {"posterior": xr.Dataset({"mu": (("chain", "draw", "k"), draws)})}
    )
    assert ("swapped" in str(diagnose(trace))) == swapped
