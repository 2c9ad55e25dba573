"""Predictive checks that keep the fitted label fields, and sensitivity to the priors.

PyMC's own predictive functions would redraw the fields from their prior, as they are not traced.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from unbleed.analysis.draws import XARRAY_RENAMING, even_chains
from unbleed.analysis.fit import Fit, data_planes, last_states, mean_values, require_draws
from unbleed.analysis.idata import log_prior
from unbleed.errors import ignoring, one_of, whole_number
from unbleed.models.family import SAMPLE_DIMS, LinearMixture, Window
from unbleed.models.linear.spec import advice_for
from unbleed.models.neighbourhood import Lattice, Neighbourhood

_WINDOW = 400  # pixels a side; more would only make every flaw more significant
_FEWEST_REPLICATES = 20
_MOST_REPLICATES = 1000  # a right model then lies beyond them all in one of 500 statistics
# See `_distance_outside`. For normal replicates, about five and three standard deviations.
_FAR, _CLEAR = 1.25, 0.4
_SKEWED = ["variance", "kurtosis", "tail ratio"]  # positive, and compared by their logarithms
_FOR_QUANTILES = 100_003  # values at most
_DISTANT = 16  # pixels


@dataclass(frozen=True, eq=False)
class Check:
    """Statistics of the data beside those of replicates. `replicate` is one, to look at."""

    table: pd.DataFrame
    replicate: xr.DataArray
    advice: str = ""

    @property
    def passed(self) -> bool:
        return not self.table.flagged.any()

    def __str__(self) -> str:
        if self.passed:
            return f"Passed: the data look like the replicates in all {len(self.table)} statistics."
        flagged = ", ".join(self.table.index[self.table.flagged])
        return f"Flagged: the data differ from the replicates in {flagged}. {self.advice}".strip()

    def __repr__(self) -> str:
        return f"{self}\n{self.table.round(3)}"


def posterior_check(fit: Fit, *, replicates: int = 40, seed: int = 0, side: int = _WINDOW) -> Check:
    """Simulate new data from each chain's last labels and parameters.

    The statistics describe the standardised residuals in the middle `side` x `side` pixels. One is
    flagged if the data rank outside all the replicates: at once if they lie far outside, and else
    if 1000 replicates bear it out. The message then names the variants that address it.

    Returns
    -------
    Check
        A `table` with a row for each statistic, and one `replicate` of the data.

    Examples
    --------
    >>> import unbleed
    >>> x = unbleed.models.simulate(shape=(48, 60)).x
    >>> fit = unbleed.separate(x, engine="mean-field")
    >>> bool(posterior_check(fit).table.flagged.any())
    False
    """
    rng, window, states = (
        np.random.default_rng(seed),
        middle(fit.labels.shape[1:], whole_number("side", side, 1)),
        last_states(fit),
    )
    data, family = data_planes(fit, "a check")[window], fit._family("a check")
    count, gaps = _enough(replicates), 0 * data  # replicates are missing where the data are
    moments = [family.moments(state, window) for state in states]

    def statistics(planes: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
        return residual_statistics((family.as_modelled(planes) - mean) / sd, family.sites)

    seen = [statistics(data, *each) for each in moments]
    observed = pd.DataFrame(seen).mean().dropna()
    simulated: list[dict[str, float]] = []
    while True:
        for chain in np.arange(len(simulated), count) % len(states):
            replicate = family.replicate(rng, states[chain], window).astype(np.float32) + gaps
            simulated.append(statistics(replicate, *moments[chain]))
        frame = pd.DataFrame(simulated)[observed.index]
        outside = _distance_outside(observed, frame)
        if count >= _MOST_REPLICATES or not 0 < outside.max() <= _FAR:
            break
        count = min(count * 3 // 2, _MOST_REPLICATES)
    flagged = outside > (_CLEAR if count < _MOST_REPLICATES else 0)
    rank = ((frame < observed).sum() + (frame == observed).sum() / 2) / count
    table = _beside(observed, frame).assign(rank=rank, flagged=flagged)
    has_remedy = table.flagged.any() and isinstance(family, LinearMixture)
    advice = advice_for(family.spec, table.index[table.flagged]) if has_remedy else ""
    return Check(table, _as_mixtures(fit, replicate, window), advice)


def prior_check(
    fit: Fit,
    *,
    labels: Literal["fitted", "prior"] = "fitted",
    replicates: int = 100,
    seed: int = 0,
) -> Check:
    """Simulate with parameters from their priors, on the fitted labels or on Potts draws.

    A statistic is flagged if the data lie outside the range of all the replicates' planes.

    Returns
    -------
    Check
        As for `posterior_check`, with statistics of the images themselves.
    """
    one_of("labels", labels, ("fitted", "prior"))
    rng, window, simulated = np.random.default_rng(seed), middle(fit.labels.shape[1:]), []
    data, family = data_planes(fit, "a check")[window], fit._family("a prior check", whole=True)
    fields = fit.labels.values if labels == "fitted" else None
    for _ in range(_enough(replicates)):
        replicate = family.prior_replicate(rng, fields, window) + 0 * data
        simulated.append(_image_statistics(replicate, family.sites))
    frame = pd.concat(simulated)
    observed = _image_statistics(data, family.sites).mean()
    flagged = ~observed.between(frame.min(), frame.max())
    return Check(
        _beside(observed, frame).assign(flagged=flagged), _as_mixtures(fit, replicate, window)
    )


def _distance_outside(observed: pd.Series, simulated: pd.DataFrame) -> pd.Series:
    """Beyond the nearest of all replicates, in units of its distance from their median."""
    both = pd.concat([observed.to_frame().T, simulated], ignore_index=True)
    both.update(np.log(both.filter(_SKEWED).clip(lower=1e-30)))
    data, (low, middle, high) = both.iloc[0], both.iloc[1:].quantile([0, 0.5, 1]).values
    below, above = (low - data) / (middle - low), (data - high) / (high - middle)
    return below.where(data < low, above.where(data > high, 0))


def _enough(replicates: int) -> int:
    return whole_number("replicates", replicates, _FEWEST_REPLICATES)


def middle(shape: tuple[int, ...], side: int = _WINDOW) -> Window:
    """A square of an image, a cube of a volume with as many sites, or all of a graph."""
    side = math.ceil(side ** (2 / len(shape))) if shape[1:] else shape[0]
    starts = (max(size - side, 0) // 2 for size in shape)
    return ..., *(slice(start, start + side) for start in starts)


def residual_statistics(residual: np.ndarray, sites: Neighbourhood) -> dict[str, float]:
    seen = residual[~np.isnan(residual)]
    square = seen * seen
    variance = square.mean(dtype=float)
    return {
        "variance": variance,
        "skewness": (square * seen).mean(dtype=float) / variance**1.5,
        "kurtosis": (square * square).mean(dtype=float) / variance**2,
        **{name: float(each.mean()) for name, each in correlations(residual, sites).items()},
        **robust_statistics(residual, sites),
    }


def robust_statistics(residual: np.ndarray, sites: Neighbourhood) -> dict[str, float]:
    """Under heavy tails a few pixels decide the moments, so the last three of these ignore them."""
    seen = residual[~np.isnan(residual)]
    typical, large = np.quantile(np.abs(seen[:: -(-seen.size // _FOR_QUANTILES)]), (0.5, 0.99))
    return {
        **_distant_correlation(residual),
        "median deviation": typical,
        "tail ratio": large / typical if typical else np.nan,
        "sign correlation": _sign_correlation(residual, sites),
    }


def _sign_correlation(residual: np.ndarray, sites: Neighbourhood) -> float:
    """Between neighbours."""
    found = correlations(np.sign(residual), sites, between_planes=False).get(
        "neighbour correlation"
    )
    return np.nan if found is None else float(found.mean())


def _distant_correlation(residual: np.ndarray) -> dict[str, float]:
    """Past the paper's grain and the width of a stroke, where only stains and lighting reach."""
    if residual.ndim == 3:  # a graph has no distances
        return {}
    centred = residual - plane_means(residual).astype(residual.dtype)
    pairs = (centred.swapaxes(axis, -1) for axis in range(2, centred.ndim))
    products = np.concatenate([(a[..., _DISTANT:] * a[..., :-_DISTANT]).ravel() for a in pairs])
    if np.isnan(products).all():
        return {}
    return {"distant correlation": float(np.nanmean(products) / np.nanmean(centred * centred))}


