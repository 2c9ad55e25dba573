"""Slice sampling of one bounded scalar (Neal, 2003: stepping out, then shrinking)."""

import math
from collections.abc import Callable

import numpy as np

_MOST_STEPS = 50


def slice_draw(
    rng: np.random.Generator, logp: Callable[[float], float], value: float, width: float
) -> float:
    """The next value of a chain that leaves `logp`, which is -inf out of bounds, invariant."""
    level = logp(value) - rng.exponential()
    if not math.isfinite(level):
        raise ValueError(f"the current value {value} has no posterior density")
    low = value - width * rng.random()
    high = low + width
    downward = int(_MOST_STEPS * rng.random())
    for _ in range(downward):
        if logp(low) <= level:
            break
        low -= width
    for _ in range(_MOST_STEPS - 1 - downward):
        if logp(high) <= level:
            break
        high += width
    while True:
        proposal = low + (high - low) * rng.random()
        if logp(proposal) >= level:
            return proposal
        low, high = (proposal, high) if proposal < value else (low, proposal)
