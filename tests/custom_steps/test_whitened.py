"""The whitened posterior of smooth sources, against the PyMC model."""

import numpy as np
import pytest
from tiny_models import SMOOTH, prior_points, problem_of, tiny_model

from unbleed.custom_steps.linear.step_scale import WhitenedChannel

CHANNEL = 1


def posterior_at(model, point):
    problem = problem_of(model)
    posterior = WhitenedChannel(problem)
    posterior.take_labels(problem.as_panels(point["labels"])[-1])
    posterior.take_channel(CHANNEL, problem.matrices(point), np.full((2, 2), 0.03))
    posterior.move_to(point["sources"][:, CHANNEL], point["smooth_var"][:, CHANNEL])
    return posterior


def model_and_point(variant, shape):
    model = tiny_model(variant, shape)
    (point, _), *_ = prior_points(model, 1, seed=2)
    blocks = (np.indices(shape) // 5).sum(0) % 2
    return model, point | {"labels": np.broadcast_to(blocks, point["labels"].shape).astype("int8")}


@pytest.mark.parametrize(
    ("variant", "shape"), [*zip(SMOOTH, [(7, 9), (40, 37), (9, 6)], strict=True)]
)
def test_a_trajectory_changes_the_energy_as_the_model_does(variant, shape):
    model, point = model_and_point(variant, shape)
    posterior = posterior_at(model, point)
    (before, _), first = posterior.energy(), posterior.change.copy()
    np.testing.assert_allclose(posterior.sources, point["sources"][:, CHANNEL], atol=1e-5)
    posterior.propose(np.random.default_rng(0), 0.05, 16)
    moved = point | {name: point[name].copy() for name in ("sources", "smooth_var")}
    moved["sources"][:, CHANNEL] = posterior.sources
    moved["smooth_var"][:, CHANNEL] = posterior.reference * np.exp(posterior.change)
    logp = model.compile_logp(mode="FAST_COMPILE")
    jacobian = (posterior.count * posterior.power + 1) @ (posterior.change - first)
    expected = logp(moved) - logp(point) + jacobian
    assert abs(expected) > 1
    assert before - posterior.energy()[0] == pytest.approx(expected, abs=0.02)


def test_small_steps_keep_the_total_energy():
    """They do only if both gradients are right."""
    model, point = model_and_point("smooth holes", (12, 35))
    coarse, fine = (
        posterior_at(model, point).propose(np.random.default_rng(0), 0.4 / leaps, leaps)
        for leaps in (10, 40)
    )
    assert fine == pytest.approx(coarse / 16, rel=0.2)
