"""What is left of the data when the fitted classes are taken out."""

import numpy as np
import pandas as pd
import xarray as xr

from unbleed.analysis.fit import Fit, data_planes, last_states, mean_values
from unbleed.models.lattice import edge_ends

_WHOLE = (..., slice(None), slice(None))


def residuals(fit: Fit) -> xr.DataArray:
    """Standardised residuals (mixture, y, x, channel) at the likeliest labels and mean parameters.

    With independent sources they should be standard normal and show no trace of the page. For a
    model of your own they are taken at one draw. They are NaN at missing pixels.

    Returns
    -------
    DataArray (mixture, y, x, channel)

    Examples
    --------
    >>> import unbleed
    >>> x = unbleed.models.simulate(shape=(48, 60)).x
    >>> fit = unbleed.separate(x, engine="mean-field")
    >>> round(float(residuals(fit).std()), 1)
    1.0
    """
    planes, family = data_planes(fit, "a residual"), fit._family("a residual")
    state = family.typical_state(mean_values(fit), fit.labels.values, last_states(fit)[0])
    mean, sd = family.moments(state, _WHOLE)
    standard = (family.as_modelled(planes) - mean) / sd
    return fit.mixtures.copy(data=np.moveaxis(standard, 1, 3)).rename("residuals")


def plane_means(planes: np.ndarray) -> np.ndarray:
    """Over the pixels that are not NaN, as (mixture, channel, 1, 1)."""
    seen = ~np.isnan(planes)
    count = np.maximum(seen.sum((2, 3), keepdims=True), 1)
    return planes.sum((2, 3), keepdims=True, where=seen, dtype=float) / count


def correlations(planes: np.ndarray, between_planes: bool = True) -> dict[str, np.ndarray]:
    """Of each plane (mixture, channel) with its neighbouring pixels, channels and mixtures."""
    unit = planes - plane_means(planes).astype(planes.dtype)
    unit /= np.maximum(np.sqrt(plane_means(unit * unit)), 1e-30)
    found = {}
    if edges := [plane_means(a * b) for a, b in edge_ends(unit, 4) if a.size]:
        found["neighbour correlation"] = np.mean(edges, 0)
    for axis, name in ((1, "channel correlation"), (0, "mixture correlation")):
        if between_planes and (others := unit.shape[axis] - 1) > 0:
            found[name] = plane_means(unit * (np.nansum(unit, axis, keepdims=True) - unit)) / others
    return {name: each[..., 0, 0] for name, each in found.items()}


def residual_correlation(fit: Fit) -> pd.DataFrame:
    """The residuals' mean correlation with neighbouring pixels, other channels and other mixtures.

    The base model expects zero for the first two.

    Returns
    -------
    DataFrame
        Indexed by mixture and channel.
    """
    planes = np.moveaxis(residuals(fit).values, 3, 1)
    index = pd.MultiIndex.from_product(map(range, planes.shape[:2]), names=["mixture", "channel"])
    return pd.DataFrame({name: each.ravel() for name, each in correlations(planes).items()}, index)
