"""The Gibbs engine: sample each side's model on a few patches, and check the mean field by it."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from unbleed.analysis.diagnostics import diagnose
from unbleed.custom_steps.sheet.family import SampledSide
from unbleed.inference.chains import Goal, Sampler, run_chains
from unbleed.inference.record import Chain, Means
from unbleed.inference.series import draws_of
from unbleed.models.sheet.spec import INK
from unbleed.restoration.inputs import SIDES
from unbleed.restoration.problem import Excerpt

TUNE = 100
_FIGURES = ["r_hat", "ess_bulk", "ess_tail"]


class SampledLeaf(NamedTuple):
    trace: xr.DataTree
    diagnostics: dict[str, Any]


def sample_leaf(excerpts: list[Excerpt], *, draws: int, chains: int, seed: int) -> SampledLeaf:
    """Given the plugged-in estimates the sides are independent, so each is sampled alone."""
    rngs = np.random.default_rng(seed).spawn(len(excerpts))
    sides = [_sample_side(*job, draws, chains) for job in zip(excerpts, rngs, strict=True)]
    posterior = xr.concat([side[0] for side in sides], xr.DataArray(list(SIDES), dims="side"))
    groups = {f"{name}_patches": side[1] for name, side in zip(SIDES, sides, strict=True)}
    trace = xr.DataTree.from_dict({"posterior": posterior.transpose(..., "side"), **groups})
    return SampledLeaf(trace, _diagnostics(trace))


def _sample_side(
    excerpt: Excerpt, rng: np.random.Generator, draws: int, chains: int
) -> tuple[xr.Dataset, xr.Dataset]:
    side = SampledSide(excerpt.problem)
    running = [Chain.starting_at(side, point) for point in side.starts(rng, chains)]
    sampler = Sampler(side, running[0].point, probes=np.empty(0, int))
    means: Means = {}
    # In this process, as a book's workers call it too.
    if not run_chains(
        sampler, Goal(int(rng.integers(2**32)), TUNE, draws), running, means, 1, False
    ):
        raise KeyboardInterrupt
    inked = np.sum([chain.label_count[0, :, INK] for chain in running], axis=0)
    dims = ("patch", "y", "x")
    patches = xr.Dataset(
        {
            "ink_probability": (dims, (inked / (draws * chains)).astype(np.float32)),
            "ghost": (dims, means["ghost"].mean),
            "mean_field_ink_probability": (dims, excerpt.ink_probability),
            "mean_field_ghost": (dims, excerpt.ghost),
            "seen": (dims, excerpt.problem.data.seen.astype(np.int8)),
        },
        coords={
            "top": ("patch", [box.top for box in excerpt.boxes]),
            "left": ("patch", [box.left for box in excerpt.boxes]),
        },
    )
    return draws_of(side, running, "posterior"), patches


def _diagnostics(trace: xr.DataTree) -> dict[str, Any]:
    verdict = diagnose(trace)
    parameters = []
    for name, values in trace.posterior.data_vars.items():
        for side in SIDES:
            draws = values.sel(side=side)
            row = {
                "parameter": name,
                "side": side,
                "mean": float(draws.mean()),
                "sd": float(draws.std()),
            }
            if (entry := f"{name}[{side}]") in verdict.table.index:
                row |= verdict.table.loc[entry, _FIGURES].astype(float).to_dict()
            parameters.append(row)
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
