"""Which sites of a Potts field are neighbours: on a lattice, in a volume, or in a weighted
graph."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from unbleed.compiled import kernel
from unbleed.errors import InputError, whole_number
from unbleed.models.lattice import EDGE_STEPS, edge_count, edge_indices

Array = np.ndarray
MOST_SITES, MOST_EDGES = 250_000_000, 1_000_000_000  # the kernels number both in int32
SITE_DIMS = {1: ("node",), 2: ("y", "x"), 3: ("z", "y", "x")}
_ROUNDING = 1e-6  # by which a weight may differ from its mirror image, relatively


class Edges(NamedTuple):
    """Each once, by the flat positions of its ends."""

    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray


class Neighbourhood(ABC):
    """The edges between the sites of fields (..., *shape)."""

    shape: tuple[int, ...]
    is_weighted = False

    @abstractmethod
    def pairs(self) -> Iterator[tuple[Any, Any, Any]]:
        """For each group of edges: the indices of its two ends in a field, and its weights."""

    @property
    @abstractmethod
    def degree(self) -> float:
        """The number of neighbours of a typical site."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dims(self) -> tuple[str, ...]:
        return SITE_DIMS[len(self.shape)]

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    @property
    def edges(self) -> Edges:
        return _edges(self)

    @property
    def matrix(self) -> sparse.csr_array:
        """The weights, as (site, site)."""
        return _matrix(self)

    def agreement(self, labels: np.ndarray) -> float:
        """S(z) = Σ w [z_r = z_r'] over the edges, for one field."""
        equal = ((labels[a] == labels[b], weight) for a, b, weight in self.pairs())
        return float(sum(w @ e if self.is_weighted else np.count_nonzero(e) for e, w in equal))

    def alike(self, labels: np.ndarray, classes: int, sites: np.ndarray) -> np.ndarray:
        """The weight of the neighbours with each label, as (label, site), at flat `sites`."""
        matrix, found = self.matrix, np.zeros((classes, sites.size))
        _add_alike(matrix.indptr, matrix.indices, matrix.data, labels.ravel(), sites, found)
        return found


@kernel
def _add_alike(
    rows: Array, others: Array, weights: Array, labels: Array, sites: Array, found: Array
) -> None:
    for number, site in enumerate(sites):
        for at in range(rows[site], rows[site + 1]):
            found[labels[others[at]], number] += weights[at]


@lru_cache(maxsize=4)
def _edges(neighbourhood: Neighbourhood) -> Edges:
    numbers = np.arange(neighbourhood.size, dtype=np.int32).reshape(neighbourhood.shape)
    groups = [
        (numbers[a].ravel(), numbers[b].ravel(), np.broadcast_to(weight, numbers[a].size))
        for a, b, weight in neighbourhood.pairs()
    ]
    return Edges(*map(np.concatenate, zip(*groups, strict=True)))


@lru_cache(maxsize=4)
def _matrix(neighbourhood: Neighbourhood) -> sparse.csr_array:
    first, second, weight = neighbourhood.edges
    upper = sparse.csr_array((weight, (first, second)), (neighbourhood.size,) * 2)
    return upper + upper.T


@dataclass(frozen=True)
class Lattice(Neighbourhood):
    """Pixels (y, x) with 4 or 8 `neighbours`, or voxels (z, y, x) with 6, 18 or 26."""

    shape: tuple[int, ...]
    neighbours: int

    def pairs(self) -> Iterator[tuple[Any, Any, float]]:
        return ((a, b, 1.0) for a, b in edge_indices(self.neighbours))

    @property
    def degree(self) -> float:
        return self.neighbours


class Graph(Neighbourhood):
    """Nodes, joined by the entries of an `upper` triangle."""

    def __init__(self, upper: sparse.coo_array) -> None:
        self.shape, self._weights = upper.shape[:1], upper.data
        self._ends = np.array(upper.coords, np.int32)
        self.is_weighted = bool((upper.data != 1).any())
        self._key = self.shape, hashlib.sha256(self._ends.tobytes() + upper.data.tobytes()).digest()

    def pairs(self) -> Iterator[tuple[Any, Any, np.ndarray]]:
        yield (..., self._ends[0]), (..., self._ends[1]), self._weights

    @property
    def degree(self) -> float:
        return max(2 * self._weights.size / max(np.unique(self._ends).size, 1), 1)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Graph({self.size} nodes, {self._key[1].hex()})"


def is_image(neighbourhood: Neighbourhood) -> bool:
    return len(neighbourhood.shape) == 2


def checked_neighbourhood(
    lattice: Any, graph: Any, neighbours: int | None
) -> tuple[Neighbourhood, float]:
    """Also a factor for beta: if all weights are equal, that is their value, and they become 1."""
    if (lattice is None) == (graph is None):
        raise InputError("give either lattice=, such as (height, width), or graph=, but not both")
    if graph is None:
        return _checked_lattice(lattice, neighbours), 1.0
    if neighbours is not None:
        raise InputError("neighbours is for a lattice; a graph says itself which nodes are joined")
    upper = sparse.triu(_checked_weights(graph), format="csr").tocoo()
    common = upper.data[0] if upper.nnz and not np.ptp(upper.data) else 1.0
    upper.data /= common
    return Graph(upper), float(common)


