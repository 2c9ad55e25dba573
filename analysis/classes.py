"""What can be amiss with a fit's classes: empty, coinciding, or numbered differently by chains."""

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

_ALIKE = 0.125  # the divergence of two normals that lie half a standard deviation apart
_LEFT_BY_RENUMBERING = 0.1  # of the chains' squared disagreement
_LARGEST = 500  # entries of a variable that may belong to the classes


def empty(fields: xr.Dataset | None) -> list[str]:
    return [
        f"Class {label} of source {source} (both from 0) is empty, so it follows its prior."
        for source, label in np.argwhere(_shares(fields) == 0)
    ]


def coinciding(tree: xr.DataTree, fields: xr.Dataset | None) -> list[str]:
    if "last_draws" not in tree.children:
        return []
    divergence, held = (
        tree["last_draws"].dataset.class_divergence.mean("chain"),
        _shares(fields) > 0,
    )
    return [
        f"Classes {a} and {b} of source {source} (all from 0) coincide: a pixel's data hardly tell "
        "them apart. Try fewer classes, or other starts."
        for source, a, b in np.argwhere(divergence.values < _ALIKE)
        if a < b and held[source, a] and held[source, b]
    ]


def _shares(fields: xr.Dataset | None) -> np.ndarray:
    if fields is None or "class_share" not in fields:
        return np.empty((0, 0))
    return fields.class_share.median(("chain", "draw")).transpose("source", "label").values


def are_swapped(tree: xr.DataTree, posterior: xr.Dataset) -> bool:
    """Whether two chains disagree, and would not if one renumbered its classes.

    A fit is judged by its label probabilities, and a bare trace along each dim of each variable.
    """
    if "state" in tree.children:
        state = tree["state"].dataset
        state = state.isel(chain=state.drawn.values > 0)
        counts, drawn = state.label_count.values, state.drawn.values.astype(np.float32)
        for field in np.ndindex(counts.shape[1:3]):
            own = counts[:, *field].reshape(len(counts), counts.shape[3], -1)
            own = own[..., :: own.shape[-1] // 50_000 + 1] / drawn[:, None, None]
            if _differ_in_order(own, 1.0):
                return True
        return False
    for draws in (each for each in posterior.values() if each[0, 0].size <= _LARGEST):
        mean, variance = draws.mean("draw").fillna(0).values, draws.var("draw").fillna(0).values
        for axis in range(1, mean.ndim):
            rows, noise = np.moveaxis(mean, (0, axis), (-2, -1)), variance.sum(axis).max(0)
            if any(
                _differ_in_order(rows[at][..., None], 9 * noise[at])
                for at in np.ndindex(noise.shape)
            ):
                return True
    return False


def _differ_in_order(values: np.ndarray, least: float) -> bool:
    """Of `values` (chain, class, entry), for squared gaps to the first chain over `least`."""
    for other in values[1:]:
        gaps = np.array([((other - row) ** 2).sum(1) for row in values[0]])
        left = gaps[linear_sum_assignment(gaps)].sum()
        if gaps.trace() > least and left < _LEFT_BY_RENUMBERING * gaps.trace():
            return True
    return False
