"""Exact sums over every labelling of a tiny lattice, and draws held against them."""

import arviz as az
import numpy as np
from scipy import sparse, special

from unbleed.models.lattice import edge_ends


def _volume(shape, neighbours, farthest):
    places = np.argwhere(np.ones(shape))
    steps = np.abs(places - places[:, None])
    weights = (steps.max(2) == 1) & (steps.sum(2) <= farthest)
    return {"lattice": shape, "neighbours": neighbours}, shape, 1.0 * weights


def _graph(values):
    """Three triangles, a node that hangs from one of them, and a node by itself."""
    weights = np.zeros((7, 7))
    weights[[0, 0, 1, 1, 2, 2, 3, 4], [1, 2, 2, 3, 3, 4, 4, 5]] = values
    weights += weights.T
    return {"graph": sparse.csr_array(weights)}, (7,), weights


# What `Potts` takes, the shape of a field, and the weights, which owe nothing to our code.
SITES = {
    "volume": _volume((2, 2, 2), 6, 1),
    "volume of 18": _volume((2, 2, 2), 18, 2),
    "volume of 26": _volume((2, 2, 2), 26, 3),
    "graph": _graph(1),
    "halved graph": _graph(0.5),
    "weighted graph": _graph([2, 0.3, 1, 1.5, 0.5, 2.5, 1, 3]),
}


def equal_weight(labels, weights):
    """Of labels (draw, source, *sites), as (draw, source)."""
    flat = labels.reshape(*labels.shape[:2], -1)
    return ((flat[..., None] == flat[..., None, :]) * weights).sum((2, 3)) / 2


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
