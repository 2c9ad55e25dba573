"""Fit several specs to the same mixtures and rank them."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, Literal

import pandas as pd

from unbleed.analysis.comparison import SCORES, checked_masks, compare
from unbleed.errors import InputError, UnbleedWarning, muted, one_of
from unbleed.inference.linear.inputs import gather
from unbleed.inference.result import Result
from unbleed.models.linear.problem import require_enough_mixtures
from unbleed.models.linear.spec import ModelSpec
from unbleed.separation.driver import separate


def expand(grid: Mapping[str, Sequence[Any]], base: ModelSpec) -> dict[str, ModelSpec]:
    """Every supported combination, named by the fields that vary."""
    if unknown := set(grid) - set(vars(base)):
        raise InputError(f"no field {', '.join(unknown)}; a spec has {', '.join(vars(base))}")
    choices = {k: v if isinstance(v, list | tuple) else [v] for k, v in grid.items()}
    specs, refused = {}, {}
    workable: set[str] = set()
    for values in product(*choices.values()):
        changes = dict(zip(choices, values, strict=True))
        parts = {f"{field}={value}": len(choices[field]) > 1 for field, value in changes.items()}
        name = ", ".join(part for part, varies in parts.items() if varies)
        try:
            specs[name] = base.replace(**changes)
            workable.update(parts)
        except InputError as error:
            refused[name] = (error, parts)
    # A combination may be unsupported, but a value that fits in none is a mistake.
    for reason, parts in refused.values():
        if not workable.issuperset(parts):
            raise reason
    for name, (reason, _) in refused.items():
        warnings.warn(f"left out {name}: {reason}", UnbleedWarning, stacklevel=3)
    return specs


def compare_specs(
    x: Any,
    specs: Mapping[str, ModelSpec] | Mapping[str, Sequence[Any]],
    *,
    base: ModelSpec | None = None,
    truth: Any = None,
    by: Literal["loo", "blocks"] = "loo",
    **options: Any,
) -> tuple[pd.DataFrame, dict[str, Result]]:
    """Fit each spec by Gibbs sampling, and rank the fits.

    Parameters
    ----------
    specs : dict
        Specs by name, or a grid of values for fields of `base`, such as
        `{"channel_mixing": ["shared", "separate"], "classes": [2, 3]}`.
    truth, by
        As for `compare`.
    **options
        For `separate`. After Ctrl-C the finished fits are ranked, if there are two.

    Returns
    -------
    table : DataFrame
        That of `compare`.
    fits : dict of Result, by name

    Examples
    --------
    >>> import unbleed
    >>> x = unbleed.models.simulate(shape=(48, 60)).x
    >>> table, fits = compare_specs(x, {"channel_mixing": ["shared", "separate"]}, draws=400)
    >>> len(fits), float(table.elpd_diff.iloc[0])
    (2, 0.0)
    """
    if not isinstance(specs, Mapping):
        raise InputError("specs must be a dict: of specs by name, or of values by field")
    named: Any = specs
    if not all(isinstance(spec, ModelSpec) for spec in specs.values()):
        named = expand(named, base or ModelSpec())
    if len(named) < 2:
        raise InputError("there must be at least two specs to compare")
    if options.get("engine", "gibbs") != "gibbs":
        raise InputError("comparing needs posterior draws, so the engine must be 'gibbs'")
    data = gather(x, options.pop("mirror", ()), options.pop("mask", None), named.values())
    fits = {}
    one_of("by", by, SCORES)  # now, and not after all the fits
    if truth is not None:
        checked_masks(truth, data.shape)
    for spec in named.values():
        require_enough_mixtures(data, spec)
    try:
        for name, spec in named.items():
            with muted("Not converged", "Converged", "Interrupted"):  # the table has a column
                fit = separate(data, spec, **options)
            if fit.verdict.misfits:
                warnings.warn(f"{name}: {fit.verdict.adequacy}", UnbleedWarning, stacklevel=2)
            if fit.interrupted:
                raise KeyboardInterrupt
            fits[name] = fit
    except KeyboardInterrupt:
        if len(fits) < 2:
            raise
        message = f"Interrupted: only {len(fits)} of {len(named)} specs were fitted."
        warnings.warn(message, UnbleedWarning, stacklevel=2)
    return compare(fits, truth=truth, by=by), fits
