"""Starting values that users give."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from unbleed.errors import InputError
from unbleed.models.family import Dims, Values
from unbleed.phrases import counted


def by_chain(initvals: Any, chains: int) -> list[Values]:
    """From None, one dict for all chains, or one for each. Keys are names or variables."""
    each = [initvals] * chains if initvals is None or isinstance(initvals, Mapping) else initvals
    if not isinstance(each, Sequence) or not all(isinstance(v or {}, Mapping) for v in each):
        raise InputError("initvals must be a dict of values by name, or a list of one a chain")
    if len(each) != chains:
        raise InputError(
            f"initvals has {counted(len(each), 'dict')} for {counted(chains, 'chain')}"
        )
    named = {
        id(v): {str(getattr(k, "name", k)): value for k, value in (v or {}).items()} for v in each
    }
    return [named[id(given)] for given in each]  # one object for chains that were given one


def require_known(given: Values, names: Collection[str]) -> None:
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"initvals names {unknown[0]!r}; this model samples {', '.join(names)}")


def checked_start(name: str, value: Any, shape: tuple[int, ...], dims: Dims = ()) -> np.ndarray:
    """`value` in this `shape`. A DataArray is laid out by its `dims`."""
    if dims and set(getattr(value, "dims", ())) == set(dims):
        value = value.transpose(*dims)
    try:
        array = np.array(np.broadcast_to(np.asarray(value, float), shape))
    except (ValueError, TypeError):
        raise InputError(f"the start of {name} must be numbers of the shape {shape}") from None
    if not np.isfinite(array).all():
        raise InputError(f"the start of {name} has NaN or infinite values")
    return array


def checked_labels(name: str, value: np.ndarray, classes: Sequence[int]) -> np.ndarray:
    """`value` is (..., source, y, x)."""
    if not ((value % 1 == 0) & (value >= 0) & (value < np.reshape(classes, (-1, 1, 1)))).all():
        raise InputError(
            f"the start of {name} must be whole numbers from 0, below {tuple(classes)}"
        )
    return value.astype(np.int8)
