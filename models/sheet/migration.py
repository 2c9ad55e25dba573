"""The region of a fit saved in format 2 or 3, which left its model's numbers to the program."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from unbleed.models.sheet.region import DIMS

_RENAMED = {"background": "ground", "given": "haze", "log_sd": "shade_sd"}


def region_from_format_3(known: Mapping[Any, Any], spec: str) -> dict[str, tuple[Any, np.ndarray]]:
    """The same model, with its five classes: paper, pale, ink, paint and soaked."""
    old, settings = {name: np.asarray(each) for name, each in known.items()}, json.loads(spec)
    ink, covered, through = old["ink"], old["covered"], old["through_depth"]
    level, grey = ink[:, :1], np.arange(ink.shape[1]) == 0
    pale = -np.log1p(settings["edge"] * np.expm1(-level)) / 3
    mean, sd, scatter, shift, gain_sd = classes = np.zeros((5, 5, *ink.shape))
    mean[1:4] = ink * pale / level, ink, 0.55 * level * grey
    for kind, size, shares in (
        (1, pale, (1, 0.3)),
        (2, level, (0.3, 0.08)),
        (3, level, (0.35, 0.3)),
    ):
        sd[kind] = size * np.where(grey, *shares)
    soaked = settings["ghost_scatter"] * old["usual_strength"][:, None]
    scatter[:], scatter[4], shift[4], gain_sd[4] = (
        old["scatter"],
        3 * old["scatter"],
        -soaked / 2,
        0.4 * soaked,
    )
    odds = np.array([[0, -2, -1.5, -4, -2.5], [-3, 0, 0, 1, -2.5]])[..., None, None]
    coupling = np.zeros((5, 5))
    coupling[0, 4] = coupling[4, 0] = settings["beta"] / 2
    wash = old["wash"].sum(1) / old["to_channels"].any(2).sum(1)[:, None, None]
    new = old | {name: old[before] for name, before in _RENAMED.items()}
    new |= {
        "background_variance": np.broadcast_to(old["rough"][:, None], old["darkness"].shape),
        "through_sd": 0.1 * through,
        "class_odds": odds[0] + covered[:, None] * odds[1],
        "clear": 1.0 * (covered < 0.15),
        "bound": np.full_like(covered, np.inf),
        "ink_limit": old["ink_limit"] - through - wash * (wash > 0.8),
        "estimates": np.column_stack([old[name][:, 0] for name in ("noise", "scatter", "ink")]),
        "classes": np.moveaxis(classes, 2, 0),
        "coupling": coupling,
    }
    return {name: (dims, new[name]) for name, dims in DIMS.items()}
