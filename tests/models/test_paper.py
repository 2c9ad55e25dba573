"""The model as the paper writes it is the one that `build_model` assembles."""

import numpy as np
import pytest

from unbleed.models import build_model, paper_model, simulate


@pytest.mark.parametrize(("mixtures", "channels"), [(2, 3), (2, 1), (4, 2)])
def test_its_logp_is_that_of_the_built_model(mixtures, channels):
    x = simulate(shape=(12, 15), mixtures=mixtures, channels=channels).x
    models, rng = (paper_model(x), build_model(x)), np.random.default_rng(0)
    assert models[0].named_vars_to_dims == models[1].named_vars_to_dims
    plain, built = (model.compile_logp(mode="FAST_COMPILE") for model in models)
    for _ in range(3):
        point = {
            k: v * rng.uniform(0.5, 1.5, v.shape) for k, v in models[1].initial_point().items()
        }
        point["labels"] = rng.integers(0, 2, point["labels"].shape)
        assert np.isfinite(built(point)) and plain(point) == pytest.approx(built(point), rel=1e-9)
