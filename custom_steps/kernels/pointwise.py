"""Arithmetic on several planes in one pass; NumPy would make a temporary for each operator."""

from collections.abc import Sequence
from typing import Any

import numpy as np

type Planes = tuple[np.ndarray, ...]


def pointwise(
    function: Any, out: int | np.ndarray, planes: Sequence[np.ndarray], *numbers: float
) -> np.ndarray:
    """`out`, or so many new planes, filled by a kernel `function(planes, out, *numbers)`.

    It gets both as tuples of flat arrays, for `load_each` and `store_each`.
    """
    filled = np.empty((out, *planes[0].shape), np.float32) if isinstance(out, int) else out
    assert all(plane.shape == filled.shape[1:] for plane in planes)  # kernels check no bounds
    flat = tuple(np.ascontiguousarray(plane, np.float32).reshape(-1) for plane in planes)
    function(flat, tuple(filled.reshape(len(filled), -1, copy=False)), *map(np.float32, numbers))
    return filled
