"""What is left of the mixtures when the fitted classes are taken out."""

import numpy as np
import pandas as pd
import xarray as xr

from unbleed.analysis.fit import Fit, mean_values
from unbleed.models.forward import Values, mix, paint
from unbleed.models.lattice import edge_ends


def standardise(planes: np.ndarray, values: Values, labels: np.ndarray) -> np.ndarray:
    """Planes (mixture, channel, y, x) less their class's mean, over its standard deviation."""
    single = {name: value.astype(np.float32) for name, value in values.items()}
    variance = mix(single["mixing"] ** 2, paint(single["class_var"], labels))
    variance += single["noise_var"][..., None, None]
    return (planes - mix(single["mixing"], paint(single["class_mean"], labels))) / np.sqrt(variance)


def residuals(fit: Fit) -> xr.DataArray:
    """Standardised residuals (mixture, y, x, channel) at the likeliest labels and mean parameters.

    With independent sources they should be standard normal and show no trace of the page.
    """
    planes = standardise(fit._problem.data.planes, mean_values(fit), fit.labels.values)
    return fit.mixtures.copy(data=np.moveaxis(planes, 1, 3)).rename("residuals")


def correlations(planes: np.ndarray) -> dict[str, np.ndarray]:
    """Of each plane (mixture, channel) with its neighbouring pixels, channels and mixtures."""
    unit = planes - planes.mean((2, 3), keepdims=True)
    unit /= np.maximum(unit.std((2, 3), keepdims=True), 1e-30)
    found = {}
    if edges := [(a * b).mean((2, 3)) for a, b in edge_ends(unit, 4) if a.size]:
        found["neighbour correlation"] = np.mean(edges, 0)
    for axis, name in ((1, "channel correlation"), (0, "mixture correlation")):
        if (others := unit.shape[axis] - 1) > 0:
            found[name] = (unit * (unit.sum(axis, keepdims=True) - unit)).mean((2, 3)) / others
    return found


def residual_correlation(fit: Fit) -> pd.DataFrame:
    """For each mixture and channel, the residuals' mean correlation with the neighbouring pixels,
    the other channels and the other mixtures. The base model expects zero for the first two."""
    planes = np.moveaxis(residuals(fit).values, 3, 1)
    index = pd.MultiIndex.from_product(map(range, planes.shape[:2]), names=["mixture", "channel"])
    return pd.DataFrame({name: each.ravel() for name, each in correlations(planes).items()}, index)
