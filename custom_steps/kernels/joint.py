"""Hamiltonian moves on the collapsed posterior when users' variables stand behind some parameters.

A position is our own free entries and then the users' variables. Two compiled functions of the
model's graph link them: both read `inputs`, which is the users' variables, the likelihood's slope
in each entry that they give, and whatever else the graph holds fixed. `forward` writes those
entries; `backward` writes the users' logp, and then the whole gradient in their variables.
"""

import math
from typing import Any

import numpy as np

from unbleed.compiled import kernel
from unbleed.custom_steps.kernels.collapsed import log_posterior

Array = np.ndarray


@kernel
def joint_log_posterior(
    position: Array, gradient: Array, forward: Any, backward: Any, target: Any
) -> float:
    """Fill `gradient` and the `table` in `target`. Return the log density, or -inf."""
    table, layout, gram, given, inputs = target
    own = layout[5]
    theirs = position.size - own.size
    for n in range(own.size):
        table[own[n]] = position[n]
    for n in range(theirs):
        inputs[n] = position[own.size + n]
    # Prefilled, as an error inside either function can't be raised through this one.
    outputs, slope = np.full(max(given.size, theirs + 1), np.nan), np.empty(table.size)
    forward(inputs, outputs)
    for n in range(given.size):
        table[given[n]] = outputs[n]
    logp = log_posterior(table, layout, gram, slope)
    if not math.isfinite(logp):
        return -math.inf
    for n in range(given.size):
        inputs[theirs + n] = slope[given[n]]
    outputs[0] = np.nan
    backward(inputs, outputs)
    for n in range(own.size):
        gradient[n] = slope[own[n]]
    for n in range(theirs):
        gradient[own.size + n] = outputs[1 + n]
    return logp + outputs[0] if math.isfinite(outputs[0]) else -math.inf


@kernel
def joint_move(
    position: Array,
    momentum: Array,
    forward: Any,
    backward: Any,
    target: Any,
    root: Array,
    step_size: float,
    steps: int,
) -> float:
    """Leapfrog `position` in place, with inverse mass `root @ root.T`. Return its log ratio."""
    size, gradient, energy = position.size, np.empty(position.size), 0.0
    for step in range(steps + 1):
        logp = joint_log_posterior(position, gradient, forward, backward, target)
        if not math.isfinite(logp):
            return -math.inf
        if step == 0:
            energy = 0.5 * (momentum * momentum).sum() - logp
        push = step_size * (0.5 if step == 0 or step == steps else 1.0)
        for i in range(size):
            for j in range(size):
                momentum[j] += push * gradient[i] * root[i, j]
        for i in range(size if step < steps else 0):
            for j in range(size):
                position[i] += step_size * root[i, j] * momentum[j]
    return energy - (0.5 * (momentum * momentum).sum() - logp)


@kernel
def written_by(function: Any, inputs: Array, size: int) -> Array:
    """What `forward` or `backward` writes; they can be called only from compiled code."""
    outputs = np.full(size, np.nan)
    function(inputs, outputs)
    return outputs
