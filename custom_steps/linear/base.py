"""What the steps of the linear model share: their base class, and sums over the current sources."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm

from unbleed.custom_steps.base import ModelStep
from unbleed.custom_steps.kernels.sources import Reference, add_up_sources, chunks
from unbleed.custom_steps.label_fields import frozen
from unbleed.errors import InputError
from unbleed.models.family import Point
from unbleed.models.linear.graph_match import LinearMatch
from unbleed.models.linear.problem import Problem
from unbleed.threads import run_bands

_CHUNKS_A_THREAD = 24


class SourceMoments(NamedTuple):
    """Kept about the `mixing` and `mean` of the time, so that no large sums cancel."""

    gram: np.ndarray  # (group, n, n) over (residuals, sources, 1)
    mixing: np.ndarray
    by_class: np.ndarray  # count, sum and sum of squares, each (group, source plane, label)
    mean: np.ndarray

    def gram_at(self, mixing: np.ndarray, shift: np.ndarray | None = None) -> np.ndarray:
        """`gram` for another mixing, and for sources with a constant `shift` added."""
        groups, width, depth = mixing.shape
        change = np.tile(np.eye(width + depth + 1), (groups, 1, 1))
        change[:, :width, width:-1] = self.mixing - mixing
        if shift is not None:
            change[:, :width, -1] = -(mixing @ shift[..., None])[..., 0]
            change[:, width:-1, -1] = shift
        return change @ self.gram @ change.mT

    def class_sums(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each class's count, and its sum and sum of squares about another mean."""
        count, summed, squared = self.by_class
        gap = self.mean - mean
        return (
            count,
            summed + count * gap,
            np.maximum(squared + gap * (2 * summed + count * gap), 0),
        )


def source_moments(problem: Problem, point: Point) -> SourceMoments:
    """The residuals count where there are data, and the classes' sums everywhere."""
    data, members = problem.data, problem.sources.members(point["labels"])
    members = members.reshape(len(problem.panels), problem.spec.sources, -1)
    fields = data.flat, point["sources"].reshape(-1, data.seen.size), members
    everywhere = _add_up(problem, point, *fields)
    if not data.missing.size:
        return everywhere
    pixels, values = data.observed
    seen = _add_up(problem, point, values, *(each.take(pixels, -1) for each in fields[1:]))
    return everywhere._replace(gram=seen.gram)


def _add_up(
    problem: Problem, point: Point, data: np.ndarray, sources: np.ndarray, members: np.ndarray
) -> SourceMoments:
    mixing = problem["mixing"].grouped(point).astype(np.float32)
    mean = problem["class_mean"].grouped(point).astype(np.float32)
    groups, sources = problem.groups, frozen(sources, np.float32)
    size, count = sum(mixing.shape[1:]) + 1, chunks(data.shape[1])
    grams, by_class = [], []
    for panel, labels in zip(problem.panels, members, strict=True):
        own = panel.groups
        owners = groups.sources[0] // groups.channels
        about = Reference(groups.data[own], groups.sources[own], owners, mixing[own], mean[own])
        sums = np.zeros((count, len(mean[own]), size, size)), np.empty((count, 3, *mean[own].shape))
        fields = (data, sources, frozen(labels, np.int8))
        run_bands(add_up_sources, count, *fields, about, *sums, grain_size=_CHUNKS_A_THREAD)
        grams.append(sums[0].sum(0))
        by_class.append(sums[1].sum(0))
    lower = np.concatenate(grams)
    gram = lower + lower.mT - lower * np.eye(size)
    return SourceMoments(gram, mixing, np.concatenate(by_class, axis=1), mean)


class MomentCache:
    """Lets the steps of one sweep share a single pass over the sources."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._kept: tuple[np.ndarray, np.ndarray, SourceMoments] | None = None

    def keep(self, point: Point, moments: SourceMoments) -> None:
        sources, labels = point["sources"], point["labels"]
        # Steps never write into a point, but PyMC's workers reuse one block of shared memory.
        reusable = sources.flags.owndata and labels.flags.owndata
        self._kept = (sources, labels, moments) if reusable else None

    def get(self, problem: Problem, point: Point) -> SourceMoments:
        if self._kept and self._kept[0] is point["sources"] and self._kept[1] is point["labels"]:
            return self._kept[2]
        moments = source_moments(problem, point)
        self.keep(point, moments)
        return moments


class LinearStep(ModelStep):
    """A step for a model from `build_model`. Subclasses name the `roles` that they move.

    The steps of one sweep may share their match of the model, and their sums over the sources.
    """

    roles: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        linear: LinearMatch | None = None,
        moments: MomentCache | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        self.linear = linear or LinearMatch.of(model)
        if not self.applies(self.linear):
            raise InputError(f"{type(self).__name__} is not exact for this model")
        self.problem, self._moments = self.linear.problem, moments or MomentCache()
        super().__init__([model[name] for name in self.variables(self.linear)], model, rng)

    @classmethod
    def variables(cls, linear: LinearMatch) -> list[str]:
        """The names of the free variables that this step would move."""
        fields = {"labels": linear.moves_labels, "sources": linear.owns_sources}
        problem = linear.problem
        parameters = [problem[role].variable for role in cls.roles if problem.movable(role)]
        return [role for role in cls.roles if fields.get(role)] + parameters

    @classmethod
    def applies(cls, linear: LinearMatch) -> bool:
        """Whether it is exact: by default, if all that it moves or integrates out is still ours."""
        has_all = len(cls.variables(linear)) == len(cls.roles)
        return has_all and (linear.owns_sources or not cls.integrates)

    def reset(self) -> None:
        self._moments.clear()

    def known(self, point: Point) -> Point:
        return self.linear.known(point)

    def moments(self, point: Point) -> SourceMoments:
        return self._moments.get(self.problem, point)
