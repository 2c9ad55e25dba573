"""Each move that accepts or rejects, alone: it keeps the joint law, and not with a fault in it.

In a whole sweep the other steps would mend much of what a faulty one does. The sharpest statistic
is the model's own logp, as a wrong acceptance rule draws a chain towards the mode or away from it.
"""

import math

import numpy as np
import pytest
from geweke import failures, statistics, z_scores
from tiny_models import problem_of, tiny_model

from unbleed.custom_steps import gibbs_steps, slicing
from unbleed.custom_steps.linear import beta, collapsed, mixing, shift, step_scale
from unbleed.models.priors import Terms


def scores_of(variant, names):
    model = tiny_model(variant)
    # With the data as an input, as they change under the steps.
    data = model.rvs_to_values[model["observed"]].type("data")
    logp = model.logp()
    function = model.compile_fn(
        logp,
        inputs=[*model.value_vars, data],
        mode="FAST_COMPILE",
        givens={model.rvs_to_values[model["observed"]]: data},
        on_unused_input="ignore",
    )
    planes = problem_of(model).data.planes

    def measure(linear, point):
        density = np.clip(function({**point, "data": planes}), -1e4, None)
        return statistics(linear, point) | {"logp": density}

    steps = [step for step in gibbs_steps(model) if step.name in names]
    assert len(steps) == len(names)
    return z_scores(model, steps, measure, chains=300, rounds=2)


def no_hastings(monkeypatch):
    monkeypatch.setattr(shift, "hastings_correction", lambda *given: 0.0)


def always_accept(monkeypatch):
    monkeypatch.setattr(collapsed, "acceptance", lambda ratio: float(math.isfinite(ratio)))
    monkeypatch.setattr(collapsed.CollapsedStep, "_adapt", lambda *given: None)


def no_bounds(monkeypatch):
    monkeypatch.setattr(mixing.MixingStep, "terms", Terms())


def tilted_slices(module, slope):
    """As if a Jacobian or a term of the prior had been forgotten."""

    def draw(rng, logp, value, width):
        return slicing.slice_draw(rng, lambda at: logp(at) + slope * at, value, width)

    return lambda monkeypatch: monkeypatch.setattr(module, "slice_draw", draw)


MOVES = {
    "level shift": ("smooth", ["level_shift"], no_hastings),
    "collapsed": ("base", ["collapsed", "sources"], always_accept),
    "bounded mixing": ("base", ["mixing"], no_bounds),
    "positive mixing": ("positive", ["positive_mixing"], tilted_slices(mixing, 20)),
    "step scale": ("smooth", ["step_scale"], tilted_slices(step_scale, 2)),
    "beta": ("uneven", ["beta"], tilted_slices(beta, 4)),
}


@pytest.mark.parametrize("move", MOVES)
def test_the_move_keeps_the_joint_law(move):
    assert not failures(scores_of(*MOVES[move][:2]))


@pytest.mark.parametrize("move", MOVES)
def test_a_fault_in_the_move_is_caught(move, monkeypatch):
    MOVES[move][2](monkeypatch)
    assert failures(scores_of(*MOVES[move][:2]))
