"""Has the sampler converged? The figures, and one verdict that says what to do next."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from unbleed.analysis.adequacy import Adequacy
from unbleed.analysis.draws import Entries, entries, even_chains
from unbleed.analysis.fit import Fit, require_draws
from unbleed.errors import ignoring
from unbleed.models.family import SAMPLE_DIMS, SLOW_AUXILIARY

# The largest R-hat and the least ESS. Field summaries are often nearly constant counts, on which
# both are noisy, so they are held to less.
LIMITS = {"parameter": (1.01, 400), "field": (1.05, 100)}
_GROUPS = {"parameter": "posterior", "field": "field_draws"}
_FEWEST_DRAWS, _APART, _RIDGE_CORRELATION = 8, 1.2, -0.9
_MOST_DIVERGENT = 0.01
_LARGEST_NORMALISER_ERROR = 0.6  # posterior sds, at which 90% intervals still cover about 85%
NO_MORE_DRAWS = "More draws won't help."
COLUMNS = ["r_hat", "ess_bulk", "ess_tail", "mcse_mean"]


@dataclass(frozen=True)
class Verdict:
    """`table` has a row for each parameter entry and field summary. `more_draws` is how many
    more each chain is likely to need, if that is all that is wrong. `adequacy` is that of the
    model, which a result's own verdict checks."""

    status: Literal["converged", "not converged", "not assessed"]
    message: str
    advice: str = ""
    notes: tuple[str, ...] = ()
    table: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)
    more_draws: int | None = None
    adequacy: Adequacy | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def misfits(self) -> bool:
        return bool(self.adequacy and self.adequacy.flaws)

    def __str__(self) -> str:
        # Chains that disagree, or classes that coincide, can't be believed however well they fit.
        in_doubt = self.status == "not converged" or (self.converged and self.advice)
        fits = None if in_doubt and not self.misfits else self.adequacy
        parts = f"{self.status.capitalize()}: {self.message}", self.advice, fits
        return " ".join(str(part) for part in parts if part)

    def __repr__(self) -> str:
        return "\n".join((str(self), *(note for note in self.notes if note not in self.advice)))


def diagnose(fit: Fit | xr.DataTree) -> Verdict:
    """Judge a result, or any ArviZ trace, by rank R-hat and bulk and tail ESS.

    A mean-field fit has no chains and is "not assessed"; its message says if the bound settled.

    Returns
    -------
    Verdict
        Its `status`, `message`, `advice` and `notes`, and a `table` of R-hat, ESS and MCSE.

    Examples
    --------
    >>> import unbleed
    >>> x = unbleed.models.simulate(shape=(48, 60)).x
    >>> fit = unbleed.separate(x, engine="mean-field")
    >>> diagnose(fit).status
    'not assessed'
    """
    trace = fit.trace if isinstance(fit, Fit) else fit
    if "convergence" in trace.children:
        return _mean_field_verdict(trace["convergence"].to_dataset())
    groups = {
        kind: even_chains(trace[group].to_dataset())
        for kind, group in _GROUPS.items()
        if group in trace.children
    }
    posterior = groups["parameter"]
    chains, draws = (min(each.sizes[dim] for each in groups.values()) for dim in SAMPLE_DIMS)
    if draws < _FEWEST_DRAWS:
        return Verdict("not assessed", f"{draws} draws are too few to judge.", "Draw more.")
    listed = {kind: entries(group) for kind, group in groups.items()}
    table = pd.concat([_figures(kind, each) for kind, each in listed.items()])
    diverged, share = _divergences(trace)
    fields, tree = groups.get("field"), fit.tree if isinstance(fit, Fit) else trace
    spare = [*empty_classes(fields), *coinciding_classes(tree, fields)]
    rival = "" if fields is None else fields.attrs.get("rival", "")
    notes = (*_ridge(listed["parameter"]), *spare, *diverged)
    if trouble := _swapped(table, tree, posterior) or _stuck(table) or _rough_normaliser(tree):
        return Verdict("not converged", *trouble, notes, table)
    if chains < 2:
        message = "one chain can't show whether others would agree with it."
        return Verdict("not assessed", message, f"Run four chains. {rival}".strip(), notes, table)
    if short := _short_of_limits(table, draws, rival):
        return Verdict("not converged", *short[:2], notes, table, short[2])
    if share > _MOST_DIVERGENT:
        message = f"{share:.0%} of NUTS's draws diverged, so it may miss part of the posterior."
        return Verdict("not converged", message, "Reparametrise the model.", notes, table)
    free = table[(table.kind == "parameter") & (table.state == "free")]
    agreed = "the one free parameter" if len(free) == 1 else f"all {len(free)} free parameters"
    message = (
        f"{chains} chains agree on {agreed} (R-hat at most "
        f"{free.r_hat.max():.3f}, bulk ESS at least {free.ess_bulk.min():.0f})."
        if len(free)
        else f"{chains} chains agree on the fields; there are no free parameters."
    )
    return Verdict("converged", message, " ".join(spare), notes, table)


