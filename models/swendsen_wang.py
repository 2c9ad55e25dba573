"""Cluster sweeps over a Potts prior (Swendsen and Wang, 1987).

Each edge with equal labels becomes a bond with probability 1 - exp(-beta). Each cluster of bonded
pixels then takes a new label, with odds exp(the sum of the field over the cluster).
"""

import math

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.models.lattice import EDGE_STEPS

Array = np.ndarray


@inline
def _root(parent: Array, pixel: int) -> int:
    while parent[pixel] != pixel:
        parent[pixel] = parent[parent[pixel]]
        pixel = parent[pixel]
    return pixel


@inline
def _equal_edges(values: Array, steps: Array) -> int:
    height, width = values.shape
    count = 0
    for edge in range(len(steps)):
        dy, dx = steps[edge, 0], steps[edge, 1]
        for y in range(height - dy):
            here, there = values[y, max(0, -dx) : width - max(0, dx)], values[y + dy, max(0, dx) :]
            for x in range(here.size):
                count += here[x] == there[x]
    return count


@inline
def _find_clusters(
    rng: np.random.Generator,
    labels: Array,
    steps: Array,
    bonds: float,
    among: float,
    replace: bool,
    cluster: Array,
) -> None:
    """Bond each equal edge with probability `bonds / among`, or without `replace`, exactly so many
    among all. `cluster` receives the first pixel of each pixel's cluster."""
    height, width = labels.shape
    bonded = np.empty(width, np.int32)
    for pixel in range(cluster.size):
        cluster[pixel] = pixel
    for edge in range(len(steps)):
        dy, dx = steps[edge, 0], steps[edge, 1]
        for y in range(height - dy):
            count = 0
            for x in range(max(0, -dx), width - max(0, dx)):
                if labels[y, x] == labels[y + dy, x + dx]:
                    bond = rng.random() * among < bonds  # joined later: a branch would mispredict
                    bonds, among = bonds - (bond and not replace), among - (not replace)
                    bonded[count] = y * width + x
                    count += bond
            for pixel in bonded[:count]:
                if edge == 0:  # along the row, where nothing is joined yet
                    cluster[pixel + 1] = cluster[pixel]
                else:
                    a, b = _root(cluster, pixel), _root(cluster, pixel + dy * width + dx)
                    cluster[max(a, b)] = min(a, b)
    for pixel in range(cluster.size):  # a parent always comes before its child
        cluster[pixel] = cluster[cluster[pixel]]


@inline
def _relabel_evenly(rng: np.random.Generator, flat: Array, cluster: Array, classes: int) -> None:
    for pixel in range(flat.size):
        first = cluster[pixel]
        flat[pixel] = int(rng.random() * classes) if first == pixel else flat[first]


@kernel
def _cluster_sweeps(
    rng: np.random.Generator, labels: Array, bond: float, classes: int, steps: Array, agreed: Array
) -> None:
    cluster = np.empty(labels.size, np.int32)
    for sweep in range(agreed.size):
        agreed[sweep] = _equal_edges(labels, steps)
        _find_clusters(rng, labels, steps, bond, 1.0, True, cluster)
        _relabel_evenly(rng, labels.ravel(), cluster, classes)


def cluster_sweeps(
    rng: np.random.Generator, labels: Array, beta: float, classes: int, neighbours: int, sweeps: int
) -> Array:
    """Move int8 `labels` (y, x) in place. Return the number of equal edges before each sweep."""
    agreed = np.zeros(sweeps, np.int64)
    steps = np.array(EDGE_STEPS[neighbours])
    _cluster_sweeps(rng, labels, -np.expm1(-float(beta)), int(classes), steps, agreed)
    return agreed


@inline
def _gibbs_given_bonds(
    rng: np.random.Generator, labels: Array, bonds: int, classes: int, steps: Array
) -> None:
    """Redraw each pixel, from p(z) in proportion to (equal edges choose `bonds`)."""
    (height, width), equal = labels.shape, _equal_edges(labels, steps)
    alike, odds = np.empty(classes, np.int64), np.empty(2 * len(steps) + 1)
    for y in range(height):
        for x in range(width):
            most = 0
            for label in range(classes):
                alike[label] = 0
            for edge in range(len(steps)):
                for way in (-1, 1):
                    row, column = y + way * steps[edge, 0], x + way * steps[edge, 1]
                    if 0 <= row < height and 0 <= column < width:
                        alike[labels[row, column]] += 1
                        most = max(most, alike[labels[row, column]])
            equal -= alike[labels[y, x]]
            odds[most], total = 1.0, 0.0
            for count in range(most, 0, -1):
                odds[count - 1] = odds[count] * max(1 - bonds / (equal + count), 0.0)
            for label in range(classes):
                total += odds[alike[label]]
            left, chosen = rng.random() * total, 0
            for label in range(classes - 1):
                left -= odds[alike[label]]
                chosen += left >= 0
            labels[y, x] = chosen
            equal += alike[chosen]


