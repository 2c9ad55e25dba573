"""The Gibbs engine: start or resume chains, and run them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from unbleed.analysis.fit import Fit
from unbleed.models.mixtures import Mixtures
from unbleed.models.problem import Problem
from unbleed.models.spec import ModelSpec
from unbleed.separation.assembly import gibbs_tree, resume
from unbleed.separation.chains import Sampler, run_chains
from unbleed.separation.record import Chain, RunningMean
from unbleed.separation.starting import chain_starts, start_mean_field

_STARTING_ITERATIONS = 200


def sample(
    data: Mixtures,
    spec: ModelSpec,
    settings: Mapping[str, Any],
    processes: int | None,
    progress: bool,
) -> xr.DataTree:
    start = start_mean_field(data, spec)
    start.run(_STARTING_ITERATIONS)
    problem, (points, probes) = (
        start.problem,
        chain_starts(start, settings["seed"], settings["chains"]),
    )
    del start  # its copy of the image is not needed while sampling
    chains = [Chain.starting_at(problem, point) for point in points]
    state = (chains, RunningMean.empty((0, 0)), probes)
    return _run(problem, state, settings, processes, progress)


def sample_more(fit: Fit, draws: int, processes: int | None, progress: bool) -> xr.DataTree:
    """Bring every chain to `draws`."""
    return _run(fit._problem, resume(fit), fit.settings | {"draws": draws}, processes, progress)


def _run(
    problem: Problem,
    state: tuple[list[Chain], RunningMean, np.ndarray],
    settings: Mapping[str, Any],
    processes: int | None,
    progress: bool,
) -> xr.DataTree:
    chains, sources, probes = state
    sampler = Sampler(
        problem, probes, *(settings[k] for k in ("seed", "tune", "draws", "collapsed"))
    )
    finished = run_chains(sampler, chains, sources, processes, progress)
    del sampler
    if not sources.count:
        raise KeyboardInterrupt  # still tuning: there is nothing to keep
    return gibbs_tree(problem, chains, sources, probes, settings, not finished)
