"""Scores on held-out blocks: each site is predicted from outside its block, by chains that run on
without the blocks' data. A block's rim is held out but not scored, so no site leans on a neighbour.
"""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unbleed.analysis.fit import Fit, data_planes, last_states
from unbleed.errors import InputError
from unbleed.models.family import seen_in
from unbleed.models.neighbourhood import Neighbourhood

_SIZES = {2: (8, 2, 20), 3: (4, 1, 8)}  # by the lattice's axes: a block's side, rim and period
_FEWEST_BLOCKS, _MOST_BLOCKS, _MOST_NODES = 4, 250, 2000
_MOST_HIDDEN = 1 / 3  # of a graph's nodes
_PURPOSE = "a score on blocks"


def block_scores(fits: Mapping[str, Fit]) -> dict[str, np.ndarray]:
    """For each fit and block, the sum of the log predictive densities at its scored sites."""
    families = {name: fit._family(_PURPOSE, whole=True) for name, fit in fits.items()}
    # All must have the same blocks, though one may take as a graph what another takes as an image.
    first = max(fits, key=lambda name: fits[name].labels.ndim)
    seen = seen_in(data_planes(fits[first], _PURPOSE))
    hidden, scored = (
        held_out_blocks(seen) if seen.ndim > 1 else _held_out_nodes(seen, families[first].sites)
    )
    return {
        name: family.held_out(
            last_states(fits[name]), hidden.reshape(family.sites.shape), scored.ravel()
        )
        .reshape(scored.shape)
        .sum(1)
        for name, family in families.items()
    }


def held_out_blocks(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of an image or a volume: what is hidden, and the flat positions (block, site) to score."""
    side, rim, period = _SIZES[seen.ndim]
    numbers = np.arange(seen.size).reshape(seen.shape)
    # A thin stack of slices is held out through its whole depth.
    thin = [seen.ndim == 3 and size < period for size in seen.shape]
    shape = [size if is_thin else side for size, is_thin in zip(seen.shape, thin, strict=True)]
    blocks = np.empty((0, *shape), int)
    if min(np.subtract(seen.shape, shape)) >= 0:
        places = (slice(0 if is_thin else (period - side) // 2, None, period) for is_thin in thin)
        blocks = sliding_window_view(numbers, shape)[*places].reshape(-1, *shape)
    inner = [slice(None) if is_thin else slice(rim, -rim) for is_thin in thin]
    blocks = blocks[seen.ravel()[blocks[:, *inner]].all(tuple(range(1, blocks.ndim)))]
    _require_enough(
        len(blocks),
        f"of {' x '.join(map(str, shape))} sites, {period} apart and with no gap in their middle",
    )
    blocks = np.random.default_rng(0).permutation(blocks)[:_MOST_BLOCKS]
    hidden = np.zeros(seen.shape, bool)
    hidden.flat[blocks] = True
    return hidden, blocks[:, *inner].reshape(len(blocks), -1)


def _held_out_nodes(seen: np.ndarray, graph: Neighbourhood) -> tuple[np.ndarray, np.ndarray]:
    """A block is a node, whose neighbours are its rim. No two blocks overlap."""
    hidden, left = np.zeros_like(seen), _MOST_HIDDEN * seen.size
    scored: list[int] = []
    rows, others = graph.matrix.indptr, graph.matrix.indices
    for node in np.random.default_rng(0).permutation(np.flatnonzero(seen))[: 4 * _MOST_NODES]:
        block = np.append(others[rows[node] : rows[node + 1]], node)
        if block.size <= left and len(scored) < _MOST_NODES and not hidden[block].any():
            hidden[block], left = True, left - block.size
            scored.append(node)
    _require_enough(len(scored), "of a node and its neighbours, in a third of the graph")
    return hidden, np.array(scored)[:, None]


def _require_enough(count: int, kind: str) -> None:
    if count < _FEWEST_BLOCKS:
        raise InputError(
            f"{_PURPOSE} needs {_FEWEST_BLOCKS} blocks {kind}, and these data have {count}"
        )
