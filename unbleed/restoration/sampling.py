"""The Gibbs engine: sample each side's model on a few patches, and check the mean field by it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from unbleed.analysis.diagnostics import diagnose
from unbleed.analysis.storage import write_tree
from unbleed.custom_steps.sheet.steps import indicators, pixels_at, sheet_steps
from unbleed.models.sheet.build import build_sheet_model
from unbleed.models.sheet.spec import FIELDS, INK, SHADE_FLOORS, Shades
from unbleed.outputs import atomic_write
from unbleed.restoration.inputs import SIDES
from unbleed.restoration.problem import Excerpt

TUNE = 100
JITTER = 0.4  # of each chain's start, on the log scale


class Sampled(NamedTuple):
    trace: xr.DataTree
    diagnostics: dict[str, Any]


def sample_leaf(excerpts: list[Excerpt], *, draws: int, chains: int, seed: int) -> Sampled:
    """Given the plugged-in estimates the sides are independent, so each is sampled alone."""
    rngs = np.random.default_rng(seed).spawn(len(excerpts))
    sides = [_sample_side(*job, draws, chains) for job in zip(excerpts, rngs, strict=True)]
    posterior = xr.concat([side[0] for side in sides], xr.DataArray(list(SIDES), dims="side"))
    groups = {f"{name}_patches": side[1] for name, side in zip(SIDES, sides, strict=True)}
    trace = xr.DataTree.from_dict({"posterior": posterior.transpose(..., "side"), **groups})
    return Sampled(trace, _diagnostics(trace))


def write_trace(path: Path, trace: xr.DataTree) -> None:
    with atomic_write(path) as temporary:
        write_tree(trace, temporary)


def _sample_side(
    excerpt: Excerpt, rng: np.random.Generator, draws: int, chains: int
) -> tuple[xr.Dataset, xr.Dataset]:
    problem = excerpt.problem
    model = build_sheet_model(problem)
    names = [name for name in (*FIELDS, *Shades._fields) if name in model]
    sums, done = np.zeros((2, *problem.data.density.shape)), [0]

    def add_up(trace: Any, draw: Any) -> None:
        if not draw.tuning:
            classes = indicators(draw.point["labels"])
            sums[0] += classes[INK]
            sums[1] += pixels_at(problem, draw.point).layers(classes)[1]
            done[0] += 1

    jittered = problem.shades * np.exp(rng.uniform(-JITTER, JITTER, (chains, len(Shades._fields))))
    starts = [
        {name: value for name, value in zip(Shades._fields, start, strict=True) if name in model}
        for start in np.maximum(jittered, 1.01 * np.array(SHADE_FLOORS))
    ]
    trace = pm.sample(
        draws,
        tune=TUNE,
        chains=chains,
        cores=1,
        step=sheet_steps(model),
        model=model,
        initvals=starts,
        random_seed=rng,
        var_names=names,
        callback=add_up,
        compute_convergence_checks=False,
        quiet=True,
    )
    if done[0] < draws * chains:  # pm.sample swallows Ctrl-C
        raise KeyboardInterrupt
    dims = ("patch", "y", "x")
    patches = xr.Dataset(
        {
            "ink_probability": (dims, (sums[0] / done[0]).astype(np.float32)),
            "ghost": (dims, (sums[1] / done[0]).astype(np.float32)),
            "mean_field_ink_probability": (dims, excerpt.ink_probability),
            "mean_field_ghost": (dims, excerpt.ghost),
            "seen": (dims, problem.data.seen.astype(np.int8)),
        },
        coords={
            "top": ("patch", [box.top for box in excerpt.boxes]),
            "left": ("patch", [box.left for box in excerpt.boxes]),
        },
    )
    return trace.posterior.to_dataset().drop_attrs(), patches


def _diagnostics(trace: xr.DataTree) -> dict[str, Any]:
    verdict = diagnose(trace)
    parameters = []
    for name, values in trace.posterior.data_vars.items():
        for side in SIDES:
            draws = values.sel(side=side)
            parameters.append(
                {
                    "parameter": name,
                    "side": side,
                    "mean": float(draws.mean()),
                    "sd": float(draws.std()),
                }
            )
    for column in ("r_hat", "ess_bulk", "ess_tail"):
        for row, value in zip(parameters, verdict.table.get(column, []), strict=False):
            row[column] = float(value)
    agreement = {}
    for side in SIDES:
        patches = trace[f"{side}_patches"].to_dataset()
        patches = patches.where(patches.seen > 0)
        differ = (patches.ink_probability > 0.5) != (patches.mean_field_ink_probability > 0.5)
        agreement[side] = {
            "labels_that_differ": float(differ.sum() / max(int(patches.seen.count()), 1)),
            "ghost_rms_difference": float(
                ((patches.ghost - patches.mean_field_ghost) ** 2).mean() ** 0.5
            ),
        }
    return {
        "status": verdict.status,
        "verdict": str(verdict),
        "parameters": parameters,
        "against_mean_field": agreement,
    }
