"""Ranking fits of the same data by how well they predict pixels that were left out."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from unbleed.analysis.blocks import block_scores
from unbleed.analysis.diagnostics import diagnose
from unbleed.analysis.draws import XARRAY_RENAMING, even_chains, untied
from unbleed.analysis.fit import Fit, data_planes, last_states, require_draws
from unbleed.analysis.metrics import f_measure
from unbleed.errors import InputError, UnbleedWarning, ignoring, one_of
from unbleed.models.family import GIVEN_LABELS, LinearMixture, seen_in
from unbleed.models.neighbourhood import SITE_DIMS

SCORES = ("loo", "blocks")
_FEWEST_DRAWS, _PIXELS_FOR_EFFICIENCY = 50, 50


def loo(fit: Fit) -> Any:
    """ArviZ's PSIS-LOO on a sample of pixels, each with its labels and sources integrated out.

    Returns
    -------
    arviz.ELPDData
        With the value and the Pareto k of each pixel.
    """
    import arviz as az
    from arviz_stats.base import array_stats

    require_draws(fit, "leave-one-out prediction")
    data_planes(fit, "leave-one-out prediction")
    likelihood = even_chains(fit.trace["log_likelihood"].to_dataset()).astype(float)
    likelihood.observed.values = values = untied(likelihood.observed.values)
    if values[..., 0].size < _FEWEST_DRAWS or values.shape[1] < 4:
        raise InputError(f"leave-one-out prediction needs at least {_FEWEST_DRAWS} draws in all")
    # From the likelihood itself: ArviZ would average over the posterior and its fixed entries.
    some = values[..., :: max(values.shape[2] // _PIXELS_FOR_EFFICIENCY, 1)]
    efficiency = array_stats.ess(some, chain_axis=0, draw_axis=1, method="mean", relative=True)
    # The Pareto shape is in the result.
    with ignoring("Estimated shape parameter"), ignoring(XARRAY_RENAMING, FutureWarning):
        tree = xr.DataTree.from_dict({"log_likelihood": likelihood})
        return az.loo(tree, pointwise=True, reff=min(float(np.nanmean(efficiency)), 1.0))


def compare(
    fits: Mapping[str, Fit], *, truth: Any = None, by: Literal["loo", "blocks"] = "loo"
) -> pd.DataFrame:
    """Rank Gibbs fits of the same data, best first. Those that have not converged come last,
    but for those with a source that marks no writing.

    Parameters
    ----------
    fits : dict of fits, by name
    truth : bool array ([mask,] y, x), optional
        Masks that are true on ink. Each is matched to a source, and adds to the label scores.
    by : "loo" or "blocks"
        Predict each of a sample of pixels from all the others, or from outside a held-out block.
        Use "blocks" for scans, where "loo" rewards modelling the paper's texture, and wherever
        Pareto k is high.

    Returns
    -------
    DataFrame, indexed by name
        `elpd` and its standard error `se`, summed over the sample of pixels; `elpd_diff` from the
        first and its standard error `dse`; whether the fit converged; and, if any has one, whether
        it has a `spare_source`. With "blocks", their number. With "loo", the largest
        Pareto k, and the number of pixels whose k is too large to trust. With `truth`, the ink's
        `f_measure`, the `brier` score, and `sure_errors`: the per cent of wrong labels that were
        given over 99%.
    """
    one_of("by", by, SCORES)
    _require_comparable(fits)
    columns = {name: {"converged": diagnose(fit).converged} for name, fit in fits.items()}
    labels = {} if truth is None else {name: label_scores(fit, truth) for name, fit in fits.items()}
    scores, pareto = _by_loo(fits) if by == "loo" else (block_scores(fits), {})
    if by == "blocks":
        pareto = {name: {"blocks": each.size} for name, each in scores.items()}
    # A spare source always gains, by fitting the paper's grain or the rims of strokes.
    spare = {name: _has_a_spare_source(fit) for name, fit in fits.items()}
    if any(spare.values()):
        columns = {name: columns[name] | {"spare_source": spare[name]} for name in fits}
    order = sorted(fits, key=lambda k: (spare[k], not columns[k]["converged"], -scores[k].sum()))
    rows = [
        {"rank": rank, **_beside(scores[name], scores[order[0]])}
        | pareto.get(name, {})
        | columns[name]
        | labels.get(name, {})
        for rank, name in enumerate(order)
    ]
    table = pd.DataFrame(rows, pd.Index(order, name="name", tupleize_cols=False))
    if not table.converged.all():
        warnings.warn(_unconverged(table), UnbleedWarning, stacklevel=2)
    return table


def _has_a_spare_source(fit: Fit) -> bool:
    family = fit._stored_family
    return isinstance(family, LinearMixture) and bool(family.spare_sources(last_states(fit)[0]))


def _require_comparable(fits: Mapping[str, Fit]) -> None:
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("compare needs a dict of at least two fits, by name")
    first = next(iter(fits))
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(
                f"{name!r} is a {type(fit).__name__}, not a result of separate or sample"
            )
        require_draws(fit, f"comparing {name!r}")
        for field in ("ghost_blur", "stray_hue"):
            if len({getattr(each.spec, field, False) for each in (fit, fits[first])}) > 1:
                raise InputError(
                    f"only one of {first!r} and {name!r} has {field}, which looks at the pixels "
                    "that it is to predict; fit both alike"
                )
        if not _same_data(fit, fits[first]):
            raise InputError(f"{first!r} and {name!r} are fits of different data")


def _by_loo(fits: Mapping[str, Fit]) -> tuple[dict[str, np.ndarray], dict[str, dict[str, Any]]]:
    """Each pixel's score, and the columns on Pareto k."""
    scores, pareto, doubtful = {}, {}, []
    for name, fit in fits.items():
        found = loo(fit)
        high = int((found.pareto_k > found.good_k).sum())
        scores[name] = found.elpd_i.values
        pareto[name] = {"max_pareto_k": float(found.pareto_k.max()), "high_pareto_k": high}
        doubtful += [repr(name)] * (high > 0.01 * scores[name].size)
    given = {name: fit.tree["log_likelihood"].attrs["given"] for name, fit in fits.items()}
    for name, held in given.items():
        # Weights can undo a latent value that moves, which Pareto k shows, but not a sure label.
        if len({*given.values()}) > 1 and held and (held == GIVEN_LABELS or repr(name) in doubtful):
            raise InputError(
                f"{name!r} predicts each pixel given {held}, which flatters it against the others. "
                "Integrate latent values out, mirror the image and not the labels, and tie at "
                "most 256 joint classes together"
            )
    if doubtful:
        message = (
            f"over 1% of pixels have a high Pareto k in: {', '.join(doubtful)}. Try by='blocks'"
        )
        warnings.warn(message, UnbleedWarning, stacklevel=3)
    return scores, pareto