def _divergences(trace: xr.DataTree) -> tuple[list[str], float]:
    """A note if NUTS diverged, and the share of draws in which it did."""
    if "sample_stats" not in trace.children or "diverging" not in trace["sample_stats"]:
        return [], 0.0
    diverged = trace["sample_stats"].dataset["diverging"].values > 0
    notes = [f"NUTS diverged in {diverged.sum()} of {diverged.size} draws."]
    return notes if diverged.any() else [], float(diverged.mean())


@lru_cache(maxsize=8)
def _arviz_figures(packed: bytes, shape: tuple[int, ...]) -> np.ndarray:
    """Cached by content: the sampler, the verdict, the summary and the plots all ask for these."""
    from arviz_stats.base import array_stats

    values = np.frombuffer(packed).reshape(shape).copy()
    with ignoring(category=RuntimeWarning), np.errstate(all="ignore"):
        r_hat = array_stats.rhat(values) if shape[1] > 1 else np.full(shape[0], np.nan)
        tail = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        return np.column_stack((r_hat, array_stats.ess(values), tail, array_stats.mcse(values)))


def _figures(kind: str, listed: Entries) -> pd.DataFrame:
    values = listed.values
    still = (values == values[..., :1]).all(-1)
    constant = (values == values[:, :1, :1]).all((1, 2))
    # A field summary may never change because the data leave no doubt. A parameter must.
    state = np.select(
        [listed.fixed, ~np.isfinite(values).all((1, 2)), constant & (kind == "field")],
        ["fixed", "stuck", "certain"],
        np.where(still.any(1) if kind == "parameter" else still.all(1), "stuck", "free"),
    )
    figures, free = np.full((len(values), len(COLUMNS)), np.nan), values[state == "free"]
    if len(free):
        figures[state == "free"] = _arviz_figures(free.tobytes(), free.shape)
    return pd.DataFrame(figures, listed.names, COLUMNS).assign(kind=kind, state=state)


def _stuck(table: pd.DataFrame) -> tuple[str, str] | None:
    stuck = table.index[table.state == "stuck"]
    if not len(stuck):
        return None
    others = f" and {len(stuck) - 1} more" if len(stuck) > 1 else ""
    return (
        f"a chain is stuck: {stuck[0]}{others} never moved, or is not finite.",
        f"{NO_MORE_DRAWS} Check that each variable has a step and a valid start. A "
        "discrete one may just be certain: then fix it with pm.do.",
    )


def _swapped(
    table: pd.DataFrame, tree: xr.DataTree, posterior: xr.Dataset
) -> tuple[str, str] | None:
    apart = (table.r_hat >= _APART) | (table.state == "stuck")
    if not apart.any() or not are_swapped(tree, posterior):
        return None
    return (
        "the chains have swapped the labels of their classes.",
        "Means across chains are meaningless. Start every chain with its classes in one order.",
    )


def _rough_normaliser(tree: xr.DataTree) -> tuple[str, str] | None:
    stats = tree["sample_stats"].dataset if "sample_stats" in tree.children else {}
    if (kept := np.nanmean(stats.get("exchange_autocorrelation", 0))) > SLOW_AUXILIARY:
        return (
            f"the exchange step's auxiliary fields mix slowly (autocorrelation {kept:.2f}), as in "
            "an ordered Potts prior. So the intervals of its beta and field are too wide.",
            f"{NO_MORE_DRAWS} Give step=PottsExchange(sweeps=...) more sweeps, or fix beta below "
            "its critical value. The labels hardly depend on this if the data are clear.",
        )
    if "last_draws" not in tree.children:
        return None
    error = float(np.sqrt((tree["last_draws"].dataset.normaliser_error ** 2).mean("chain")).max())
    if not error > _LARGEST_NORMALISER_ERROR:
        return None
    return (
        f"beta lies where the Potts normaliser is hard to estimate, and may be {error:.1f} "
        "posterior sds out.",
        f"{NO_MORE_DRAWS} Fix beta at its estimate, or infer it on a smaller crop.",
    )


