"""Which pixels are missing, as users say it."""

import warnings
from typing import Any

import numpy as np

from unbleed.errors import InputError, UnbleedWarning

_DIMS = ("mixture", "y", "x", "channel")


def seen_pixels(mask: Any, shape: tuple[int, ...], mirrored: frozenset[int]) -> np.ndarray:
    """Where (y, x) data of `shape` (mixture, y, x, channel) were observed.

    A `mask` (y, x) lies on the mixtures after mirroring. One with the data's own axes, with or
    without the channel, is mirrored with them, and a pixel is missing if any of its values is.
    """
    if mask is None:
        return np.broadcast_to(True, shape[1:3])
    if hasattr(mask, "dims") and set(mask.dims) <= set(_DIMS):
        mask = mask.transpose(*_DIMS, missing_dims="ignore")
    try:
        given = np.asarray(mask)
    except ValueError:
        raise InputError("the mixtures' masks must all have one shape") from None
    if given.dtype.kind not in "biuf" or not np.isin(given, (0, 1)).all():
        raise InputError("mask must hold true or 1 where a pixel was observed, else false or 0")
    if given.shape not in (shape[1:3], shape[:3], shape):
        raise InputError(f"mask has the shape {given.shape}, not {shape[1:3]} or {shape[:3]}")
    seen = given.astype(bool)
    if seen.ndim > 2:
        values = seen.reshape(*shape[:3], -1)
        for number in mirrored:
            values[number - 1] = values[number - 1, :, ::-1]
        seen = values.all((0, 3))
        if partly := np.count_nonzero(values.any((0, 3)) & ~seen):
            message = f"{partly} pixels lack only some of their values; they are left out whole"
            warnings.warn(message, UnbleedWarning, stacklevel=5)
    if np.count_nonzero(seen) < 2:
        raise InputError("mask leaves no pixels; it must be true where they were observed")
    return seen
