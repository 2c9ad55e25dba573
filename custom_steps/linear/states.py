"""Each pixel's data with its sources integrated out.

A pixel is in one of the `States`. Given that and its weight w, its planes less the background are
normal with the state's mean, and with its covariance over w.
"""

import math
from typing import Any

import numpy as np

from unbleed.custom_steps.kernels import states as kernels
from unbleed.custom_steps.kernels.lane_math import stream_keys
from unbleed.custom_steps.label_fields import frozen
from unbleed.models.family import Point
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.edges import numbered_jointly
from unbleed.models.linear.problem import Matrices, Problem
from unbleed.threads import run_bands

_PIXELS_A_THREAD = 20_000
_ALL = slice(None)


def residuals_at(problem: Problem, point: Point, where: np.ndarray) -> np.ndarray:
    """The data less the paper, as (group, plane, pixel), at a mask (y, x) or flat positions."""
    pixels, planes = np.flatnonzero(where) if where.ndim > 1 else where, problem.groups.data
    if not (background := problem.background):
        return problem.data.flat.take(pixels, 1)[planes] - problem.centre[..., None]
    paper = background.at(point[KNOTS].astype(np.float32), pixels)
    return (problem.data.flat.take(pixels, 1) - paper)[planes]


def page_of(problem: Problem, point: Point, groups: slice = _ALL) -> kernels.Page:
    data, order = problem.data, problem.groups.data[groups].ravel()
    height, width = data.shape
    upper, down = np.zeros(height, np.intp), np.zeros(height, np.float32)
    paper = np.broadcast_to(problem.centre[groups].reshape(-1, 1, 1), (order.size, 2, width))
    if background := problem.background:
        knots = point[KNOTS].astype(np.float32).transpose(0, 3, 1, 2)
        paper = knots.reshape(-1, *background.shape)[order] @ background.across.T
        upper = np.minimum((background.down > 0).argmax(1), background.shape[0] - 2)
        down = background.down[np.arange(height), upper + 1]
    fixed = frozen(data.flat, np.float32), order.copy(), frozen(data.seen.view(np.int8), np.int8)
    return kernels.Page(*fixed, np.array(paper, np.float32, order="C"), upper, down)


def rows_a_thread(problem: Problem) -> int:
    return _PIXELS_A_THREAD // problem.data.shape[1]


class StateLaws:
    """At the parameters of `point`. States of one *kind* have one covariance."""

    def __init__(self, problem: Problem, point: Point, groups: slice = _ALL) -> None:
        self.problem, self.groups, states = problem, groups, problem.states
        self.matrices = matrices = Matrices(*(each[groups] for each in problem.matrices(point)))
        mean, covariance = matrices.observed(*problem.by_state(matrices))
        self.mean = mean - problem.centre[groups, None]  # (group, state, plane)
        self.kind = states.joint * problem.classes_differ_in_variance
        self.members = [np.flatnonzero(self.kind == kind) for kind in range(self.kind.max() + 1)]
        self.firsts = [members[0] for members in self.members]
        root = np.linalg.cholesky(covariance[:, self.firsts])
        self.whiten = np.linalg.inv(root)  # (group, kind, plane, plane)
        log_det = np.log(root.diagonal(0, 2, 3)).sum((0, 2))[self.kind]
        self.constant = (states.log_chance - log_det).astype(np.float32)[:, None]
        self.planes = problem.groups.data[groups].size

    def scores(self, point: Point) -> np.ndarray:
        """Each joint class's log-likelihood, as (joint class, y, x)."""
        problem = self.problem
        found = np.empty((problem.states.joint.max() + 1, *problem.data.shape), np.float32)
        self._on_rows(kernels.score_classes, point, found)
        return found

    def draw_states(
        self, rng: np.random.Generator, point: Point, labels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's state given its `labels`, and its distance. Both are (y, x)."""
        joint = joint_at(self.problem, labels)
        found = np.empty_like(joint), np.empty(joint.shape, np.float32)
        self._on_rows(kernels.draw_states, point, joint, stream_keys(rng), found)
        return found

    def _on_rows(self, kernel: Any, point: Point, *more: Any) -> None:
        given = page_of(self.problem, point, self.groups), self.packed(), *more
        run_bands(kernel, self.problem.data.shape[0], *given, grain=rows_a_thread(self.problem))

    def packed(self) -> kernels.Laws:
        problem, nu = self.problem, self.problem.spec.tails or 0
        shape, whiten = (nu + self.planes) / 2, self.whiten.swapaxes(0, 1)
        at_zero = problem.tails.log_density(np.zeros(1), self.planes) + shape * math.log(nu or 1)
        mean = (whiten[self.kind] @ self.mean.swapaxes(0, 1)[..., None]).reshape(len(self.kind), -1)
        return kernels.Laws(
            np.array(whiten, np.float32, order="C"),
            np.array(mean, np.float32, order="C"),
            self.kind,
            problem.states.joint,
            np.array(self.constant[:, 0] + at_zero, np.float32),
            np.array(problem.states.log_chance, np.float32),
            float(nu),
            shape,
        )


def joint_at(problem: Problem, labels: np.ndarray) -> np.ndarray:
    return numbered_jointly(labels, problem.spec.class_counts)


def states_at(problem: Problem, point: Point) -> np.ndarray:
    return problem.states.at(point["labels"], point["edge"] if problem.spec.edges else None).ravel()
