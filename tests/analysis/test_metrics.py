import doxapy
import numpy as np
import pytest

from unbleed import InputError
from unbleed.analysis import baselines, metrics
from unbleed.models import simulate


@pytest.mark.parametrize("shape", [(96, 120), (93, 75)])
def test_f_measure_and_drd_agree_with_doxapy(shape):
    truth = simulate(shape=shape).labels[0] > 0
    estimate = truth ^ (np.random.default_rng(0).random(shape) < 0.03)
    theirs = doxapy.calculate_performance(*(np.uint8(255) * ~mask for mask in (truth, estimate)))
    assert metrics.f_measure(estimate, truth) == pytest.approx(theirs["fm"])
    assert metrics.drd(estimate, truth) == pytest.approx(theirs["drdm"], rel=1e-4)


def test_blank_pages_have_scores():
    blank, speck = np.zeros((2, 16, 16), bool)
    speck[8, 8] = True
    assert (metrics.f_measure(blank, blank), metrics.drd(blank, blank)) == (100, 0)
    assert metrics.f_measure(speck, blank) == 0
    assert metrics.drd(speck, blank) == pytest.approx(1)


def test_sir_counts_the_other_source_and_not_noise():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(2, 300, 300))
    estimate = 3 * truth + 0.3 * truth[::-1] + 5 + rng.normal(0, 0.3, truth.shape)
    np.testing.assert_allclose(metrics.sir(estimate, truth), 20, atol=0.15)


def test_amari_index_spans_zero_to_one():
    assert metrics.amari_index(np.eye(2), np.ones((2, 2))) == 1
    assert metrics.amari_index(np.eye(2), [[1, 0.2], [0.2, 1]]) == pytest.approx(0.2)
    with pytest.raises(InputError, match="the truth is"):
        metrics.psnr(np.zeros(3), np.zeros((3, 1)))


@pytest.mark.slow
def test_ica_separates_where_pca_does_not():
    truth = simulate(snr=30)
    found = {
        "ica": baselines.fast_ica(truth.x),
        "six": baselines.fast_ica(truth.x, joint=True),
        "pca": baselines.pca(truth.x),
    }
    assert found["six"].shape == (6, 240, 300, 1)
    sir = {
        k: metrics.sir(baselines.match_to_truth(v, truth.sources), truth.sources)
        for k, v in found.items()
    }
    assert min(*sir["ica"], *sir["six"]) > 15 > max(sir["pca"])