@kernel
def _fixed_bond_sweeps(
    rng: np.random.Generator, labels: Array, bonds: int, classes: int, steps: Array, inner: Array
) -> None:
    cluster, sweep = np.empty(labels.size, np.int32), 0
    while sweep < inner.size:
        if classes > 2:  # or a stray pixel would wait about so many sweeps to rejoin its region
            _gibbs_given_bonds(rng, labels, bonds, classes, steps)
        equal = _equal_edges(labels, steps)
        _find_clusters(rng, labels, steps, float(bonds), float(equal), False, cluster)
        _relabel_evenly(rng, labels.ravel(), cluster, classes)
        if equal >= bonds:  # which a start with too few equal edges soon reaches
            inner[sweep] = _equal_edges(cluster.reshape(labels.shape), steps)
            sweep += 1


def fixed_bond_sweeps(
    rng: np.random.Generator, labels: Array, bonds: int, classes: int, neighbours: int, sweeps: int
) -> Array:
    """Sweeps given the number of `bonds`, on which beta has no bearing.

    Return the number of edges, bonded or not, that lie within a cluster in each sweep.
    """
    inner, steps = np.zeros(sweeps, np.int64), np.array(EDGE_STEPS[neighbours])
    _fixed_bond_sweeps(rng, labels, int(bonds), int(classes), steps, inner)
    return inner


@inline
def _pick(rng: np.random.Generator, log_odds: Array, row: int, odds: Array) -> int:
    highest, total = -math.inf, 0.0
    for label in range(odds.size):
        highest = max(highest, log_odds[row, label])
    for label in range(odds.size):
        total += math.exp(log_odds[row, label] - highest)
        odds[label] = total
    point, chosen = rng.random() * total, 0
    for label in range(odds.size - 1):
        chosen += odds[label] <= point
    return chosen


@kernel
def _field_sweeps(
    rng: np.random.Generator, labels: Array, bond: float, field: Array, steps: Array, sweeps: int
) -> None:
    cluster, odds = np.empty(labels.size, np.int32), np.empty(len(field))
    flat, summed = labels.ravel(), np.empty((labels.size, len(field)))
    for _ in range(sweeps):
        _find_clusters(rng, labels, steps, bond, 1.0, True, cluster)
        for pixel in range(flat.size):
            first = cluster[pixel]
            for label in range(odds.size):
                before = 0.0 if first == pixel else summed[first, label]
                summed[first, label] = before + field[label, pixel]
        for pixel in range(flat.size):
            if cluster[pixel] == pixel:
                flat[pixel] = _pick(rng, summed, pixel, odds)
            flat[pixel] = flat[cluster[pixel]]


@kernel
def _exponent(labels: Array, beta: float, field: Array, steps: Array) -> float:
    total = beta * _equal_edges(labels, steps)
    for pixel, label in enumerate(labels.ravel()):
        total += field[label, pixel]
    return total


def exponent(labels: Array, beta: float, field: Array, neighbours: int) -> float:
    """beta * (equal edges) + the sum of each pixel's log odds in `field` (class, y, x)."""
    return _exponent(labels, float(beta), _flat(field), np.array(EDGE_STEPS[neighbours]))


def _flat(field: Array) -> Array:
    return np.require(field.reshape(len(field), -1), float, ("C", "W"))


def field_sweeps(
    rng: np.random.Generator, labels: Array, beta: float, field: Array, neighbours: int, sweeps: int
) -> None:
    """Move int8 `labels` (y, x) in place, under log odds `field` (class, y, x)."""
    steps = np.array(EDGE_STEPS[neighbours])
    _field_sweeps(rng, labels, -np.expm1(-float(beta)), _flat(field), steps, int(sweeps))
