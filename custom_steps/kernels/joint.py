"""Moves on the collapsed posterior when users' variables stand behind some parameters.

A position is our own free entries, and then the user's variables at some `places`, in the units
that `Units` describes. Two compiled functions of the model's graph link them. Both read
`inputs`: the user's variables, whatever else the graph holds fixed, and last the likelihood's slope
in each entry that they give. `forward` writes those entries; `backward` writes the user's logp, and
then the whole gradient in their variables.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.custom_steps.kernels.collapsed import ParameterLayout, log_posterior

Array = np.ndarray
_DEPTH = 9  # doublings after the first leap
_DIVERGENT = 500.0  # an error in the energy at which a trajectory ends


def linked(values: np.ndarray, in_logs: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.log(values, out=values.copy(), where=in_logs)


class Units(NamedTuple):
    """The user's variables at `places` are `(link(value) - centre) / scale`."""

    places: np.ndarray
    in_logs: np.ndarray  # whether the link is the logarithm
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def theirs(cls, size: int) -> "Units":
        """All the variables, as they are."""
        return cls(np.arange(size), np.zeros(size, bool), np.zeros(size), np.ones(size))

    def values(self, vector: np.ndarray) -> np.ndarray:
        values = self.centre + self.scale * vector[self.places]
        return np.exp(values, out=values, where=self.in_logs)

    def vector(self, vector: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`vector`, with these `values` in it."""
        changed = vector.copy()
        changed[self.places] = (linked(values, self.in_logs) - self.centre) / self.scale
        return changed


class Target(NamedTuple):
    """All that a trajectory needs besides its position."""

    table: Array  # as for `collapsed.log_posterior`, with the next two
    layout: ParameterLayout
    gram: Array
    given: Array  # the places in the table that the user's variables fill
    inputs: Array
    units: Units


@kernel
def joint_log_posterior(
    position: Array, gradient: Array, forward: Any, backward: Any, target: Target
) -> float:
    """Fill `gradient` and the `table` in `target`. Return the log density, or -inf."""
    table, given, inputs, units = target.table, target.given, target.inputs, target.units
    own, places, in_logs, scale = target.layout.free, units.places, units.in_logs, units.scale
    theirs, log_jacobian = places.size, 0.0
    for n in range(own.size):
        table[own[n]] = position[n]
    for n in range(theirs):
        value = position[own.size + n]
        if in_logs[n]:
            value = math.log(value) if value > 0 else math.nan
            log_jacobian -= value
        inputs[places[n]] = (value - units.centre[n]) / scale[n]
    # Prefilled, as an error inside either function can't be raised through this one.
    outputs, slope = np.full(inputs.size + 1, np.nan), np.empty(table.size)
    forward(inputs, outputs)
    for n in range(given.size):
        table[given[n]] = outputs[n]
    logp = log_posterior(table, target.layout, target.gram, slope)
    if not math.isfinite(logp):
        return -math.inf
    for n in range(given.size):
        inputs[inputs.size - given.size + n] = slope[given[n]]
    outputs[0] = np.nan
    backward(inputs, outputs)
    for n in range(own.size):
        gradient[n] = slope[own[n]]
    for n in range(theirs):
        gradient[own.size + n] = outputs[1 + places[n]] / scale[n]
        if in_logs[n]:
            gradient[own.size + n] = (gradient[own.size + n] - 1) / position[own.size + n]
    logp += outputs[0] + log_jacobian
    return logp if math.isfinite(logp) else -math.inf


@inline
def _leapfrog(
    state: Array, step: float, root: Array, forward: Any, backward: Any, target: Target
) -> float:
    """Move `state` in place. Return its energy."""
    position, momentum, force, gradient = state[0], state[1], state[2], state[3]
    for j in range(position.size):
        momentum[j] += 0.5 * step * force[j]
        force[j] = 0.0
    for i in range(position.size):
        for j in range(position.size):
            position[i] += step * root[i, j] * momentum[j]
    energy = -joint_log_posterior(position, gradient, forward, backward, target)
    for i in range(position.size):
        for j in range(position.size):
            force[j] += root[i, j] * gradient[i]
    for j in range(position.size):
        momentum[j] += 0.5 * step * force[j]
        energy += 0.5 * momentum[j] ** 2
    return energy


@inline
def _turns(running: Array, first: int, last: int) -> bool:
    """Whether leaves `first` to `last` turn back on themselves, from their momenta's sums."""
    at_first = at_last = 0.0
    for j in range(running.shape[1]):
        whole = running[last, j] - running[first - 1, j]
        at_first += whole * (running[first, j] - running[first - 1, j])
        at_last += whole * (running[last, j] - running[last - 1, j])
    return at_first <= 0 or at_last <= 0


@inline
def _copy(source: Array, to: Array) -> None:
    for j in range(source.size):
        to[j] = source[j]


@kernel
def no_u_turn_move(
    rng: np.random.Generator,
    position: Array,
    forward: Any,
    backward: Any,
    target: Target,
    root: Array,
    step_size: float,
) -> tuple[float, int]:
    """Replace `position` by a point of one trajectory, with inverse mass `root @ root.T`.

    This is the no-U-turn sampler, with points picked by their density (Hoffman and Gelman, 2014;
    Betancourt, 2017). Return the leaps' mean Metropolis acceptance, and their number.
    """
    size = position.size
    ends = np.zeros((2, 4, size))  # at each end: position, momentum, force and gradient
    summed, picked, running = np.empty(size), np.empty(size), np.zeros((2**_DEPTH + 1, size))
    for j in range(size):
        summed[j] = ends[0, 1, j] = ends[1, 1, j] = rng.standard_normal()
        ends[0, 0, j] = ends[1, 0, j] = position[j]
    start = _leapfrog(ends[0], 0.0, root, forward, backward, target)
    _copy(ends[0, 2], ends[1, 2])
    weight, accepted, leaps = 1.0, 0.0, 0
    for depth in range(_DEPTH + 1):
        # Double the trajectory at one end, picking a point of the new half on the way.
        side, new_weight = int(rng.random() < 0.5), 0.0
        end = ends[side]
        for leaf in range(1, 2**depth + 1):
            gain = start - _leapfrog(
                end, step_size * (2 * side - 1), root, forward, backward, target
            )
            leaps += 1
            if not gain > -_DIVERGENT:
                return accepted / leaps, leaps
            density = math.exp(min(gain, _DIVERGENT))
            accepted += min(density, 1.0)
            new_weight += density
            if rng.random() * new_weight < density:
                _copy(end[0], picked)
            for j in range(size):
                running[leaf, j] = running[leaf - 1, j] + end[1, j]
            # A half in which any balanced part turns is thrown away, or there would be no way back.
            span = 2
            while leaf % span == 0:
                if _turns(running, leaf - span + 1, leaf):
                    return accepted / leaps, leaps
                span *= 2
        if rng.random() * weight < new_weight:
            _copy(picked, position)
        weight += new_weight
        behind = ahead = 0.0
        for j in range(size):
            summed[j] += running[2**depth, j]
            behind += summed[j] * ends[0, 1, j]
            ahead += summed[j] * ends[1, 1, j]
        if behind <= 0 or ahead <= 0:
            break
    return accepted / leaps, leaps


@kernel
def written_by(function: Any, inputs: Array, size: int) -> Array:
    """What `forward` or `backward` writes; they can be called only from compiled code."""
    outputs = np.full(size, np.nan)
    function(inputs, outputs)
    return outputs
