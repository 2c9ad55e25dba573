"""Cluster sweeps over a Potts field (Swendsen and Wang, 1987).

Each edge with equal labels becomes a bond with probability 1 - exp(-beta w). Each cluster of bonded
sites then takes a new label, with odds exp(the sum of the field over the cluster).
"""

import math

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.models.neighbourhood import Edges, Neighbourhood

Array = np.ndarray
NEGLIGIBLE = -40.0  # log odds that no float64 uniform could pick


@inline
def _root(parent: Array, site: int) -> int:
    while parent[site] != site:
        parent[site] = parent[parent[site]]
        site = parent[site]
    return site


@inline
def _equal_edges(values: Array, edges: Edges, found: Array) -> int:
    """List in `found` the edges whose ends have equal `values`, and return their number."""
    first, second, count = edges.first, edges.second, 0
    for edge in range(first.size):
        found[count] = edge  # and counted without a branch, which would mispredict
        count += values[np.uint32(first[edge])] == values[np.uint32(second[edge])]
    return count


@inline
def _join(edges: Edges, bonds: Array, cluster: Array) -> None:
    """`cluster` receives the first site of each site's cluster."""
    for site in range(cluster.size):
        cluster[site] = site
    for edge in bonds:
        a, b = _root(cluster, edges.first[edge]), _root(cluster, edges.second[edge])
        cluster[max(a, b)] = min(a, b)
    for site in range(cluster.size):  # a parent always comes before its child
        cluster[site] = cluster[cluster[site]]


@inline
def _find_clusters(
    rng: np.random.Generator,
    labels: Array,
    edges: Edges,
    chance: Array,
    room: Array,
    cluster: Array,
) -> int:
    """`chance` is that of a bond on each edge, or on all. Return the number of equal edges."""
    equal, count = _equal_edges(labels, edges, room), 0
    for at in range(equal):
        edge = room[count] = room[at]
        count += rng.random() < chance[edge if chance.size > 1 else 0]
    _join(edges, room[:count], cluster)
    return equal


def _bond_chance(beta: float, neighbourhood: Neighbourhood) -> Array:
    weight = neighbourhood.edges.weight if neighbourhood.is_weighted else np.ones(1)
    return -np.expm1(-float(beta) * weight)


@inline
def _relabel_evenly(rng: np.random.Generator, labels: Array, cluster: Array, classes: int) -> None:
    for site in range(labels.size):
        first = cluster[site]
        labels[site] = int(rng.random() * classes) if first == site else labels[first]


@kernel
def _cluster_sweeps(
    rng: np.random.Generator, labels: Array, edges: Edges, chance: Array, classes: int, equal: Array
) -> None:
    room, cluster = np.empty(edges.first.size + 1, np.int32), np.empty(labels.size, np.int32)
    for sweep in range(equal.size):
        equal[sweep] = _find_clusters(rng, labels, edges, chance, room, cluster)
        _relabel_evenly(rng, labels, cluster, classes)


def cluster_sweeps(
    rng: np.random.Generator,
    labels: Array,
    beta: float,
    classes: int,
    neighbourhood: Neighbourhood,
    sweeps: int,
) -> Array:
    """Move contiguous int8 `labels` in place. Return the number of equal edges before each
    sweep."""
    chance, equal = _bond_chance(beta, neighbourhood), np.zeros(sweeps, np.int64)
    _cluster_sweeps(rng, labels.ravel(), neighbourhood.edges, chance, int(classes), equal)
    return equal


@inline
def pick(rng: np.random.Generator, odds: Array) -> int:
    """An index, by the log `odds`, which are overwritten; or -1 if none is finite."""
    highest, chosen, total = -math.inf, -1, 0.0
    for at in range(odds.size):
        if odds[at] > highest:  # never for NaN, which so counts as impossible
            highest, chosen = odds[at], at
    if not math.isfinite(highest):
        return -1
    for at in range(odds.size):
        gap = odds[at] - highest
        odds[at] = 1.0 if gap == 0 else math.exp(gap) if gap > NEGLIGIBLE else 0.0
        total += odds[at]
    left = rng.random() * total
    for at in range(odds.size):
        left -= odds[at]
        if left < 0:
            return at
    return chosen


