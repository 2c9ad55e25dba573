"""Step 3: the sources, given the labels and the parameters."""

import numpy as np

from unbleed.custom_steps.base import Update
from unbleed.custom_steps.kernels.lane_math import stream_keys
from unbleed.custom_steps.kernels.sources import Conditional, draw_sources
from unbleed.custom_steps.label_fields import frozen
from unbleed.custom_steps.linear.base import LinearStep
from unbleed.custom_steps.linear.conditionals import SourceConditional, source_conditional
from unbleed.custom_steps.linear.states import image_data, rows_a_thread
from unbleed.models.family import Point
from unbleed.models.linear import forward
from unbleed.models.linear.problem import Problem
from unbleed.threads import run_bands


class SourceStep(LinearStep):
    """Draw all sources at each pixel from their joint normal conditional.

        s(r) ~ N(m, C),  C = (A' R⁻¹ A + V_z⁻¹)⁻¹,  m = C (A' R⁻¹ x(r) + V_z⁻¹ μ_z)

    `source_conditional` computes m and C. Any background is taken off x, an edge covers only part
    of μ, and a weight divides C.

    References
    ----------
    Su and Mohammad-Djafari (2007), section 3.2, "Sampling S".
    """

    name = "sources"
    roles = ("sources",)

    def conditional(self, point: Point) -> SourceConditional:
        return source_conditional(self.problem, self.problem.matrices(point))

    def update(self, point: Point) -> Update:
        return {"sources": conditional_sources(self.rng, self.problem, point)}


def conditional_sources(rng: np.random.Generator, problem: Problem, point: Point) -> np.ndarray:
    dist, planes = source_conditional(problem, problem.matrices(point)), problem.groups.sources
    distinct = slice(None if problem.classes_differ_in_variance else 1)
    roots = np.linalg.cholesky(dist.covariance[:, distinct])
    offset = dist.offset[..., None] + dist.gain @ problem.centre[:, None, :, None]
    tables = [
        np.ascontiguousarray(table.transpose(0, 2, 3, 1), np.float32)
        for table in (offset, np.concatenate((dist.gain[:, distinct], roots), -1))
    ]
    sources, (height, width) = np.empty(problem.source_shape, np.float32), problem.data.shape
    keys = stream_keys(rng, len(planes), planes.shape[1] + 1)
    weight = frozen(point["weight"] if problem.spec.tails else np.empty((0, width)), np.float32)
    for (_, own), labels in problem.by_panel(point["labels"]):
        states = problem.states.at(labels, point["edge"] if problem.spec.edges else None)
        conditional = Conditional(planes[own].copy(), *(table[own] for table in tables))
        given = image_data(problem, point, own), conditional, states, weight, keys[own], sources
        run_bands(draw_sources, height, *given, grain_size=rows_a_thread(problem))
    missing = problem.data.missing
    sources.reshape(planes.size, -1)[:, missing] = missing_sources(rng, problem, point)
    return sources


def conditional_logp(problem: Problem, point: Point) -> np.ndarray:
    """-(s - m)' C⁻¹ (s - m) / 2 at each pixel (y, x), without the variants for real paper."""
    dist, groups = source_conditional(problem, problem.matrices(point)), problem.groups
    sources, total = point["sources"].reshape(groups.sources.size, -1), 0
    for (_, own), labels in problem.by_panel(point["labels"]):
        state, x = problem.states.at(labels, None).ravel(), problem.data.flat[groups.data[own]]
        mean = dist.offset[own][:, state] + np.einsum("gpji,gip->gpj", dist.gain[own][:, state], x)
        gap, precision = sources[groups.sources[own]].mT - mean, np.linalg.inv(dist.covariance[own])
        total -= np.einsum("gpi,gpij,gpj->p", gap, precision[:, state], gap) / 2
    return np.reshape(total, problem.data.shape)


def missing_sources(rng: np.random.Generator, problem: Problem, point: Point) -> np.ndarray:
    """(source plane, missing pixel). There the sources follow their class alone."""
    data, planes = problem.data, problem.groups.sources.size
    if not data.missing.size:
        return np.empty((planes, 0))
    y, x = np.unravel_index(data.missing, data.shape)
    names = {"labels", *problem.pixel_fields} - {"sources"}
    there = {name: point[name][..., None, y, x] for name in names}
    drawn = forward.draw_sources(rng, problem.spec, problem.values(point) | there, there["labels"])
    return drawn.reshape(planes, -1)
