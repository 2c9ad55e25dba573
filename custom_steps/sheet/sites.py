"""The conditional of one side's labels and marks, laid out for `site_kernels`."""

from typing import Any

import numpy as np

from unbleed.custom_steps.sheet import site_kernels
from unbleed.custom_steps.sheet.state import Laws, State
from unbleed.models.sheet import tuning
from unbleed.models.sheet.ghost import curve_scale
from unbleed.models.sheet.tuning import STRENGTH, TONE


def own_terms(
    state: State, side: int, added_odds: np.ndarray | float = 0.0, pixels: np.ndarray | None = None
) -> site_kernels.Own:
    """With `pixels`, which are flat places, the planes are one row of just those."""
    region, laws = state.region, state.laws

    def own(planes: np.ndarray) -> np.ndarray:
        if pixels is None:
            return planes[side]
        return planes[side].reshape(*planes.shape[1:-2], 1, -1).take(pixels, -1)

    table = {name: both[side] for name, both in state.tables.items()}
    behind, held = own(state.behind), own(region.held)
    datum = np.where(own(laws.seen), own(region.darkness) - own(state.level), 0)
    on_paper = np.where(own(laws.plain), own(state.fields), held)
    on_marks = held[TONE], held[STRENGTH] - own(region.confined)
    grain = table["noise"][:, None, None] ** 2 + own(laws.roughness)
    unsure_squared, behind_squared = own(state.unsure) ** 2, behind**2
    miss, variance = np.empty((2, len(tuning.CLASSES), *behind.shape))
    for k, is_mark in enumerate(laws.is_mark):
        felt = on_marks if is_mark else on_paper
        np.subtract(datum, (felt[STRENGTH] + table["shift"][k]) * behind, out=miss[k])
        miss[k, 0] -= felt[TONE]
        np.add(grain, table["scatter"][k, :, None, None] ** 2 * unsure_squared, out=variance[k])
        variance[k] += table["swing"][k] ** 2 * behind_squared
    odds = own(laws.class_odds) + added_odds
    return site_kernels.Own(
        *map(_plain, (miss, variance, odds, laws.coupling, table["marks"], table["spread"]))
    )


def draw_side(
    rng: np.random.Generator, state: State, side: int, added_odds: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """New labels and marks."""
    region, far = state.region, 1 - side
    other = (
        state.behind[far],
        region.darkness[far] - state.unghosted[far],
        state.gain[far],
        state.tables["noise"][far, :, None, None] ** 2 + state.laws.roughness[far],
        state.by_class("scatter")[far],
        state.by_class("swing")[far],
    )
    whole = [np.broadcast_to(each, other[0].shape) for each in other]
    labels, marks = (
        state.labels[side].copy(),
        np.array(state.point["marks"][side], float, order="C"),
    )
    site_kernels.sweep_side(
        own_terms(state, side, added_odds),
        _cast_of(state.laws, side),
        site_kernels.Other(*map(_plain, (*whole, region.rim[far], region.exposure[far]))),
        rng.random((2, *labels.shape)),
        rng.standard_normal(marks.shape),
        labels,
        marks,
    )
    return labels, marks


def _cast_of(laws: Laws, side: int) -> site_kernels.Cast:
    region, shape = laws.region, laws.region.ghost(1 - side)
    curves = [
        (share * curve_scale(shape.unit, saturation, toe), saturation, (toe * shape.unit) ** 2)
        for share, (saturation, toe) in zip(shape.curves, tuning.RESPONSES, strict=True)
        if share
    ]
    blur = sum(share * np.outer(taps, taps) for share, taps in laws.blurs[1 - side])
    cast = region.to_channels[side], region.wash[side], curves, shape.colour, blur
    return site_kernels.Cast(*map(_plain, cast))


def _plain(values: Any) -> np.ndarray:
    """Of the one kind that the kernel is compiled for."""
    return np.require(values, float, ["C", "W"])