@kernel
def _field_sweeps(
    rng: np.random.Generator, labels: Array, edges: Edges, chance: Array, field: Array, sweeps: int
) -> None:
    room, cluster = np.empty(edges.first.size + 1, np.int32), np.empty(labels.size, np.int32)
    summed, odds = np.empty(field.shape), np.empty(len(field))
    for _ in range(sweeps):
        _find_clusters(rng, labels, edges, chance, room, cluster)
        for label in range(odds.size):
            for site in range(labels.size):
                summed[label, site] = 0.0  # a cluster's first site comes before its others
                summed[label, np.uint32(cluster[site])] += field[label, site]
        for site in range(labels.size):
            if cluster[site] == site:
                for label in range(odds.size):
                    odds[label] = summed[label, site]
                chosen = pick(rng, odds)
                labels[site] = labels[site] if chosen < 0 else chosen
            labels[site] = labels[cluster[site]]


def field_sweeps(
    rng: np.random.Generator,
    labels: Array,
    beta: float,
    field: Array,
    neighbourhood: Neighbourhood,
    sweeps: int,
) -> None:
    """Move contiguous int8 `labels` in place, under log odds `field` (class, *sites)."""
    flat = np.require(field.reshape(len(field), -1), float, ("C", "W"))
    chance = _bond_chance(beta, neighbourhood)
    _field_sweeps(rng, labels.ravel(), neighbourhood.edges, chance, flat, int(sweeps))


@inline
def _gibbs_given_bonds(
    rng: np.random.Generator,
    labels: Array,
    bonds: int,
    classes: int,
    rows: Array,
    others: Array,
    equal: int,
) -> None:
    """Redraw each site, from p(z) in proportion to (`equal` edges choose `bonds`)."""
    alike, odds = np.empty(classes, np.int64), np.empty(np.diff(rows).max() + 1)
    for site in range(labels.size):
        most = 0
        for label in range(classes):
            alike[label] = 0
        for at in range(rows[site], rows[site + 1]):
            label = labels[np.uint32(others[at])]
            alike[label] += 1
            most = max(most, alike[label])
        equal -= alike[labels[site]]
        odds[most], total = 1.0, 0.0
        for count in range(most, 0, -1):
            odds[count - 1] = odds[count] * max(1 - bonds / (equal + count), 0.0)
        for label in range(classes):
            total += odds[alike[label]]
        left, chosen = rng.random() * total, 0
        for label in range(classes - 1):
            left -= odds[alike[label]]
            chosen += left >= 0
        labels[site] = chosen
        equal += alike[chosen]


@kernel
def _fixed_bond_sweeps(
    rng: np.random.Generator,
    labels: Array,
    bonds: int,
    classes: int,
    edges: Edges,
    rows: Array,
    others: Array,
    inner: Array,
) -> None:
    room, cluster = np.empty(edges.first.size + 1, np.int32), np.empty(labels.size, np.int32)
    sweep = 0
    while sweep < inner.size:
        if classes > 2:  # or a stray site would wait about so many sweeps to rejoin its region
            equal = _equal_edges(labels, edges, room)
            _gibbs_given_bonds(rng, labels, bonds, classes, rows, others, equal)
        equal, count = _equal_edges(labels, edges, room), 0
        for at in range(equal):  # exactly so many of them, without replacement
            room[count] = room[at]
            count += rng.random() * (equal - at) < bonds - count
        _join(edges, room[:count], cluster)
        _relabel_evenly(rng, labels, cluster, classes)
        if equal >= bonds:  # which a start with too few equal edges soon reaches
            inner[sweep] = _equal_edges(cluster, edges, room)
            sweep += 1


def fixed_bond_sweeps(
    rng: np.random.Generator,
    labels: Array,
    bonds: int,
    classes: int,
    neighbourhood: Neighbourhood,
    sweeps: int,
) -> Array:
    """Sweeps given the number of `bonds`, on which beta has no bearing if all weights are 1.

    Return the number of edges, bonded or not, that lie within a cluster in each sweep.
    """
    inner, matrix = np.zeros(sweeps, np.int64), neighbourhood.matrix
    graph = neighbourhood.edges, matrix.indptr, matrix.indices
    _fixed_bond_sweeps(rng, labels.ravel(), int(bonds), int(classes), *graph, inner)
    return inner
