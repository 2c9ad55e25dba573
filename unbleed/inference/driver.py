"""`sample`: a PyMC model in, a fit out."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm

from unbleed.errors import InputError
from unbleed.inference.families import family_of
from unbleed.inference.gibbs import sample_new
from unbleed.inference.result import Result
from unbleed.inference.settings import RunOptions, checked_settings
from unbleed.models.family import by_chain


def sample(
    model: pm.Model | None = None,
    *,
    chains: int = 4,
    draws: int | None = None,
    tune: int | None = None,
    max_draws: int | None = None,
    keep_labels: int | None = None,
    seed: int | None = 0,
    initvals: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
    step: Any = None,
    processes: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Result:
    """Fit a PyMC model with `Potts` labels: your own, or one from `build_model`, however changed.

    The fast steps serve wherever they are exact. `PottsGibbs` takes any other labels, and PyMC's
    own steps the rest. Labels and image-sized variables are summarised as they are drawn.

    Parameters
    ----------
    model : pm.Model, optional
        By default that of the `with` block.
    chains, draws, max_draws, keep_labels, seed, processes, threads, progress
        As for `separate`.
    tune : int, optional
        Sweeps to discard: by default 60, or 250 if any of PyMC's own steps is needed.
    initvals : dict, or a list of one for each chain, optional
        Starting values, by the name of a free variable.
    step : step method, or a list of them, optional
        Steps of your own. They run after the fast ones.

    Returns
    -------
    Result
        As from `separate`. A doubtful one comes with a warning.

    Raises
    ------
    InputError
        If the model can't be sampled exactly. The message says why.

    Examples
    --------
    >>> from unbleed.models import build_model, simulate
    >>> model = build_model(simulate(shape=(20, 30), channels=1).x)
    >>> fit = sample(pm.do(model, {"noise_var": [[4e-4], [4e-4]]}))
    >>> fit.verdict.status, fit.labels.shape
    ('converged', (2, 20, 30))
    """
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise InputError("sample needs a model, as its argument or from a `with` block")
    run_options = RunOptions.checked(max_draws, processes, threads, progress)
    settings, run_options = checked_settings(
        run_options, seed=seed, chains=chains, draws=draws, tune=tune, keep_labels=keep_labels
    )
    starts = by_chain(initvals, settings["chains"])
    steps = [] if step is None else list(step) if isinstance(step, Sequence) else [step]
    family = family_of(model, steps)
    return Result.announced(sample_new(family, starts, settings, run_options), family)
