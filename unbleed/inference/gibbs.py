"""The Gibbs engine: start or resume chains, and run them until they converge or reach a cap."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from unbleed.analysis.diagnostics import NO_MORE_DRAWS, Verdict, diagnose
from unbleed.inference.chains import Goal, Sampler, default_processes, run_chains, sweeps_due
from unbleed.inference.record import Chain
from unbleed.inference.settings import RunOptions
from unbleed.inference.thinning import require_room
from unbleed.inference.tree import Run, gibbs_tree, resume, trace_groups
from unbleed.models.family import Family, Values
from unbleed.threads import use_threads


def sample_new(
    family: Family, initvals: Sequence[Values], settings: Mapping[str, Any], run_options: RunOptions
) -> xr.DataTree:
    """`initvals` has the user's starting values for each chain."""
    if settings["tune"] is None:
        settings = {**settings, "tune": family.default_tune}
    require_room(family, settings.get("keep_labels", 0), len(initvals))
    with use_threads(run_options.threads):
        points, probes = family.starts(settings["seed"], initvals)
        chains = [Chain.starting_at(family, point) for point in points]
        del points  # or each chain's first labels would stay in memory
        return _run(family, Run(chains, {}, probes, family.rival), settings, run_options)


def sample_more(
    family: Family, tree: xr.DataTree, settings: Mapping[str, Any], run_options: RunOptions
) -> xr.DataTree:
    """Bring every chain of a fit to the draws in `settings`."""
    with use_threads(run_options.threads):
        return _run(family, resume(family, tree), settings, run_options)


def _run(
    family: Family, run: Run, settings: Mapping[str, Any], run_options: RunOptions
) -> xr.DataTree:
    sampler, cap = Sampler(family, run.chains[0].point, run.probes), run_options.max_draws or 0
    goal = Goal(**{name: settings[name] for name in Goal._fields if name in settings})
    values = max(run.chains[0].label_count.size, 0 if family.planes is None else family.planes.size)
    while True:
        processes = run_options.processes or default_processes(values, sweeps_due(goal, run.chains))
        finished = run_chains(sampler, goal, run.chains, run.means, processes, run_options.progress)
        if not finished or goal.draws >= max(cap, run_options.reach):
            break
        verdict = diagnose(xr.DataTree.from_dict(trace_groups(family, run)))
        if not (more := _further_draws(verdict, goal.draws, run_options)):
            break
        goal = goal._replace(draws=goal.draws + more)
    del sampler
    if not any(chain.drawn for chain in run.chains):
        raise KeyboardInterrupt  # still tuning: there is nothing to keep
    return gibbs_tree(family, run, {**settings, "draws": goal.draws}, not finished)


def _further_draws(verdict: Verdict, drawn: int, run_options: RunOptions) -> int:
    if verdict.converged or verdict.advice.startswith(NO_MORE_DRAWS):
        return 0
    if drawn < (run_options.max_draws or 0):
        return min(drawn, (run_options.max_draws or 0) - drawn)
    # The estimate rests on the worst of many noisy figures, so it tends to be high.
    in_reach = verdict.more_draws and drawn + verdict.more_draws / 2 <= run_options.reach
    return min(verdict.more_draws or 0, drawn, run_options.reach - drawn) if in_reach else 0
