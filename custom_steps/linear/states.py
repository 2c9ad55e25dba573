"""p(x(r) | z(r)) = N(A μ_z, A V_z A' + R): a pixel's data with its sources integrated out.

A pixel is in one of the `States`. Any background is taken off x first, and a weight w divides the
covariance. The sums over each state's pixels are all that the collapsed move needs of the data.
"""

import math
from typing import Any

import numpy as np

from unbleed.custom_steps.kernels import states as kernels
from unbleed.custom_steps.kernels.lane_math import stream_keys
from unbleed.custom_steps.kernels.lanes import WIDTH
from unbleed.custom_steps.kernels.sources import move_between_classes
from unbleed.custom_steps.kernels.states import ImageData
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


def image_data(problem: Problem, point: Point, groups: slice = _ALL) -> kernels.ImageData:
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
    return kernels.ImageData(*fixed, np.array(paper, np.float32, order="C"), upper, down)


def rows_a_thread(problem: Problem) -> int:
    return _PIXELS_A_THREAD // problem.data.shape[1]


class StateLikelihood:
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
        self._on_rows(kernels.draw_states, point, joint, stream_keys(rng), *found)
        return found

    def _on_rows(self, kernel: Any, point: Point, *more: Any) -> None:
        given = image_data(self.problem, point, self.groups), self.packed(), *more
        run_bands(
            kernel, self.problem.data.shape[0], *given, grain_size=rows_a_thread(self.problem)
        )

    def packed(self) -> kernels.PackedLikelihood:
        problem, nu = self.problem, self.problem.spec.tails or 0
        shape, whiten = (nu + self.planes) / 2, self.whiten.swapaxes(0, 1)
        at_zero = problem.tails.log_density(np.zeros(1), self.planes) + shape * math.log(nu or 1)
        mean = (whiten[self.kind] @ self.mean.swapaxes(0, 1)[..., None]).reshape(len(self.kind), -1)
        return kernels.PackedLikelihood(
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


_ROWS = 32  # of a band, at most


class StateSums:
    """Zeros, for a kernel to add to: what the `gram` needs, what the `knots` do, or both."""

    def __init__(
        self, likelihood: StateLikelihood, image: ImageData, *, gram: bool, knots: bool
    ) -> None:
        self.likelihood, (height, width) = likelihood, image.seen.shape
        (groups, states, size), kinds = likelihood.mean.shape, len(likelihood.members)
        starts = np.searchsorted(image.upper, image.upper)  # of each row's cell of knots
        edges = np.append(np.flatnonzero((np.arange(height) - starts) % _ROWS == 0), height)
        self.upper, self.bands = image.upper[edges[:-1]], len(edges) - 1
        self.grain_size = rows_a_thread(likelihood.problem) * self.bands // height
        moments = states * (likelihood.planes + 2) + kinds * groups * size * (size + 1) // 2
        columns = 2 * (states + kinds * likelihood.planes) + kinds
        self.arrays = kernels.Sums(
            edges,
            np.zeros((self.bands, gram * moments)),
            np.zeros((self.bands, knots * columns, width + WIDTH), np.float32),
        )

    def gram(self) -> np.ndarray:
        """As `CollapsedPosterior` takes it. A kind's Σ w r r' goes to its commonest state."""
        likelihood, (groups, states, size) = self.likelihood, self.likelihood.mean.shape
        first, second = np.split(self.arrays.moments.sum(0), [states * (likelihood.planes + 2)])
        first, gram = first.reshape(states, -1), np.zeros((groups, states, size + 1, size + 1))
        gram[..., 0, -1], gram[..., -1, -1] = first[:, 0], first[:, 1]
        gram[..., -1, :-1] = first[:, 2:].reshape(states, groups, size).swapaxes(0, 1)
        for members, own in zip(
            likelihood.members, np.split(second, len(likelihood.members)), strict=True
        ):
            commonest = members[first[members, 0].argmax()]
            gram[:, commonest, *np.tril_indices(size)] = own.reshape(groups, -1)
        return gram

    def under_knots(self, likelihood: StateLikelihood) -> tuple[np.ndarray, np.ndarray]:
        """By kind: Σ w under each pair of hats (kind, row, 2, column, 2), and Σ w (r - mean)
        under each hat (kind, group, plane, row, column), with the means of this `likelihood`.
        """
        background, (_, states, _), kinds = (
            likelihood.problem.background,
            likelihood.mean.shape,
            likelihood.members,
        )
        assert background is not None
        (rows, columns), sums = background.shape, self.arrays.columns[..., : len(background.across)]
        above, below = (np.equal.outer(np.arange(rows), self.upper + n) * 1.0 for n in (0, 1))

        def by_knot_row(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
            return np.tensordot(above, upper, 1) + np.tensordot(below, lower, 1)

        whole, lower = np.split(sums[:, : -len(kinds)] @ background.across, 2, axis=1)
        weights, data = np.split(by_knot_row(whole - lower, lower).swapaxes(0, 1), [states])
        deviations = data.reshape(len(kinds), len(likelihood.mean), -1, rows, columns)
        deviations -= [np.tensordot(likelihood.mean[:, own].mT, weights[own], 1) for own in kinds]

        hatted, pairs = states + len(kinds) * likelihood.planes, background.overlaps[1]
        whole, lower = (
            np.stack([sums[:, first + own].sum(1) for own in kinds], 1) @ pairs
            for first in (0, hatted)
        )
        both = sums[:, -len(kinds) :] @ pairs
        mass = [by_knot_row(whole - lower - both, lower - both), by_knot_row(both, 0 * both)]
        return np.transpose(mass, (2, 1, 0, 3)).reshape(-1, rows, 2, columns, 2), deviations


def drawn_sums(likelihood: StateLikelihood, point: Point, *, knots: bool) -> StateSums:
    """Of a chain's point, in which each pixel has one state and one weight."""
    problem = likelihood.problem
    image, weights = image_data(problem, point), problem.data.seen.astype(np.float32)
    if problem.spec.tails:
        weights *= point["weight"]
    sums = StateSums(likelihood, image, gram=not knots, knots=knots)
    given = image, likelihood.packed(), states_at(problem, point), weights, sums.arrays
    run_bands(kernels.add_up_drawn, sums.bands, *given, grain_size=sums.grain_size)
    return sums


class LabelSums:
    """Kept from one call to the next, as few labels change in a sweep."""

    def __init__(self, problem: Problem) -> None:
        self.problem, planes = problem, problem.groups.data
        shape = (len(problem.panels), problem.spec.sources, problem.data.flat.shape[1])
        self.counted = np.full(shape, -1, np.int8)
        self.sums = np.zeros((len(planes), len(problem.plane_labels), *[planes.shape[1] + 1] * 2))
        self.centre = problem.data.median.ravel()[planes].astype(float)

    def gram(self, point: Point) -> np.ndarray:
        """The sums that `CollapsedPosterior` takes."""
        if self.problem.extended:  # every pixel's weight and background have changed
            return drawn_sums(StateLikelihood(self.problem, point), point, knots=False).gram()
        problem, data, planes = self.problem, self.problem.data, self.problem.groups.data
        classes, missing = np.array(problem.spec.class_counts), np.zeros(self.sums.shape[:2])
        for (number, own), fields in problem.by_panel(point["labels"]):
            flat = frozen(fields.reshape(len(fields), -1), np.int8)
            sums = self.counted[number], self.sums[own]
            move_between_classes(data.flat, planes[own], self.centre[own], classes, flat, *sums)
            if data.missing.size:  # they lie at the centre, so they are only in the counts
                joint = np.ravel_multi_index(tuple(flat[:, data.missing]), tuple(classes))
                missing[own] = np.bincount(joint, minlength=missing.shape[1])
        gram = self.sums.copy()
        gram[..., -1, -1] -= missing
        gram[..., 0, -1] = gram[..., -1, -1]
        return gram
