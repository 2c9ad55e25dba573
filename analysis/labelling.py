"""A fit's label probabilities beside masks of the true ink."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from unbleed.analysis.fit import Fit, data_planes
from unbleed.analysis.metrics import f_measure
from unbleed.errors import InputError
from unbleed.models.family import seen_in

SURE = 0.99


def checked_masks(truth: Any, shape: tuple[int, ...]) -> np.ndarray:
    if hasattr(truth, "dims") and {"y", "x"} <= set(truth.dims):
        truth = truth.transpose(..., "y", "x")
    try:
        masks = np.asarray(truth)
    except ValueError:
        raise InputError("the masks in truth must all have one shape") from None
    if masks.dtype.kind not in "biuf" or not np.isin(masks, (0, 1)).all():
        raise InputError("truth must hold true or 1 on ink, and false or 0 elsewhere")
    if masks.ndim not in (2, 3) or masks.shape[-2:] != shape or not masks.size:
        raise InputError(f"truth has the shape {masks.shape}, but each mask must be {shape}")
    return masks.astype(bool).reshape(-1, *shape)


def ink_probability(fit: Fit) -> np.ndarray:
    """(source, y, x). Unless its model says otherwise, ink is every class but the commonest."""
    if fit._stored_family and (name := fit._stored_family.ink_field):
        return fit.fields[name].values
    probability = fit.label_probability.values
    paper = probability.sum((2, 3)).argmax(1)
    return 1 - probability[np.arange(len(paper)), paper]


def matched_ink(fit: Fit, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    """The probability of ink and the truth, as (mask, pixel), without missing pixels.

    Each mask gets the source that suits it best; one that is left over counts as found nowhere.
    """
    seen = seen_in(data_planes(fit, "scoring labels"))
    masks, ink = checked_masks(truth, seen.shape)[:, seen], ink_probability(fit)[:, seen]
    scores = [[f_measure(each > 0.5, mask) for each in ink] for mask in masks]
    found, (chosen, sources) = np.zeros(masks.shape), linear_sum_assignment(scores, maximize=True)
    found[chosen] = ink[sources]
    return found, masks


def label_scores(fit: Fit, truth: Any) -> dict[str, float]:
    ink, masks = matched_ink(fit, truth)
    sureness = np.maximum(ink, 1 - ink)[(ink > 0.5) != masks]
    return {
        "f_measure": float(np.mean([*map(f_measure, ink > 0.5, masks)])),
        "brier": float(np.mean((ink - masks) ** 2)),
        "sure_errors": 100 * np.count_nonzero(sureness > SURE) / max(sureness.size, 1),
    }
