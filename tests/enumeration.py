"""Exact sums over every labelling of a tiny lattice, and draws held against them."""

import arviz as az
import numpy as np
from scipy import special

from unbleed.models.lattice import edge_ends


def labellings(classes, shape):
    sizes = np.repeat(classes, np.prod(shape))
    every = np.unravel_index(np.arange(sizes.prod()), sizes)
    return np.array(every, np.int8).T.reshape(-1, len(classes), *shape)


def equal_edges(labels, neighbours):
    return sum((a == b).sum((-2, -1)) for a, b in edge_ends(labels, neighbours))


def events(labels):
    """Each label being 1, and equalling its neighbour in the row and the other source's."""
    parts = (labels == 1, labels[..., 1:] == labels[..., :-1], labels[:, 0] == labels[:, -1])
    return np.hstack([part.reshape(len(labels), -1) for part in parts]).astype(float)


def assert_frequencies(draws, every, log_weights):
    exact, seen = special.softmax(log_weights) @ events(every), events(np.array(draws))
    uncertain = (exact > 0.01) & (exact < 0.99)
    assert uncertain.sum() > 8
    errors = [az.mcse(column[None]) for column in seen.T[uncertain]]
    assert np.abs((seen.mean(0) - exact)[uncertain] / errors).max() < 4


def run(step, point, sweeps):
    step.setup_chain(np.random.default_rng(5), 0, sweeps)
    draws = []
    for _ in range(sweeps):
        point, _ = step.step(point)
        draws.append(point["labels"])
    return draws
