"""Scores of estimated sources, mixing matrices and ink masks against the truth."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import ndimage

from unbleed.errors import InputError

_DRD_BLOCK = 8


def _pair(estimate: ArrayLike, truth: ArrayLike, dtype: DTypeLike) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.asarray(estimate, dtype), np.asarray(truth, dtype)
    if first.shape != second.shape:
        raise InputError(f"the estimate is {first.shape} but the truth is {second.shape}")
    return first, second


def _decibels(signal: ArrayLike, error: ArrayLike) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.divide(signal, error))


def psnr(estimate: ArrayLike, truth: ArrayLike, peak: float = 1.0) -> float:
    """Peak signal-to-noise ratio in dB.

    Returns
    -------
    float

    Examples
    --------
    >>> round(psnr([0.1, 0.9], [0.0, 1.0]), 1)
    20.0
    """
    estimate, truth = _pair(estimate, truth, float)
    return float(_decibels(peak**2, np.mean((estimate - truth) ** 2)))


def sir(estimate: ArrayLike, truth: ArrayLike) -> np.ndarray:
    """Each source's signal-to-interference ratio in dB, for arrays (source, y, x[, channel]).

    In each channel the estimate is regressed on all true sources. The part that its own source
    explains is signal, what the others add is interference, and the rest counts as neither.

    Returns
    -------
    array (source,)
    """
    estimate, truth = (a.reshape(*a.shape[:3], -1) for a in _pair(estimate, truth, float))
    signal, interference = np.zeros((2, len(truth)))
    for channel in range(truth.shape[3]):
        found, real = (a[..., channel].reshape(len(a), -1) for a in (estimate, truth))
        real = real - real.mean(1, keepdims=True)
        explained = np.linalg.lstsq(real.T, found.T)[0].T @ real
        own = real * ((explained * real).sum(1) / (real**2).sum(1).clip(1e-300))[:, None]
        signal += (own**2).sum(1)
        interference += ((explained - own) ** 2).sum(1)
    return _decibels(signal, interference)


def amari_index(estimate: ArrayLike, truth: ArrayLike) -> float:
    """From 0, if two mixings (..., mixture, source) differ only in scale and order, to 1.

    Returns
    -------
    float

    Examples
    --------
    >>> amari_index([[0, 2], [3, 0]], [[1, 0], [0, 1]])
    0.0
    """
    estimate, truth = _pair(estimate, truth, float)
    gain = np.abs(np.linalg.pinv(estimate) @ truth)
    excess = sum((gain.sum(axis) / gain.max(axis) - 1).mean() for axis in (-1, -2))
    return float(excess / (2 * max(gain.shape[-1] - 1, 1)))


def f_measure(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Of two masks that are true on ink, in per cent. Two blank pages agree: 100.

    Returns
    -------
    float

    Examples
    --------
    >>> f_measure([True, True, False, False], [True, False, True, False])
    50.0
    """
    estimate, truth = _pair(estimate, truth, bool)
    marked = estimate.sum() + truth.sum()
    return float(200 * (estimate & truth).sum() / marked) if marked else 100.0


def drd(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Distance-reciprocal distortion (Lu, Kot and Shi, 2004) of masks (y, x) that are true on ink.

    It is counted for each 8 x 8 block of the truth that has both ink and paper. A blank page has
    none, and counts as having one.

    Returns
    -------
    float
        0 for equal masks.
    """
    estimate, truth = _pair(estimate, truth, bool)
    distance = np.hypot(*np.mgrid[-2:3, -2:3])
    weights = np.divide(1, distance, out=np.zeros((5, 5)), where=distance > 0)
    near_ink, near_paper = (
        ndimage.correlate(mask.astype(float), weights / weights.sum(), mode="constant")
        for mask in (truth, ~truth)
    )
    distortion = near_paper[estimate & ~truth].sum() + near_ink[truth & ~estimate].sum()
    rows, columns = (size // _DRD_BLOCK for size in truth.shape)
    blocks = truth[: rows * _DRD_BLOCK, : columns * _DRD_BLOCK]
    blocks = blocks.reshape(rows, _DRD_BLOCK, columns, _DRD_BLOCK)
    return float(distortion / max((blocks.any((1, 3)) & ~blocks.all((1, 3))).sum(), 1))
