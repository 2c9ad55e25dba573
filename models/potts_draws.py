"""Draws from the Potts prior."""

import numpy as np
from scipy.special import softmax

from unbleed.models.normaliser import is_near_transition, potts_normaliser
from unbleed.models.swendsen_wang import cluster_sweeps, field_sweeps, fixed_bond_sweeps


def draw_potts(
    rng: np.random.Generator,
    shape: tuple[int, int],
    beta: float,
    classes: int = 2,
    neighbours: int = 4,
    sweeps: int = 100,
    field: np.ndarray | None = None,
) -> np.ndarray:
    """One label field (y, x) from the Potts prior with coupling `beta` on each edge.

    `field` holds log odds that broadcast to (y, x, class).

    Returns
    -------
    int8 array (y, x)

    Examples
    --------
    >>> draw_potts(np.random.default_rng(0), (20, 30), beta=0.6).shape
    (20, 30)
    """
    # From one label everywhere: clusters break up quickly, but domain walls are slow to go.
    labels = np.zeros(shape, np.int8)
    if field is not None:
        field = np.moveaxis(np.broadcast_to(field, (*shape, classes)), -1, 0)
        labels[:] = field.argmax(0)
        field_sweeps(rng, labels, beta, field, neighbours, 20 * sweeps)  # as walls move slowly
        return labels
    if classes > 2 and is_near_transition(beta, classes, neighbours, 0.95, 1.08):
        # There the sweeps would keep to the phase that they start in, so Z picks the phase.
        log_z = potts_normaliser(labels.shape, classes, neighbours)
        bonds = rng.choice(log_z.bonds, p=softmax(log_z.terms(beta)))
        fixed_bond_sweeps(rng, labels, bonds, classes, neighbours, 3 * sweeps)
    cluster_sweeps(rng, labels, beta, classes, neighbours, sweeps)
    return labels
