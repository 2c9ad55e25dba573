"""Draws from the Potts prior."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import softmax

from unbleed.models.neighbourhood import Neighbourhood, checked_neighbourhood
from unbleed.models.normaliser import is_near_transition, potts_normaliser
from unbleed.models.swendsen_wang import cluster_sweeps, field_sweeps, fixed_bond_sweeps

_SWEEPS = 100


def draw_potts(
    rng: np.random.Generator,
    shape: Any,
    beta: float,
    classes: int = 2,
    neighbours: int | None = None,
    sweeps: int = _SWEEPS,
    field: np.ndarray | None = None,
) -> np.ndarray:
    """One label field from the Potts prior with coupling `beta` on each edge.

    `shape` is what `Potts` takes as its `lattice`, or the sparse weights of a `graph`. `field`
    holds log odds that broadcast to (*sites, class).

    Returns
    -------
    int8 array (y, x), (z, y, x) or (node)

    Examples
    --------
    >>> draw_potts(np.random.default_rng(0), (20, 30), beta=0.6).shape
    (20, 30)
    """
    lattice, graph = (None, shape) if sparse.issparse(shape) else (shape, None)
    neighbourhood, unit = checked_neighbourhood(lattice, graph, neighbours)
    return draw_labels(rng, neighbourhood, beta * unit, classes, field, sweeps)


def draw_labels(
    rng: np.random.Generator,
    neighbourhood: Neighbourhood,
    beta: float,
    classes: int,
    field: np.ndarray | None = None,
    sweeps: int = _SWEEPS,
) -> np.ndarray:
    # From one label everywhere: clusters break up quickly, but domain walls are slow to go.
    labels = np.zeros(neighbourhood.shape, np.int8)
    if field is not None:
        field = np.moveaxis(np.broadcast_to(field, (*labels.shape, classes)), -1, 0)
        labels[:] = field.argmax(0)
        field_sweeps(rng, labels, beta, field, neighbourhood, 20 * sweeps)  # as walls move slowly
        return labels
    if classes > 2 and neighbourhood.is_weighted:
        sweeps *= 20  # there is no Z to pick the phase at a transition
    elif classes > 2 and is_near_transition(beta, classes, neighbourhood, 0.95, 1.08):
        # There the sweeps would keep to the phase that they start in, so Z picks the phase.
        log_z = potts_normaliser(neighbourhood, classes)
        bonds = rng.choice(log_z.bonds, p=softmax(log_z.terms(beta)))
        fixed_bond_sweeps(rng, labels, bonds, classes, neighbourhood, 3 * sweeps)
    cluster_sweeps(rng, labels, beta, classes, neighbourhood, sweeps)
    return labels
