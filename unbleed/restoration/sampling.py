"""The Gibbs engine: sample the leaf's model on a region, and check the delivered pages by it."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from unbleed.inference.gibbs import sample_new
from unbleed.inference.result import Result
from unbleed.inference.settings import RunOptions, checked_settings
from unbleed.inference.sheet_family import SheetFamily
from unbleed.models.sheet.region import SIDES
from unbleed.restoration.region import RegionModel

_FIGURES = ["r_hat", "ess_bulk", "ess_tail"]


class SampledLeaf(NamedTuple):
    fit: Result
    trace: xr.DataTree
    diagnostics: dict[str, Any]


def sample_leaf(model: RegionModel, *, draws: int, chains: int, seed: int) -> SampledLeaf:
    run_options = RunOptions.checked(None, None, None, False)
    settings, run_options = checked_settings(
        run_options, seed=seed, chains=chains, draws=draws, tune=None
    )
    family = SheetFamily(model.region, model.start)
    fit = Result(sample_new(family, [{}] * chains, settings, run_options))
    if fit.interrupted:
        raise KeyboardInterrupt
    patches = {f"{SIDES[s]}_patches": _patches(model, fit, family, s) for s in range(2)}
    trace = xr.DataTree.from_dict({"posterior": fit.trace["posterior"].to_dataset(), **patches})
    return SampledLeaf(fit, trace, _diagnostics(fit, trace))


def _patches(model: RegionModel, fit: Result, family: SheetFamily, side: int) -> xr.Dataset:
    """Both engines' answers, in the side's own pixels."""
    seen, fields = model.region.seen[side], fit.fields.isel(source=side)
    gained = np.moveaxis(fields.sources.values, 2, 0) - family.scans[side]
    sampled = {
        "ink_probability": fields.ink.values,
        "ghost": fields.ghost.values,
        "lightened": gained[: max(seen.any((1, 2)).sum(), 1)].mean(0),
    }
    planes = {name: model.on_own_grid(side, plane) for name, plane in sampled.items()}
    planes["ink_probability"] = planes["ink_probability"].clip(0, 1)
    planes["seen"] = (np.abs(model.on_own_grid(side, 1.0 * seen[0]) - 1) < 1e-3).astype(np.int8)
    planes |= {f"mean_field_{name}": plane for name, plane in model.answers[side].items()}
    box = model.boxes[side]
    return xr.Dataset(
        {name: (("patch", "y", "x"), plane[None]) for name, plane in planes.items()},
        coords={"top": ("patch", [box.top]), "left": ("patch", [box.left])},
    )


def _diagnostics(fit: Result, trace: xr.DataTree) -> dict[str, Any]:
    verdict, parameters = fit.verdict, []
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
    return {
        "status": verdict.status,
        "verdict": str(verdict),
        "parameters": parameters,
        "against_mean_field": {
            side: _gaps(trace[f"{side}_patches"].to_dataset()) for side in SIDES
        },
    }


def _gaps(patches: xr.Dataset) -> dict[str, float]:
    seen = patches.seen.values > 0

    def pair(name: str) -> np.ndarray:
        return np.array(
            [patches[each].values[seen] for each in (name, f"mean_field_{name}")], float
        )

    def mean(values: np.ndarray) -> float:
        return float(values.sum() / max(values.size, 1))

    return {
        "labels_that_differ": mean(np.not_equal(*pair("ink_probability") > 0.5)),
        "ghost_rms_difference": mean(np.subtract(*pair("ghost")) ** 2) ** 0.5,
        "page_rms_difference": 255 * mean(np.subtract(*pair("lightened")) ** 2) ** 0.5,
    }
