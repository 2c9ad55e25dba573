"""Predictive checks that keep the fitted label fields, and sensitivity to the priors.

PyMC's own predictive functions would redraw the fields from their prior, as they are not traced.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from unbleed.analysis.draws import even_chains
from unbleed.analysis.fit import SAMPLE_DIMS, Fit, mean_values, require_draws
from unbleed.analysis.misfit import correlations, standardise
from unbleed.errors import InputError
from unbleed.models.forward import Values, draw_mixtures
from unbleed.models.swendsen_wang import draw_potts

_WINDOW = 400  # pixels a side; more would only make every flaw more significant
_FAR = 4.0  # standard deviations of the replicates
_FEWEST_REPLICATES = 20

type Draw = tuple[Values, np.ndarray]


@dataclass(frozen=True, eq=False)
class Check:
    """Statistics of the data beside those of replicates. `replicate` is one, to look at."""

    table: pd.DataFrame
    replicate: xr.DataArray

    @property
    def passed(self) -> bool:
        return not self.table.flagged.any()

    def __str__(self) -> str:
        if self.passed:
            return f"Passed: the data look like the replicates in all {len(self.table)} statistics."
        flagged = ", ".join(self.table.index[self.table.flagged])
        return f"Flagged: the data differ from the replicates in {flagged}."

    def __repr__(self) -> str:
        return f"{self}\n{self.table.round(3)}"


def posterior_check(fit: Fit, *, replicates: int = 40, seed: int = 0) -> Check:
    """Simulate new sources and noise from each chain's last labels and parameters.

    The statistics describe the standardised residuals in the middle 400 x 400 pixels. One is
    flagged if the data are over four of the replicates' standard deviations from them.
    """
    rng, window, draws = np.random.default_rng(seed), _window(fit), _last_draws(fit)
    data = fit._problem.data.planes[window]
    draws = [(values, labels[window]) for values, labels in draws]
    seen = [_residual_statistics(standardise(data, *draw)) for draw in draws]
    observed, simulated = [], []
    for number in range(_enough(replicates)):
        draw = draws[number % len(draws)]
        replicate = draw_mixtures(rng, fit.spec, *draw).astype(np.float32)
        observed.append(seen[number % len(draws)])
        simulated.append(_residual_statistics(standardise(replicate, *draw)))
    table = _beside(pd.DataFrame(observed).mean(), pd.DataFrame(simulated))
    table["z"] = (table.observed - table.replicated) / pd.DataFrame(simulated).std()
    return Check(table.assign(flagged=~(table.z.abs() <= _FAR)), _as_mixtures(fit, replicate))


def prior_check(
    fit: Fit,
    *,
    labels: Literal["fitted", "prior"] = "fitted",
    replicates: int = 100,
    seed: int = 0,
) -> Check:
    """Simulate with parameters from their priors, on the fitted labels or on Potts draws.

    A statistic is flagged if the data lie outside the range of all the replicates' planes.
    """
    if labels not in ("fitted", "prior"):
        raise InputError(f"labels must be 'fitted' or 'prior', not {labels!r}")
    rng, problem, window = np.random.default_rng(seed), fit._problem, _window(fit)
    fields, simulated = fit.labels.values[window], []
    for _ in range(_enough(replicates)):
        point = {
            parameter.variable: parameter.prior.draw(rng, parameter.variable_shape)
            for parameter in problem.parameters.values()
            if parameter.prior and parameter.free.size
        }
        values = problem.values(point)
        if labels == "prior":
            each = zip(values["beta"], fit.spec.class_counts, strict=True)
            shape, neighbours = fields.shape[1:], fit.spec.neighbours
            fields = np.array([draw_potts(rng, shape, *law, neighbours, 30) for law in each])
        replicate = draw_mixtures(rng, fit.spec, values, fields)
        simulated.append(_image_statistics(replicate))
    frame = pd.concat(simulated)
    observed = _image_statistics(problem.data.planes[window]).mean()
    flagged = ~observed.between(frame.min(), frame.max())
    return Check(_beside(observed, frame).assign(flagged=flagged), _as_mixtures(fit, replicate))


def _enough(replicates: int) -> int:
    if replicates < _FEWEST_REPLICATES:
        raise InputError(f"a check needs at least {_FEWEST_REPLICATES} replicates")
    return replicates


def _window(fit: Fit) -> tuple:
    corners = (max(size - _WINDOW, 0) // 2 for size in fit.labels.shape[1:])
    return (..., *(slice(corner, corner + _WINDOW) for corner in corners))


def _last_draws(fit: Fit) -> list[Draw]:
    if fit.engine != "gibbs":
        return [(mean_values(fit), fit.labels.values)]
    state = fit.tree["state"].dataset
    chains = [state.isel(chain=number) for number in np.flatnonzero(state.drawn.values)]
    names = fit._problem.dims
    return [({name: chain[name].values for name in names}, chain.labels.values) for chain in chains]


def _residual_statistics(residual: np.ndarray) -> dict[str, float]:
    square = residual * residual
    variance = square.mean(dtype=float)
    return {
        "variance": variance,
        "skewness": (square * residual).mean(dtype=float) / variance**1.5,
        "kurtosis": (square * square).mean(dtype=float) / variance**2,
        **{name: float(each.mean()) for name, each in correlations(residual).items()},
    }


def _image_statistics(planes: np.ndarray) -> pd.DataFrame:
    """A row for each plane: the priors are independent between them, so a mean would be narrow."""
    found = {"mean": planes.mean((2, 3)), "sd": planes.std((2, 3)), **correlations(planes)}
    return pd.DataFrame({name: each.ravel() for name, each in found.items()})


def _beside(observed: pd.Series, simulated: pd.DataFrame) -> pd.DataFrame:
    spread = {f"{tail:.0%}": simulated.quantile(tail) for tail in (0.05, 0.95)}
    return pd.DataFrame({"observed": observed, "replicated": simulated.mean(), **spread})


def _as_mixtures(fit: Fit, planes: np.ndarray) -> xr.DataArray:
    _, rows, columns = _window(fit)
    return fit.mixtures.isel(y=rows, x=columns).copy(data=np.moveaxis(planes, 1, 3))


def prior_sensitivity(fit: Fit) -> pd.DataFrame:
    """How far each parameter's posterior moves when one prior is raised to a slightly other power.

    Rows are parameters, at their most sensitive entry, and columns the priors. This is ArviZ's
    power-scaling distance, for which more than 0.05 is commonly taken to mean sensitive.
    """
    import arviz as az

    require_draws(fit, "a sensitivity analysis")
    posterior, log_prior = even_chains(fit.trace["posterior"].to_dataset()), {}
    for parameter in fit._problem.parameters.values():
        if parameter.prior and parameter.free.size:
            draws = posterior[parameter.name].values
            logp = parameter.prior.logp(draws).reshape(*draws.shape[:2], -1)
            logp = logp if parameter.fixed is None else logp[..., parameter.free]
            log_prior[parameter.name] = (SAMPLE_DIMS, np.where(np.isfinite(logp), logp, 0).sum(-1))
    moving = {}
    for name, variable in posterior.items():
        flat = variable.values.reshape(*variable.shape[:2], -1)
        if (varies := np.ptp(flat, axis=(0, 1)) > 0).any():
            moving[name] = ((*SAMPLE_DIMS, f"{name}_entry"), flat[..., varies])
    table = pd.DataFrame(0.0, list(moving), list(log_prior))
    for prior, (_, logp) in log_prior.items():
        if np.ptp(logp) > 0:  # a flat prior is the same to any power
            alone = {
                "posterior": xr.Dataset(moving),
                "log_prior": xr.Dataset({prior: log_prior[prior]}),
            }
            found = az.psense(xr.DataTree.from_dict(alone), group="prior")
            table[prior] = [float(found[name].max()) for name in moving]
    return table
