"""Updates of Potts label fields on any neighbourhood, given each joint class's score at each site.

Scores are (joint class, *sites), and minus infinity forbids a class. Images go to the tuned kernels
of `label_fields` where those are exact.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import entr

from unbleed.custom_steps.kernels.graph import Adjacency, draw_sites, relax_sites
from unbleed.custom_steps.label_fields import given_planes
from unbleed.errors import InputError
from unbleed.models.lattice import joint_classes
from unbleed.models.neighbourhood import Lattice, Neighbourhood, is_image
from unbleed.models.swendsen_wang import field_sweeps

FORBIDDEN = -200.0  # log odds that stand for minus infinity, which the tuned kernels can't take
_PLACES = {1: "node {}", 2: "row {}, column {}", 3: "slice {}, row {}, column {}"}

type Sweeper = Callable[[np.random.Generator, np.ndarray], np.ndarray]


class Fields(NamedTuple):
    """The Potts prior of each of some label fields."""

    beta: np.ndarray
    classes: tuple[int, ...]
    neighbourhoods: tuple[Neighbourhood, ...]

    @property
    def image(self) -> Lattice | None:
        """If they share one lattice of pixels, and no coupling could outweigh `FORBIDDEN`."""
        first, *others = set(self.neighbourhoods)
        if others or not isinstance(first, Lattice) or not is_image(first):
            return None
        return first if self.beta.sum() * first.neighbours < -FORBIDDEN / 2 else None

    def sweeper(self, scores: np.ndarray, sweeps: int = 1) -> Sweeper:
        """What gives new labels (field, *sites), after so many Gibbs sweeps from the old."""
        if (image := self.image) and np.isfinite(scores).all():
            lattice, weights = given_planes(
                relative(scores, dtype=np.float32), self.classes, image.neighbours
            )
            return partial(lattice.draw, weights=weights, beta=self.beta, sweeps=sweeps)
        given = self._for_kernels(scores)

        def draw(rng: np.random.Generator, labels: np.ndarray) -> np.ndarray:
            drawn = np.array(labels, np.int8, order="C")
            for _ in range(sweeps):
                if (site := draw_sites(rng, drawn.reshape(len(drawn), -1), *given)) >= 0:
                    place = _PLACES[drawn.ndim - 1].format(*np.unravel_index(site, drawn.shape[1:]))
                    raise InputError(
                        f"no class has a finite logp at {place}; "
                        "look for NaN in the data, terms that contradict each other, or a bad start"
                    )
            return drawn

        return draw

    def draw(
        self, rng: np.random.Generator, labels: np.ndarray, scores: np.ndarray, sweeps: int = 1
    ) -> np.ndarray:
        flat = labels.reshape(len(labels), -1)
        if flat.min() < 0 or (flat.max(1) >= self.classes).any():
            raise InputError(f"the labels must count from 0 and stay below {self.classes}")
        return self.sweeper(scores, sweeps)(rng, labels)

    def move_clusters(
        self, rng: np.random.Generator, labels: np.ndarray, scores: np.ndarray
    ) -> None:
        """A Swendsen-Wang sweep over each field of int8 `labels` given the others, in place."""
        flat, table = labels.reshape(len(labels), -1), scores.reshape(*self.classes, -1)
        for field, (beta, classes, neighbourhood) in enumerate(zip(*self, strict=True)):
            index = *flat[:field], np.arange(classes)[:, None], *flat[field + 1 :]
            own = table[*index, np.arange(flat.shape[1])] if len(flat) > 1 else table
            field_sweeps(rng, flat[field], beta, own, neighbourhood, 1)

    def relax(
        self, soft: np.ndarray, scores: np.ndarray, passes: int
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Mean-field passes from the probabilities `soft` (field, label, *sites), under `relative`
        scores. Return the new ones, those of the joint classes, and the bound

        F = Σ_r Σ_z q_r(z) [score_r(z) - log q_r(z)] + Σ_j β_j E[S_j]
        """
        if image := self.image:
            lattice, weights = given_planes(scores, self.classes, image.neighbours)
            packed = lattice.pack(soft)
            for _ in range(passes):
                bound, joint = lattice.relax(packed, weights, self.beta)
            return lattice.unpack(packed), joint, bound + scores[0].sum()
        given, joint = self._for_kernels(scores), np.empty(scores.shape)
        by_site = np.array(soft.reshape(*soft.shape[:2], -1).mT, float, order="C")
        for _ in range(passes):
            relax_sites(by_site, *given, joint.reshape(len(joint), -1))
        bound = np.vdot(joint, scores) + entr(joint).sum()
        for beta, neighbourhood, own in zip(self.beta, self.neighbourhoods, by_site, strict=True):
            bound += beta * np.vdot(own, neighbourhood.matrix @ own) / 2
        return by_site.mT.reshape(soft.shape), joint, float(bound)

    def _for_kernels(
        self, scores: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Adjacency]:
        flat = np.ascontiguousarray(scores, float).reshape(len(scores), -1)
        beta = np.array(self.beta, float)
        return flat, joint_classes(self.classes), beta, _adjacency(self.neighbourhoods)


def relative(scores: np.ndarray, lowest: float = FORBIDDEN, dtype: DTypeLike = float) -> np.ndarray:
    """Against each site's best."""
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.subtract(scores, scores.max(0), np.empty(scores.shape, dtype), casting="unsafe")
        return np.fmax(gaps, lowest, out=gaps)


@lru_cache(maxsize=4)
def _adjacency(neighbourhoods: Sequence[Neighbourhood]) -> Adjacency:
    matrices = {each: each.matrix for each in neighbourhoods}
    ends = np.cumsum([0, *(matrix.nnz for matrix in matrices.values())])
    starts = dict(zip(matrices, ends, strict=False))
    return Adjacency(
        np.array([matrices[each].indptr + starts[each] for each in neighbourhoods], np.int64),
        np.concatenate([matrix.indices for matrix in matrices.values()], dtype=np.int32),
        np.concatenate([matrix.data for matrix in matrices.values()]),
    )
