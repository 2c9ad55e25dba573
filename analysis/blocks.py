"""A score on held-out blocks, which a model can't win by leaning on a pixel's neighbours."""

import numpy as np

from unbleed.analysis.fit import Fit, data_planes, last_states
from unbleed.errors import InputError
from unbleed.models.family import seen_in

_SIDE, _RIM, _PERIOD = 8, 2, 20  # pixels; a block's rim is held out, but not scored
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 250


def held_out_blocks(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is hidden (y, x), and the flat positions (block, pixel) of what is scored."""
    starts = (np.arange((_PERIOD - _SIDE) // 2, size - _SIDE + 1, _PERIOD) for size in seen.shape)
    corners = np.ravel_multi_index(np.meshgrid(*starts, indexing="ij"), seen.shape).ravel()
    offsets = np.arange(_SIDE)[:, None] * seen.shape[1] + np.arange(_SIDE)
    blocks = corners[:, None, None] + offsets
    blocks = blocks[seen.ravel()[blocks].all((1, 2))]
    if len(blocks) < _FEWEST_BLOCKS:
        raise InputError(
            f"a score on blocks needs {_FEWEST_BLOCKS} of {_SIDE} x {_SIDE} pixels that are whole "
            f"and {_PERIOD} apart, and these data have {len(blocks)}"
        )
    blocks = np.random.default_rng(0).permutation(blocks)[:_MOST_BLOCKS]
    hidden = np.zeros(seen.shape, bool)
    hidden.flat[blocks] = True
    return hidden, blocks[:, _RIM:-_RIM, _RIM:-_RIM].reshape(len(blocks), -1)


def block_scores(fit: Fit) -> np.ndarray:
    """For each block, the sum of its scored pixels' log predictive densities."""
    purpose = "a score on blocks"
    hidden, scored = held_out_blocks(seen_in(data_planes(fit, purpose)))
    found = fit._family(purpose, whole=True).held_out(last_states(fit), hidden, scored.ravel())
    return found.reshape(scored.shape).sum(1)