def _image_statistics(planes: np.ndarray, sites: Neighbourhood) -> pd.DataFrame:
    """A row for each plane: the priors are independent between them, so a mean would be narrow."""
    mean = plane_means(planes)
    found = {
        "mean": mean,
        "sd": np.sqrt(plane_means((planes - mean) ** 2)),
        **correlations(planes, sites),
    }
    return pd.DataFrame({name: each.ravel() for name, each in found.items()})


def _beside(observed: pd.Series, simulated: pd.DataFrame) -> pd.DataFrame:
    spread = {f"{tail:.0%}": simulated.quantile(tail) for tail in (0.05, 0.95)}
    return pd.DataFrame({"observed": observed, "replicated": simulated.mean(), **spread})


def _as_mixtures(fit: Fit, planes: np.ndarray, window: Window) -> xr.DataArray:
    return fit.mixtures[*window, :].copy(data=np.moveaxis(planes, 1, -1))


def prior_sensitivity(fit: Fit) -> pd.DataFrame:
    """How far each parameter's posterior moves when one prior is raised to a slightly other power.

    Rows are parameters, at their most sensitive entry, and columns the priors. This is ArviZ's
    power-scaling distance, for which more than 0.05 is commonly taken to mean sensitive.

    Returns
    -------
    DataFrame
    """
    import arviz as az

    require_draws(fit, "a sensitivity analysis")
    posterior = even_chains(fit.trace["posterior"].to_dataset())
    priors = log_prior(fit, posterior).reset_index(SAMPLE_DIMS, drop=True)
    moving = {}
    for name, variable in posterior.items():
        flat = variable.values.reshape(*variable.shape[:2], -1)
        if (varies := np.ptp(flat, axis=(0, 1)) > 0).any():
            moving[name] = ((*SAMPLE_DIMS, f"{name}_entry"), flat[..., varies])
    table = pd.DataFrame(0.0, list(moving), list(priors))
    for prior, logp in priors.items():
        if np.ptp(logp.values) > 0:  # a flat prior is the same to any power
            alone = {
                "posterior": xr.Dataset(moving),
                "log_prior": priors[[prior]],
            }
            with ignoring(XARRAY_RENAMING, FutureWarning):
                found = az.psense(xr.DataTree.from_dict(alone), group="prior")
            table[prior] = [float(found[name].max()) for name in moving]
    return table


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
    state = last_states(fit)[0]
    if isinstance(family, LinearMixture):  # elsewhere a mean need not be a possible value
        state = {**state, **mean_values(fit), "labels": fit.labels.values}
    mean, sd = family.moments(state, middle(planes.shape[2:], max(planes.shape) ** 2))
    standard = (family.as_modelled(planes) - mean) / sd
    return fit.mixtures.copy(data=np.moveaxis(standard, 1, -1)).rename("residuals")