def _checked_lattice(shape: Any, neighbours: int | None) -> Lattice:
    if np.shape(shape) not in ((2,), (3,)):
        raise InputError(f"lattice must be (height, width) or (depth, height, width), not {shape}")
    shape = tuple(whole_number("a side of the lattice", side, 1) for side in shape)
    allowed = [count for count, steps in EDGE_STEPS.items() if len(steps[0]) == len(shape)]
    neighbours = allowed[0] if neighbours is None else neighbours
    if neighbours not in allowed:
        listed = f"{', '.join(map(str, allowed[:-1]))} or {allowed[-1]}"
        raise InputError(f"neighbours must be {listed}, not {neighbours!r}")
    _require_within_limits(math.prod(shape), edge_count(shape, neighbours))
    return Lattice(shape, int(neighbours))


def _require_within_limits(sites: int, edges: int) -> None:
    for count, most, name in ((sites, MOST_SITES, "sites"), (edges, MOST_EDGES, "edges")):
        if count > most:
            raise InputError(f"this Potts field has {count:,} {name}, and the limit is {most:,}")


def _checked_weights(graph: Any) -> sparse.csr_array:
    given = graph if sparse.issparse(graph) or isinstance(graph, np.ndarray) else None
    if given is None or given.dtype.kind not in "biuf":
        raise InputError("graph must be a scipy.sparse matrix of real weights, as (node, node)")
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise InputError(f"graph must be square, as (node, node), and not {given.shape}")
    _require_within_limits(given.shape[0], given.size // 2)
    weights = sparse.csr_array(given, dtype=float, copy=True)
    weights.sum_duplicates()
    weights.eliminate_zeros()
    entries = weights.tocoo()
    for wrong, fault in (
        (~np.isfinite(entries.data), "a weight that is not finite"),
        (entries.data < 0, "a negative weight"),
        (entries.row == entries.col, "a loop, so clear its diagonal"),
    ):
        if wrong.any():
            row, column, weight = (each[wrong][0] for each in (*entries.coords, entries.data))
            raise InputError(f"graph has {fault}: entry ({row}, {column}) is {weight:g}")
    rows, columns = (abs(weights - weights.T) > _ROUNDING * weights).nonzero()
    if rows.size:
        a, b = rows[0], columns[0]
        raise InputError(
            f"graph is not symmetric: entry ({a}, {b}) is {weights[a, b]:g} and ({b}, {a}) is "
            f"{weights[b, a]:g}. Try graph.maximum(graph.T)"
        )
    return weights


def neighbour_graph(regions: Any, along: Sequence[float] | None = None) -> sparse.csr_array:
    """The `graph` for `Potts` of an irregular mask, or of superpixels, in an image or a volume.

    Parameters
    ----------
    regions : bool or int array
        A mask, whose true sites are the nodes in the order of `image[mask]`. Or each site's node,
        counted from 0, and -1 where there is none.
    along : a number for each axis, optional
        The weight of a step along that axis; by default 1.

    Returns
    -------
    scipy.sparse.csr_array (node, node)
        The weighted length of the border between each two nodes.

    Examples
    --------
    >>> neighbour_graph(np.array([[0, 0, 1], [2, 2, 1]])).toarray().tolist()
    [[0.0, 1.0, 2.0], [1.0, 0.0, 1.0], [2.0, 1.0, 0.0]]
    """
    nodes = np.asarray(regions)
    if nodes.dtype.kind not in "biu" or not nodes.ndim or not nodes.size:
        raise InputError("regions must be an array of true and false, or of whole numbers")
    if nodes.dtype == bool:
        nodes = np.where(nodes, nodes.cumsum().reshape(nodes.shape) - 1, -1)
    steps = np.ones(nodes.ndim) if along is None else np.asarray(along, float)
    if steps.shape != (nodes.ndim,) or not (np.isfinite(steps) & (steps >= 0)).all():
        raise InputError(f"along needs a weight of 0 or more for each of {nodes.ndim} axes")
    if (count := int(nodes.max()) + 1) < 1:
        raise InputError("regions has no node")
    if (used := np.unique(nodes[nodes >= 0])).size < count:
        lacking = int((used != np.arange(used.size)).argmax())
        raise InputError(
            f"regions has no node {lacking}: count from 0 without gaps, or give a mask as bools"
        )
    border = sparse.csr_array((count, count))
    for axis, weight in enumerate(steps):
        a, b = (np.delete(nodes, end, axis) for end in (-1, 0))
        meet = (a != b) & (a >= 0) & (b >= 0)
        border += sparse.csr_array((np.full(meet.sum(), weight), (a[meet], b[meet])), border.shape)
    return border + border.T
