"""Each move that accepts or rejects keeps the joint distribution alone, but not with a fault."""

import math

import numpy as np
import pytest
from geweke import failures, statistics, z_scores
from scipy import stats
from tiny_models import tiny_model

from unbleed.custom_steps import base, gibbs_steps
from unbleed.custom_steps.linear import collapsed, parameters, smooth, step_scale
from unbleed.models.linear.mixing import mix
from unbleed.models.priors import Terms


@pytest.fixture(autouse=True)
def coarse_trajectories(monkeypatch):
    """Tuned ones are so accurate that it would hardly matter whether they are checked."""
    monkeypatch.setattr(collapsed, "_FIRST_STEP_SIZE", 1.0)
    monkeypatch.setattr(collapsed.CollapsedStep, "_adapt", lambda *given: None)
    monkeypatch.setattr(step_scale, "_FIRST_STEP_SIZE", 1.0)
    monkeypatch.setattr(step_scale, "_TARGET_ACCEPTANCE", 0.0)


def scores_of(variant, names):
    model = tiny_model(variant)
    prior = model.compile_logp(model.free_RVs, mode="FAST_COMPILE")

    def measure(linear, point):
        values, planes = linear.problem.values(point), linear.problem.data.planes
        mixed, sd = mix(values["mixing"], point["sources"]), np.sqrt(values["noise_var"])
        likelihood = stats.norm.logpdf(planes, mixed, sd[..., None, None]).sum()
        return statistics(linear, point) | {"logp": max(prior(point), -1e4) + likelihood}

    steps = [step for step in gibbs_steps(model) if step.name in names]
    assert len(steps) == len(names)
    return z_scores(model, 3 * steps, measure, chains=300, rounds=1)


def no_hastings(monkeypatch):
    monkeypatch.setattr(smooth, "hastings_correction", lambda *given: 0.0)


def always_accept(module):
    return lambda patch: patch.setattr(module, "acceptance", lambda r: float(math.isfinite(r)))


def no_bounds(monkeypatch):
    monkeypatch.setattr(parameters.MixingStep, "terms", Terms())


def tilted_slices(module, slope):
    """As if a Jacobian or a term of the prior had been forgotten."""

    def draw(rng, logp, value, width):
        return base.slice_draw(rng, lambda at: logp(at) + slope * at, value, width)

    return lambda monkeypatch: monkeypatch.setattr(module, "slice_draw", draw)


MOVES = {
    "level shift": ("smooth", ["level_shift"], no_hastings),
    "collapsed": ("base", ["collapsed", "sources"], always_accept(collapsed)),
    "bounded mixing": ("base", ["mixing"], no_bounds),
    "positive mixing": ("positive", ["positive_mixing"], tilted_slices(parameters, 20)),
    "step scale": ("smooth", ["step_scale"], always_accept(step_scale)),
    "beta": ("uneven", ["beta"], tilted_slices(parameters, 4)),
}


@pytest.mark.parametrize("move", MOVES)
def test_the_move_keeps_the_joint_distribution(move):
    assert not failures(scores_of(*MOVES[move][:2]))


@pytest.mark.parametrize("move", MOVES)
def test_a_fault_in_the_move_is_caught(move, monkeypatch):
    MOVES[move][2](monkeypatch)
    assert failures(scores_of(*MOVES[move][:2]))