def plane_means(planes: np.ndarray) -> np.ndarray:
    """Over the pixels that are not NaN, as (mixture, channel, 1, ...)."""
    seen, axes = ~np.isnan(planes), tuple(range(2, planes.ndim))
    count = np.maximum(seen.sum(axes, keepdims=True), 1)
    return planes.sum(axes, keepdims=True, where=seen, dtype=float) / count


def correlations(
    planes: np.ndarray, sites: Neighbourhood, between_planes: bool = True
) -> dict[str, np.ndarray]:
    """Of each plane (mixture, channel) with its neighbouring pixels, channels and mixtures."""
    unit = planes - plane_means(planes).astype(planes.dtype)
    unit /= np.maximum(np.sqrt(plane_means(unit * unit)), 1e-30)
    found = {}
    nearest = Lattice(sites.shape, 2 * len(sites.shape)) if isinstance(sites, Lattice) else sites
    if edges := [plane_means(unit[a] * unit[b]) for a, b, _ in nearest.pairs() if unit[a].size]:
        found["neighbour correlation"] = np.mean(edges, 0)
    for axis, name in ((1, "channel correlation"), (0, "mixture correlation")):
        if between_planes and (others := unit.shape[axis] - 1) > 0:
            found[name] = plane_means(unit * (np.nansum(unit, axis, keepdims=True) - unit)) / others
    return {name: each.reshape(planes.shape[:2]) for name, each in found.items()}


def residual_correlation(fit: Fit) -> pd.DataFrame:
    """The residuals' mean correlation with neighbouring pixels, other channels and other mixtures.

    The base model expects zero for the first two.

    Returns
    -------
    DataFrame
        Indexed by mixture and channel.
    """
    planes = np.moveaxis(residuals(fit).values, -1, 1)
    found = correlations(planes, fit._family("a residual").sites)
    index = pd.MultiIndex.from_product(map(range, planes.shape[:2]), names=["mixture", "channel"])
    return pd.DataFrame({name: each.ravel() for name, each in found.items()}, index)
