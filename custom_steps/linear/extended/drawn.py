"""Sums over the pixels of a chain's point, in which each has one state and one weight."""

import numpy as np

from unbleed.custom_steps.kernels import states as kernels
from unbleed.custom_steps.kernels.lanes import WIDTH
from unbleed.custom_steps.linear.extended.pixels import StateLaws, page_of, rows_a_thread, states_at
from unbleed.models.family import Point
from unbleed.models.linear.problem import Problem
from unbleed.threads import run_bands


def _weights(problem: Problem, point: Point) -> np.ndarray:
    """Missing pixels have none."""
    seen = problem.data.seen.astype(np.float32)
    return np.multiply(seen, point["weight"], out=seen) if problem.spec.tails else seen


def gram(problem: Problem, point: Point) -> np.ndarray:
    """The sums that `CollapsedPosterior` takes."""
    (groups, width), count = problem.groups.data.shape, len(problem.states.joint)
    states, bands = states_at(problem, point), -(-problem.data.shape[0] // kernels.ROWS_A_SUM)
    sums = np.empty((bands, groups, count, width + 1, width + 1))
    given = page_of(problem, point), states, _weights(problem, point), sums
    run_bands(
        kernels.add_up_states, bands, *given, grain=rows_a_thread(problem) // kernels.ROWS_A_SUM
    )
    found = sums.sum(0)
    missing = np.bincount(states[problem.data.missing], minlength=count)
    found[..., 0, -1] = np.bincount(states, minlength=count) - missing
    return found


def knot_sums(problem: Problem, point: Point, laws: StateLaws) -> tuple[np.ndarray, np.ndarray]:
    """As `knots.soft_sums`."""
    background, width, kinds = problem.background, problem.data.shape[1], len(laws.members)
    assert background is not None
    rows, columns = background.shape
    mass = np.zeros((kinds, rows, 2, width + WIDTH), np.float32)
    misses = np.zeros((kinds, *problem.groups.data.shape, rows, width + WIDTH), np.float32)
    kernels.add_up_under_knots(
        page_of(problem, point),
        states_at(problem, point),
        _weights(problem, point),
        np.array(laws.mean.mT.reshape(laws.planes, -1), np.float32, order="C"),
        laws.kind.astype(np.float32),
        (mass, misses.reshape(kinds, laws.planes, rows, -1)),
    )
    across = mass[..., :width] @ background.overlaps[1], misses[..., :width] @ background.across
    return across[0].reshape(kinds, rows, 2, columns, 2).astype(float), across[1].astype(float)
