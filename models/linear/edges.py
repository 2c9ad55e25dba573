"""Stroke edges: an inked pixel may be part ink and part paper, which is class 0."""

from typing import Any, NamedTuple, Self

import numpy as np

from unbleed.models.lattice import joint_classes
from unbleed.models.linear.spec import ModelSpec

EDGE_DIMS = ("source", "y", "x")


def covered_mean(mean: Any, paper: Any, bare: Any) -> Any:
    """For arrays or tensors, where the share `bare` of a pixel is paper."""
    return mean + bare * (paper - mean)


def bare_share(spec: ModelSpec, edge: Any) -> Any:
    """(source, 1, y, x), from the field `edge`. On paper it makes no difference."""
    return (1 - np.array(spec.edge_covers, np.float32))[:, None, None, None] * edge[:, None]


def draw_edges(rng: np.random.Generator, chance: float, shape: tuple[int, ...]) -> np.ndarray:
    return (rng.random(shape, np.float32) < chance).view(np.int8)


class States(NamedTuple):
    """What a pixel may be. Without edges, these are the joint classes."""

    counts: tuple[int, ...]  # of each source's own states
    labels: np.ndarray  # (state, source)
    edge: np.ndarray  # (state, source)
    joint: np.ndarray  # the joint class of each
    log_chance: np.ndarray  # of each, given its joint class

    @classmethod
    def of(cls, spec: ModelSpec) -> Self:
        forms, on_edge = (2, spec.edge_chance) if spec.edges else (1, 0)
        counts = tuple(1 + forms * (classes - 1) for classes in spec.class_counts)
        own = joint_classes(counts)
        labels, edge = -(-own // forms), own % forms
        chance = np.where(labels, np.where(edge, on_edge, 1 - on_edge), 1)
        joint = np.ravel_multi_index(tuple(labels.T), spec.class_counts)
        return cls(counts, labels, edge, joint, np.log(chance).sum(1))

    def at(self, labels: np.ndarray, edge: np.ndarray | None) -> np.ndarray:
        """The state of each pixel, from fields (source, ...)."""
        own = labels if edge is None else 2 * labels - edge * (labels > 0)
        return numbered_jointly(own, self.counts)


def numbered_jointly(fields: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    """As `numpy.ravel_multi_index`, in int32 and several times faster."""
    joint = np.zeros(fields.shape[1:], np.int32)
    for count, each in zip(counts, fields, strict=True):
        joint *= count
        joint += each
    return joint
