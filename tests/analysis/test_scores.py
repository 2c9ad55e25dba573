"""A score means the same for every fit in a table."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from fits import quiet_fit
from scipy import special, stats

import unbleed
from unbleed import InputError, ModelSpec
from unbleed.analysis import loo
from unbleed.analysis.comparison import label_scores
from unbleed.models import Potts, draw_potts

pytestmark = pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
RNG, SHAPE = np.random.default_rng(0), (12, 12)
IMAGES = RNG.normal([draw_potts(RNG, SHAPE, 0.7) for _ in range(4)], 0.3)
LEVELS = np.array([0, 1, 5.0])


def fitted(classes, mean, images, beta=0.0):
    with pm.Model():
        labels = Potts("labels", beta, classes=classes, lattice=SHAPE)
        pm.Normal("images", mean(pt.constant(LEVELS)[labels]), 0.3, observed=images)
        return unbleed.sample(draws=40, tune=5, chains=2)


def mixture_elpd(images, means):
    return special.logsumexp(stats.norm.logpdf(images[..., None], means, 0.3), -1, 1 / len(means))


@pytest.mark.parametrize("classes", [2, 3])
def test_all_of_a_pixels_labels_are_summed_out_however_many(classes):
    """With beta at 0 and no parameters, the answer is a mixture's density."""
    apart = fitted((classes,) * 4, lambda levels: levels, IMAGES)
    assert loo(apart).elpd == pytest.approx(mixture_elpd(IMAGES, LEVELS[:classes]).sum(), rel=1e-5)
    added = fitted((classes,) * 4, lambda levels: levels.sum(0), IMAGES[0])
    sums = [LEVELS[list(each)].sum() for each in np.ndindex((classes,) * 4)]
    assert loo(added).elpd == pytest.approx(mixture_elpd(IMAGES[0], sums).sum(), rel=1e-5)


def test_fits_with_no_free_parameter_are_compared():
    fits = {beta: fitted((2,) * 4, lambda levels: levels, IMAGES, beta) for beta in (0.1, 0.7)}
    table = unbleed.compare(fits)
    assert table.elpd.idxmax() == 0.7
    assert az.loo(fits[0.7].idata, reff=1).elpd == pytest.approx(table.elpd[0.7], rel=0.01)


def test_a_score_that_sees_a_pixels_own_labels_is_not_set_beside_one_that_does_not():
    plain = fitted((2,), lambda levels: levels[0], IMAGES[0])
    tied = fitted((2, 2), lambda levels: levels[0] + levels[1, :, ::-1], IMAGES[0])
    with pytest.raises(InputError, match="'tied' predicts each pixel given some of its own labels"):
        unbleed.compare({"plain": plain, "tied": tied})
    assert len(unbleed.compare({"tied": tied, "again": tied})) == 2


def test_a_stain_class_is_not_counted_as_ink():
    ink = unbleed.models.simulate(ModelSpec(sources=1), shape=(60, 80)).labels[0] > 0
    paper = np.where(np.arange(80) > 50, 0.78, 0.9)
    image = np.random.default_rng(0).normal(np.where(ink, 0.2, paper), 0.02)
    fit = quiet_fit(image[None], ModelSpec(sources=1, classes=3), engine="mean-field")
    assert label_scores(fit, ink)["f_measure"] == 100
    assert label_scores(fit, ink | (paper < 0.8))["f_measure"] > 99  # if the truth says so
