import json

import numpy as np
import pytest

from unbleed import InputError, ModelSpec, Priors
from unbleed.models import simulate


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"sources": 0}, "sources must be a whole number from 1 to 4"),
        ({"sources": 2.5}, "sources must be"),
        ({"classes": (2, 2, 2)}, "one value for each of 2 sources"),
        ({"sources": 3, "classes": 7}, "343 joint classes; the limit is 256"),
        ({"beta": -1}, "beta must be"),
        ({"beta": float("nan")}, "beta must be"),
        ({"beta": "guess"}, "beta must be"),
        ({"neighbours": 6}, "neighbours must be one of 4, 8"),
        ({"noise": "known"}, "go together"),
        ({"noise": "full", "noise_sd": 0.1}, "go together"),
        ({"noise_sd": 0}, "noise_sd must be"),
        ({"anchors": (1, 1)}, "its own anchor"),
        ({"priors": {"nosie_shape": 1}}, "no prior nosie_shape"),
        ({"priors": {"noise_shape": -1}}, "noise_shape must be"),
        ({"channel_mixing": "cross", "source_prior": "smooth"}, "couples the channels"),
        ({"channel_mixing": "cross", "channel_labels": "independent"}, "one at a time"),
        ({"mixing_prior": "positive", "priors": Priors(mixing_mean=-1)}, "above 0"),
    ],
)
def test_a_bad_spec_is_refused_with_the_reason(fields, cause):
    with pytest.raises(InputError, match=cause):
        ModelSpec(**fields)


def test_a_spec_survives_json_and_is_hashable():
    spec = ModelSpec(classes=np.array([2, 3]), beta=["infer", 1], noise_sd=[[0.1], [0.2]])
    assert {spec} == {ModelSpec(**json.loads(json.dumps(spec.to_dict())))}


def test_the_papers_preset():
    assert ModelSpec.paper().changes() == {"beta": 3.5, "class_variance": "free", "noise": "full"}
    assert ModelSpec.paper(noise_sd=0.1).noise == "known"


def test_the_simulator_makes_the_papers_experiment():
    truth = simulate(snr=10, spread=0.08)
    mixing = truth.parameters["mixing"]
    mixed = np.einsum("cij,jyxc->iyxc", mixing, truth.sources)
    snr = 10 * np.log10(mixed.var((1, 2)) / (truth.x - mixed).var((1, 2)))
    np.testing.assert_allclose(snr, 10, atol=0.1)
    paper, ink = (truth.sources[0][truth.labels[0] == k] for k in (0, 1))
    np.testing.assert_allclose(paper.mean(0) - ink.mean(0), 0.6, atol=0.1)
    np.testing.assert_allclose(paper.std(0), 0.08, rtol=0.02)
    assert ((mixing[:, 0, 1] >= 0.2) & (mixing[:, 0, 1] <= 0.45)).all()