def _beside(own: np.ndarray, first: np.ndarray) -> dict[str, float]:
    root, gap = np.sqrt(own.size), own - first
    return {
        "elpd": own.sum(),
        "se": root * own.std(),
        "elpd_diff": gap.sum(),
        "dse": root * gap.std(),
    }


def _unconverged(table: pd.DataFrame) -> str:
    if not table.converged.any():
        return f"No fit has converged, so don't trust the first place of {table.index[0]!r} yet."
    apart, best = ", ".join(map(repr, table.index[~table.converged])), table.elpd.idxmax()
    lead = "" if table.converged[best] else f" By its score alone, {best!r} would come first."
    return f"Ranked last for not having converged: {apart}.{lead}"


def _same_data(fit: Fit, other: Fit) -> bool:
    """Whether each pixel has the same values, in whatever order two models lay them out."""
    planes = [data_planes(each, "a comparison") for each in (fit, other)]
    if fit.tree.attrs["data_sha256"] == other.tree.attrs["data_sha256"]:
        return True
    first, second = (np.sort(each.reshape(-1, each[0, 0].size), axis=0) for each in planes)
    return np.array_equal(first, second, equal_nan=True)


SURE = 0.99


def checked_masks(truth: Any, shape: tuple[int, ...]) -> np.ndarray:
    if set(dims := SITE_DIMS[len(shape)]) <= set(getattr(truth, "dims", ())):
        truth = truth.transpose(..., *dims)
    try:
        masks = np.asarray(truth)
    except ValueError:
        raise InputError("the masks in truth must all have one shape") from None
    if masks.dtype.kind not in "biuf" or not np.isin(masks, (0, 1)).all():
        raise InputError("truth must hold true or 1 on ink, and false or 0 elsewhere")
    if masks.ndim > len(shape) + 1 or masks.shape[-len(shape) :] != shape or not masks.size:
        raise InputError(f"truth has the shape {masks.shape}, but each mask must be {shape}")
    return masks.astype(bool).reshape(-1, *shape)


def _as_ink(probability: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The probability of those classes (label, pixel) that together suit `mask` best.

    The best set holds the classes that lie most on the mask, so only such sets are tried.
    """
    precision = probability[:, mask].sum(1) / np.maximum(probability.sum(1), 1)
    held = probability[np.argsort(-precision, kind="stable")]
    sets = held[held.sum(1) >= 1][:-1].cumsum(0)  # the last class is the paper
    return max([*sets, 0 * held[0]], key=lambda ink: f_measure(ink > 0.5, mask))


def matched_ink(fit: Fit, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    """The probability of ink and the truth, as (mask, pixel), without missing pixels.

    Each mask gets the source that suits it best; one that is left over counts as found nowhere.
    """
    seen = seen_in(data_planes(fit, "scoring labels"))
    masks, family = checked_masks(truth, seen.shape)[:, seen], fit._stored_family
    if family and family.ink_field:
        ink = [list(fit.fields[family.ink_field].values[:, seen])] * len(masks)
    else:
        probability = fit.label_probability.values[..., seen]
        ink = [[_as_ink(source, mask) for source in probability] for mask in masks]
    scores = [
        [f_measure(each > 0.5, mask) for each in own] for own, mask in zip(ink, masks, strict=True)
    ]
    found = np.zeros(masks.shape)
    for mask, source in zip(*linear_sum_assignment(scores, maximize=True), strict=True):
        found[mask] = ink[mask][source]
    return found, masks


def label_scores(fit: Fit, truth: Any) -> dict[str, float]:
    ink, masks = matched_ink(fit, truth)
    sureness = np.maximum(ink, 1 - ink)[(ink > 0.5) != masks]
    return {
        "f_measure": float(np.mean([*map(f_measure, ink > 0.5, masks)])),
        "brier": float(np.mean((ink - masks) ** 2)),
        "sure_errors": 100 * np.count_nonzero(sureness > SURE) / max(sureness.size, 1),
    }
