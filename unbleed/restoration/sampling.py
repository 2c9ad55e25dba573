"""The Gibbs engine: sample the leaf's model on a region, and check the delivered pages by it."""

from typing import Any, NamedTuple

import numpy as np

from unbleed.inference.gibbs import sample_new
from unbleed.inference.result import Result
from unbleed.inference.settings import RunOptions, checked_settings
from unbleed.inference.sheet_family import SheetFamily
from unbleed.models.sheet.region import SIDES
from unbleed.restoration.region import RegionModel

_FIGURES = ["r_hat", "ess_bulk", "ess_tail"]


class SampledLeaf(NamedTuple):
    fit: Result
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
    gaps = {name: _gaps(model, fit, family, side) for side, name in enumerate(SIDES)}
    return SampledLeaf(fit, _diagnostics(fit) | {"against_mean_field": gaps})


def _gaps(model: RegionModel, fit: Result, family: SheetFamily, side: int) -> dict[str, float]:
    """Between the two engines' answers, in the side's own pixels."""
    seen, fields = model.region.seen[side], fit.fields.isel(source=side)
    gained = np.moveaxis(fields.sources.values, 2, 0) - family.scans[side]
    sampled = {
        "ink_probability": fields.ink.values,
        "ghost": fields.ghost.values,
        "lightened": gained[: max(seen.any((1, 2)).sum(), 1)].mean(0),
    }
    covered = np.abs(model.on_own_grid(side, 1.0 * seen[0]) - 1) < 1e-3
    ink, ghost, lightened = (
        np.array([model.on_own_grid(side, plane)[covered], model.answers[side][name][covered]])
        for name, plane in sampled.items()
    )

    def mean(values: np.ndarray) -> float:
        return float(values.sum() / max(values.size, 1))

    return {
        "labels_that_differ": mean(np.not_equal(*ink > 0.5)),
        "ghost_rms_difference": mean(np.subtract(*ghost) ** 2) ** 0.5,
        "page_rms_difference": 255 * mean(np.subtract(*lightened) ** 2) ** 0.5,
    }


def _diagnostics(fit: Result) -> dict[str, Any]:
    verdict, parameters = fit.verdict, []
    for name, values in fit.trace["posterior"].data_vars.items():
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
    return {"status": verdict.status, "verdict": str(verdict), "parameters": parameters}
