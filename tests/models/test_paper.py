"""The model as the paper writes it is the one that `build_model` assembles."""

import inspect

import numpy as np
import pytest

from unbleed.custom_steps.user_models.assignment import fast_steps
from unbleed.models import build_model, paper, paper_model, simulate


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


def edited(old, new):
    source, names = inspect.getsource(paper_model), dict(vars(paper))
    assert old in source
    exec(source.replace(old, new), names)
    return names["paper_model"](simulate(shape=(12, 15), channels=1).x)


def test_an_edited_copy_gets_only_the_steps_that_are_still_exact():
    def steps(*edit):
        return {step.name for step in fast_steps(edited(*edit))}

    assert {"collapsed", "class_mean"} <= steps("z = ", "z = ")
    assert not steps('pm.Normal("observed"', 'pm.Laplace("observed"')
    assert not steps("pt.sqrt(v)[", "2 * pt.sqrt(v)[")
    for prior in ("5, 0.001", 'pm.Normal("centre"), 1'):
        found = steps('**prior["class_mean"]', prior)
        assert "joint" in found and "class_mean" not in found
    assert "potts_labels" not in steps("classes=(2, 2)", "classes=(2, 2), neighbours=8")
    assert fast_steps(edited("1.5", "0.3"))[0].problem.spec.beta == 0.3
