"""The conditional of one side's labels and marks, laid out for `site_kernels`."""

from typing import Any

import numpy as np

from unbleed.custom_steps.sheet import site_kernels
from unbleed.custom_steps.sheet.state import State
from unbleed.models.sheet.ghost import RESPONSES, curve_scale
from unbleed.models.sheet.likelihood import Classes, ghost_mean, ghost_variance, pixel_variance
from unbleed.models.sheet.region import STRENGTH, TONE, Region


def own_terms(
    state: State, side: int, added_odds: np.ndarray | float = 0.0, pixels: np.ndarray | None = None
) -> site_kernels.Own:
    """With `pixels`, which are flat places, the planes are one row of just those."""
    region, constants = state.region, state.constants

    def own(planes: np.ndarray) -> np.ndarray:
        if pixels is None:
            return planes[side]
        return planes[side].reshape(*planes.shape[1:-2], 1, -1).take(pixels, -1)

    table = Classes(*(both[side] for both in state.tables))
    _, _, scatter, shift, gain_sd = (each[..., None, None] for each in table)
    behind, held = own(state.behind), own(region.held)
    on_paper = np.where(own(constants.clear), own(state.fields), held)
    on_marks = np.stack([held[TONE], held[STRENGTH] - own(region.confined)])
    fields = np.where(constants.is_mark[:, None, None, None], on_marks, on_paper)
    deviation = np.where(own(constants.seen), own(region.darkness) - own(state.background), 0)
    deviation = deviation - ghost_mean(fields[:, STRENGTH, None], shift, behind)
    deviation[:, 0] -= fields[:, TONE]
    of_ghost = ghost_variance(scatter, own(state.nearby), gain_sd, behind)
    variance = pixel_variance(state.noise[side], own(constants.background_variance), of_ghost)
    odds = own(region.class_odds) + added_odds
    return site_kernels.Own(
        *map(_plain, (deviation, variance, odds, constants.coupling, table.mean, table.sd))
    )


def draw_side(
    rng: np.random.Generator, state: State, side: int, added_odds: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """New labels and marks."""
    region, far = state.region, 1 - side
    other = (
        state.behind[far],
        region.darkness[far] - state.unghosted[far],
        state.strength[far] + state.by_class("shift")[far],
        pixel_variance(state.noise[far], state.constants.background_variance[far], 0),
        state.by_class("scatter")[far],
        state.by_class("gain_sd")[far],
    )
    whole = [np.broadcast_to(each, other[0].shape) for each in other]
    labels, marks = (
        state.labels[side].copy(),
        np.array(state.point["marks"][side], float, order="C"),
    )
    site_kernels.sweep_side(
        own_terms(state, side, added_odds),
        _cast_of(region, side),
        site_kernels.Other(*map(_plain, (*whole, region.rim[far], region.exposure[far]))),
        rng.random((2, *labels.shape)),
        rng.standard_normal(marks.shape),
        labels,
        marks,
    )
    return labels, marks


def _cast_of(region: Region, side: int) -> site_kernels.Cast:
    shape = region.ghost(1 - side)
    curves = [
        (share * curve_scale(shape.unit, saturation, toe), saturation, (toe * shape.unit) ** 2)
        for share, (saturation, toe) in zip(shape.curves, RESPONSES, strict=True)
        if share
    ]
    blur = sum(share * np.outer(taps, taps) for share, taps in region.blurs(1 - side))
    cast = region.to_channels[side], region.wash[side], curves, shape.colour, blur
    return site_kernels.Cast(*map(_plain, cast))


def _plain(values: Any) -> np.ndarray:
    """Of the one kind that the kernel is compiled for."""
    return np.require(values, float, ["C", "W"])
