"""The Gibbs engine: start or resume chains, and run them until they converge or reach a cap."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from unbleed.analysis.diagnostics import diagnose
from unbleed.analysis.fit import Fit
from unbleed.models.mixtures import Mixtures
from unbleed.models.problem import Problem
from unbleed.models.spec import ModelSpec
from unbleed.separation.assembly import gibbs_tree, resume, trace_groups
from unbleed.separation.chains import Sampler, run_chains
from unbleed.separation.record import Chain, RunningMean
from unbleed.separation.starting import chain_starts, start_mean_field

_STARTING_ITERATIONS = 200


class Running(NamedTuple):
    """How to run, as opposed to the settings that a result keeps."""

    max_draws: int | None
    processes: int | None
    progress: bool


def sample(
    data: Mixtures, spec: ModelSpec, settings: Mapping[str, Any], running: Running
) -> xr.DataTree:
    start = start_mean_field(data, spec)
    start.run(_STARTING_ITERATIONS)
    problem = start.problem
    points, probes = chain_starts(start, settings["seed"], settings["chains"])
    del start  # its copy of the image is not needed while sampling
    chains = [Chain.starting_at(problem, point) for point in points]
    return _run(problem, chains, RunningMean.empty((0, 0)), probes, settings, running)


def sample_more(fit: Fit, draws: int, running: Running) -> xr.DataTree:
    """Bring every chain to `draws`."""
    return _run(fit._problem, *resume(fit), fit.settings | {"draws": draws}, running)


def _run(
    problem: Problem,
    chains: list[Chain],
    sources: RunningMean,
    probes: np.ndarray,
    settings: Mapping[str, Any],
    running: Running,
) -> xr.DataTree:
    options = (settings[name] for name in ("seed", "tune", "draws", "collapsed"))
    sampler, cap = Sampler(problem, probes, *options), running.max_draws or 0
    while finished := run_chains(sampler, chains, sources, running.processes, running.progress):
        if sampler.draws >= cap:
            break
        if diagnose(xr.DataTree.from_dict(trace_groups(problem, chains, probes))).converged:
            break
        sampler.draws = min(2 * sampler.draws, cap)
    settings = {**settings, "draws": sampler.draws}
    del sampler
    if not sources.count:
        raise KeyboardInterrupt  # still tuning: there is nothing to keep
    return gibbs_tree(problem, chains, sources, probes, settings, not finished)
