"""Fit both sides in turn, each given the other's marks."""

import numpy as np

from unbleed.custom_steps.sheet.mean_field import X
from unbleed.models.sheet.spec import SheetSpec
from unbleed.restoration.passes import SideModel
from unbleed.restoration.side import Side
from unbleed.scans.alignment import Warp


def fit_leaf(
    front: Side, back: Side, warp: Warp | None, spec: SheetSpec
) -> tuple[SideModel, SideModel]:
    if warp is None:
        warp = Warp.flat(np.array([[1, 0, 1e6], [0, 1, 1e6], [0, 0, 1.0]]), front.shape, 512)
    models = (
        SideModel(front, back, warp, spec),
        SideModel(back, front, warp.inverse(back.shape), spec),
    )
    for model in models:
        model.guess_marks()
    for model in models:
        model.start()
    for number, least in enumerate(X["anneal"]):
        for model in models:
            model.fit_sample(3, reshape=number != 1, least_scatter=least)
            model.sweep_page()
    return models
