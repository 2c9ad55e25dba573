"""The conditional of one side's labels and marks, laid out for `site_kernels`."""

import numpy as np

from unbleed.custom_steps.sheet import site_kernels
from unbleed.custom_steps.sheet.state import State
from unbleed.models.sheet import tuning
from unbleed.models.sheet.classes import extra_coupling
from unbleed.models.sheet.ghost import curve_scale
from unbleed.models.sheet.tuning import STRENGTH, TONE


def own_terms(state: State, side: int, added_odds: np.ndarray | float = 0.0) -> site_kernels.Own:
    region, laws, behind = state.region, state.laws, state.behind[side]
    table = {name: both[side] for name, both in state.tables.items()}
    bare = ~laws.is_mark[:, None, None, None] & laws.plain[side]
    felt = np.where(bare, state.fields[side], region.held[side])
    gain = felt[:, STRENGTH, None] + table["shift"][:, None, None, None]
    gain[laws.is_mark] -= region.confined[side]
    miss = np.nan_to_num(region.darkness[side] - state.level[side]) - gain * behind
    miss[:, 0] -= felt[:, TONE]
    grain = np.where(
        laws.seen[side], table["noise"][:, None, None] ** 2 + region.rough[side], np.inf
    )
    variance = (table["scatter"][..., None, None] * state.unsure[side]) ** 2 + grain
    variance += (table["swing"][:, None, None, None] * behind) ** 2
    coupling = region.spec.beta * np.eye(len(tuning.CLASSES)) + extra_coupling(region.spec)
    odds = region.class_odds()[side] + added_odds
    return site_kernels.Own(
        *map(_plain, (miss, variance, odds, coupling, table["marks"], table["spread"]))
    )


def draw_side(
    rng: np.random.Generator, state: State, side: int, added_odds: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """New labels and marks."""
    region, far = state.region, 1 - side
    shape = region.ghost(far)
    curves = [
        (share * curve_scale(shape.unit, saturation, toe), saturation, (toe * shape.unit) ** 2)
        for share, (saturation, toe) in zip(shape.curves, tuning.RESPONSES, strict=True)
        if share
    ]
    blur = sum(share * np.outer(taps, taps) for share, taps in state.laws.blurs[far])
    cast = region.to_channels[side], region.wash[side], curves, shape.colour, blur
    grain, _, _, rough = state.variances
    by_axis = (
        state.behind,
        np.nan_to_num(region.darkness - state.unghosted),
        state.gain,
        np.where(state.laws.seen, grain + rough, np.inf),
        state.by_class("scatter"),
        state.by_class("swing"),
    )
    whole = region.darkness.shape[1:]
    other = [np.moveaxis(np.broadcast_to(each[far], whole), 0, -1) for each in by_axis]
    labels, marks = state.labels[side].copy(), _plain(state.point["marks"][side])
    site_kernels.sweep_side(
        own_terms(state, side, added_odds),
        site_kernels.Cast(*map(_plain, cast)),
        site_kernels.Other(*map(_plain, (*other, region.rim[far], region.exposure[far]))),
        rng.random((2, *labels.shape)),
        rng.standard_normal(marks.shape),
        labels,
        marks,
    )
    return labels, marks


def _plain(values: object) -> np.ndarray:
    """A copy, of the one kind that the kernel is compiled for."""
    return np.array(values, float, order="C")
