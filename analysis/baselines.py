"""PCA and FastICA from scikit-learn, which the `baselines` extra installs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from unbleed.errors import InputError
from unbleed.models.linear.mixtures import Mixtures


def _decompose(method: str, x: Any, components: int | None, joint: bool, **options: Any) -> Any:
    try:
        from sklearn import decomposition
    except ImportError as error:
        raise ImportError("the baselines need scikit-learn: pip install scikit-learn") from error
    data = Mixtures.of(x)
    stacks = (
        [data.flat] if joint else data.flat.reshape(data.count, data.channels, -1).swapaxes(0, 1)
    )
    if components is not None and not 1 <= components <= len(stacks[0]):
        raise InputError(f"components must be from 1 to {len(stacks[0])}, not {components}")
    found = [
        getattr(decomposition, method)(components, **options).fit_transform(stack.T.astype(float)).T
        for stack in stacks
    ]
    return np.stack(found, -1).reshape(-1, *data.shape, len(found))


def pca(x: Any, components: int | None = None, *, joint: bool = False) -> np.ndarray:
    """Principal components (component, y, x, channel) of each channel, or `joint` ones.

    Returns
    -------
    array (component, y, x, channel)
    """
    return _decompose("PCA", x, components, joint)


def fast_ica(
    x: Any, components: int | None = None, *, joint: bool = False, seed: int = 0
) -> np.ndarray:
    """Independent components (component, y, x, channel) of each channel, in no order or scale.

    With `joint`, all channels of all mixtures go in together and the components have one channel:
    for two RGB scans, that is the paper's six-input ICA.

    Returns
    -------
    array (component, y, x, channel)
    """
    return _decompose("FastICA", x, components, joint, random_state=seed, max_iter=500)


def match_to_truth(components: ArrayLike, truth: ArrayLike) -> np.ndarray:
    """Give components the order, scale and offset that bring them nearest the true sources.

    Returns
    -------
    array
        Of the shape of `truth`.
    """
    real = np.asarray(truth, float)
    found = np.asarray(components, float)
    found = np.broadcast_to(found, (len(found), *real.shape[1:]))
    matched = np.empty(real.shape)
    for channel in range(real.shape[3]):
        given, wanted = (a[..., channel].reshape(len(a), -1) for a in (found, real))
        likeness = np.abs(np.corrcoef(wanted, given)[: len(wanted), len(wanted) :])
        for source, component in zip(*linear_sum_assignment(-likeness), strict=True):
            line = np.polynomial.Polynomial.fit(given[component], wanted[source], 1)
            matched[source, ..., channel] = line(found[component, ..., channel])
    return matched
