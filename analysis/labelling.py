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


def _as_ink(probability: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The probability of those classes (label, pixel) that together suit `mask` best.

    The best set holds the classes that lie most on the mask, so only such sets are tried.
    """
    precision = probability[:, mask].sum(1) / np.maximum(probability.sum(1), 1)
    held = probability[np.argsort(-precision, kind="stable")]
    sets = held[held.sum(1) >= 1][:-1].cumsum(0)  # the last class is the paper
    return max([*sets, 0 * held[0]], key=lambda ink: f_measure(ink > 0.5, mask))


def matched_ink(fit: Fit, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    """The probability of ink and the truth, as (mask, pixel), without missing pixels.

    Each mask gets the source that suits it best; one that is left over counts as found nowhere.
    """
    seen = seen_in(data_planes(fit, "scoring labels"))
    masks, family = checked_masks(truth, seen.shape)[:, seen], fit._stored_family
    if family and family.ink_field:
        ink = [list(fit.fields[family.ink_field].values[:, seen])] * len(masks)
    else:
        probability = fit.label_probability.values[..., seen]
        ink = [[_as_ink(source, mask) for source in probability] for mask in masks]
    scores = [
        [f_measure(each > 0.5, mask) for each in own] for own, mask in zip(ink, masks, strict=True)
    ]
    found = np.zeros(masks.shape)
    for mask, source in zip(*linear_sum_assignment(scores, maximize=True), strict=True):
        found[mask] = ink[mask][source]
    return found, masks


def label_scores(fit: Fit, truth: Any) -> dict[str, float]:
    ink, masks = matched_ink(fit, truth)
    sureness = np.maximum(ink, 1 - ink)[(ink > 0.5) != masks]
    return {
        "f_measure": float(np.mean([*map(f_measure, ink > 0.5, masks)])),
        "brier": float(np.mean((ink - masks) ** 2)),
        "sure_errors": 100 * np.count_nonzero(sureness > SURE) / max(sureness.size, 1),
    }
