"""Each pixel's data with its sources integrated out, for a few rows of the image at a time.

A pixel is in one of the `States`. Given that and its weight w, its planes less the background are
normal with the state's mean, and with its covariance over w.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from unbleed.custom_steps.kernels import states as kernels
from unbleed.custom_steps.kernels.lane_math import stream_keys
from unbleed.custom_steps.label_fields import frozen
from unbleed.models.family import Point
from unbleed.models.linear.background import KNOTS
from unbleed.models.linear.edges import numbered_jointly
from unbleed.models.linear.problem import Problem
from unbleed.threads import run_bands

_VALUES_AT_ONCE = 400_000  # few enough to stay in the cache
_PIXELS_A_THREAD = 20_000


class Strip(NamedTuple):
    rows: slice
    pixels: slice  # the same, as flat positions
    data: np.ndarray  # (group, plane, pixel), less the background or the centre
    seen: np.ndarray


class Weighted(NamedTuple):
    """A strip whose pixels are shared out among the states. Missing ones have no share."""

    strip: Strip
    counts: np.ndarray  # (state): the sum of the shares
    weights: np.ndarray  # (state, pixel): each share times the pixel's weight


def strips(problem: Problem, point: Point) -> Iterator[Strip]:
    data, planes, (height, width) = problem.data, problem.groups.data, problem.data.shape
    widest = len(problem.states.joint) + planes.size * (planes.shape[1] + 3) // 2
    step, paper = max(_VALUES_AT_ONCE // (widest * width), 1), problem.centre[..., None]
    if background := problem.background:
        knots = point[KNOTS].astype(np.float32).transpose(0, 3, 1, 2)
        along_rows = knots.reshape(-1, *background.shape)[planes] @ background.across.T
    for top in range(0, height, step):
        rows = slice(top, min(top + step, height))
        pixels = slice(top * width, rows.stop * width)
        if background:
            paper = (background.down[rows] @ along_rows).reshape(*planes.shape, -1)
        values = data.flat[:, pixels][planes]
        values -= paper
        yield Strip(rows, pixels, values, data.seen[rows].ravel())


def page_of(problem: Problem, point: Point) -> kernels.Page:
    """What the kernels take in place of `strips`."""
    data, order, (height, width) = problem.data, problem.groups.data.ravel(), problem.data.shape
    upper, down = np.zeros(height, np.intp), np.zeros(height, np.float32)
    paper = np.broadcast_to(problem.centre.reshape(-1, 1, 1), (order.size, 2, width))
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

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, states = problem, problem.states
        matrices = problem.matrices(point)
        mean, covariance = matrices.observed(*problem.by_state(matrices))
        self.mean = mean - problem.centre[:, None]  # (group, state, plane)
        self.kind = states.joint * problem.classes_differ_in_variance
        self.members = [np.flatnonzero(self.kind == kind) for kind in range(self.kind.max() + 1)]
        self.firsts = [members[0] for members in self.members]
        root = np.linalg.cholesky(covariance[:, self.firsts])
        self.whiten = np.linalg.inv(root)  # (group, kind, plane, plane)
        log_det = np.log(root.diagonal(0, 2, 3)).sum((0, 2))[self.kind]
        self.constant = (states.log_chance - log_det).astype(np.float32)[:, None]
        self.planes = problem.groups.data.size

    def distances(self, strip: Strip) -> np.ndarray:
        """Squared, as (state, pixel)."""
        found = np.empty((len(self.kind), strip.seen.size), np.float32)
        for whiten, members in zip(self.whiten.swapaxes(0, 1), self.members, strict=True):
            # From the first member, so that little is lost where the squares cancel.
            origin = self.mean[:, members[0], :, None]
            means = (whiten @ (self.mean[:, members].mT - origin)).reshape(self.planes, -1)
            white = whiten.astype(np.float32) @ (strip.data - origin.astype(np.float32))
            white, means = white.reshape(self.planes, -1), means.astype(np.float32)
            squares = np.einsum("ip,ip->p", white, white) + (means * means).sum(0)[:, None]
            found[members] = squares - 2 * means.T @ white
        return np.maximum(found, 0, out=found)

    def log_densities(self, distances: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Of each state and the data, given the joint class and with the weight integrated out."""
        found = self.problem.tails.log_density(distances, self.planes) + self.constant
        if not seen.all():
            found[:, ~seen] = self.problem.states.log_chance[:, None]
        return found

    def by_class(self, log_densities: np.ndarray) -> np.ndarray:
        """With the edges summed out, as (joint class, pixel)."""
        joint = self.problem.states.joint
        found = np.empty((joint.max() + 1, log_densities.shape[1]), np.float32)
        for number, summed in enumerate(found):
            own = log_densities[joint == number]
            summed[:] = own.max(0)
            if len(own) > 1:
                summed += np.log(odds(own - summed).sum(0))
        return found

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
        given = page_of(self.problem, point), self.packed(), *more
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


def odds(log_odds: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(log_odds, -60))  # any smaller, and products would be slow


def joint_at(problem: Problem, labels: np.ndarray) -> np.ndarray:
    return numbered_jointly(labels, problem.spec.class_counts)


def states_at(problem: Problem, point: Point) -> np.ndarray:
    return problem.states.at(point["labels"], point["edge"] if problem.spec.edges else None).ravel()


def gram(problem: Problem, parts: Iterable[Weighted]) -> np.ndarray:
    """The sums that `CollapsedPosterior` takes."""
    (groups, width), states = problem.groups.data.shape, len(problem.states.joint)
    rows, columns = np.tril_indices(width + 1)
    sums, counts = np.zeros((groups, rows.size, states)), np.zeros(states)
    for strip, count, weights in parts:
        products = np.empty((groups, rows.size, strip.seen.size))
        data = products[:, -width - 1 : -1]
        data[:], products[:, -1] = strip.data, 1
        for row in range(width):
            first = row * (row + 1) // 2
            np.multiply(
                data[:, : row + 1], data[:, row, None], products[:, first : first + row + 1]
            )
        sums += products @ weights.astype(float).T
        counts += count
    found = np.zeros((groups, states, width + 1, width + 1))
    found[..., rows, columns], found[..., 0, -1] = sums.mT, counts
    return found