def _short_of_limits(
    table: pd.DataFrame, draws: int, rival: str
) -> tuple[str, str, int | None] | None:
    free = table[table.state == "free"]
    most, least = (free.kind.map({k: limit[i] for k, limit in LIMITS.items()}) for i in (0, 1))
    # The tails of a count that is nearly always the same are not defined.
    ess = free.ess_bulk.where(free.kind == "field", free[["ess_bulk", "ess_tail"]].min(axis=1))
    need = pd.concat([(free.r_hat - 1) / (most - 1), least / ess], axis=1).max(axis=1, skipna=False)
    need = need.fillna(np.inf)
    if not (need > 1).any():
        return None
    worst = free.r_hat.idxmax() if (free.r_hat >= _APART).any() else need.idxmax()
    message = (
        f"{(need > 1).sum()} of {len(free)} quantities fall short; the worst is {worst}, with "
        f"R-hat {free.r_hat[worst]:.3f} (limit {most[worst]}) and ESS {ess[worst]:.0f} "
        f"(needs {least[worst]})."
    )
    if not free.r_hat[worst] < _APART:
        advice = (
            "The chains are far apart: they mix slowly or sit in different modes. Look at the "
            "trace plot and the disagreement map before drawing many more."
        )
        return message, f"{advice} {rival}".strip(), None
    more = math.ceil(draws * max(need[worst] - 1, 0.5) / 100) * 100
    return message, f"Add about {more} draws to each chain.", more


def _ridge(listed: Entries) -> list[str]:
    moving = listed.where(np.ptp(listed.values, axis=(1, 2)) > 0)
    noise, classes = moving.variables == "noise_var", moving.variables == "class_var"
    if not (noise.any() and classes.any()):
        return []
    values = moving.values.reshape(len(noise), -1)
    lowest = np.corrcoef(values)[noise][:, classes].min()
    if not lowest < _RIDGE_CORRELATION:
        return []
    return [
        f"Noise and class variances lie on a ridge (correlation {lowest:.3f}): the data fix their "
        "sum and the priors decide the split, and so how much the sources are denoised. "
        "State noise_sd if you know it."
    ]


def _mean_field_verdict(convergence: xr.Dataset) -> Verdict:
    settled, iterations = convergence.attrs["settled"], convergence.sizes["iteration"]
    return Verdict(
        "not assessed" if settled else "not converged",
        f"mean field has no chains and so no R-hat; its bound "
        f"{'settled' if settled else 'was still rising'} after {iterations} iterations.",
        "Use the Gibbs engine for intervals." if settled else "Allow more iterations.",
    )


def disagreement(fit: Fit) -> xr.DataArray:
    """For each source and pixel, the widest gap between two chains' probabilities of a class.

    Returns
    -------
    DataArray (source, y, x)
    """
    require_draws(fit, "a map of disagreement")
    state = fit.tree["state"].dataset
    drawn = state.isel(chain=state.drawn.values > 0)
    gaps = []
    for label in drawn.class_id:
        probability = drawn.label_count.sel(class_id=label, drop=True) / drawn.drawn.astype(
            "float32"
        )
        gaps.append(probability.max("chain") - probability.min("chain"))
    return xr.concat(gaps, "class_id").max(("class_id", "panel")).rename("disagreement")


_ALIKE = 0.125  # the divergence of two normals that lie half a standard deviation apart
_LEFT_BY_RENUMBERING = 0.1  # of the chains' squared disagreement
_LARGEST = 500  # entries of a variable that may belong to the classes


def empty_classes(fields: xr.Dataset | None) -> list[str]:
    return [
        f"Class {label} of source {source} (both from 0) is empty, so it follows its prior."
        for source, label in np.argwhere(_shares(fields) == 0)
    ]


def coinciding_classes(tree: xr.DataTree, fields: xr.Dataset | None) -> list[str]:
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
    return fields.class_share.median(("chain", "draw")).transpose("source", "class_id").values


def are_swapped(tree: xr.DataTree, posterior: xr.Dataset) -> bool:
    """Whether two chains disagree, and would not if one renumbered its classes.

    A fit is judged by its label probabilities, and a bare trace along each dim of each variable.
    """
    if "state" in tree.children:
        state = tree["state"].dataset
        state = state.isel(chain=state.drawn.values > 0)
        counts, drawn = state.label_count.values, state.drawn.values.astype(np.float32)
        for at in np.ndindex(counts.shape[1:3]):
            own = counts[:, *at].reshape(len(counts), counts.shape[3], -1)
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
