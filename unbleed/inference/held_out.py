"""What the families share to predict held-out blocks: chains that run on without their data."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits

from unbleed.models.family import Point

_CHAINS = 2
_FORGETTING, _DRAWS = 25, 35  # sweeps of each chain


def blanked(labels: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """With each field's commonest label at the `hidden` sites, so nothing is left of their data."""
    labels = np.array(labels)
    for field in labels.reshape(-1, *hidden.shape):
        field[hidden] = np.bincount(field.ravel()).argmax()
    return labels


def later_points(steps: Sequence[Any], starts: Iterable[Point]) -> Iterator[Point]:
    """Draws from the first few of the chains that `starts` go on from."""
    rng = np.random.default_rng(0)
    for _, point in zip(range(_CHAINS), starts, strict=False):
        for step, stream in zip(steps, rng.spawn(len(steps)), strict=True):
            step.setup_chain(stream, _FORGETTING, _DRAWS)
            getattr(step, "reset_tuning", lambda: None)()
        with threadpool_limits(1, "blas"):
            for sweep in range(_FORGETTING + _DRAWS):
                for step in steps:
                    if sweep == _FORGETTING:
                        step.stop_tuning()
                    point = step.step(point)[0]
                if sweep >= _FORGETTING:
                    yield point


def log_mean(log_densities: Iterable[np.ndarray]) -> np.ndarray:
    """Of each site's density over the draws."""
    drawn = np.array([*log_densities])
    return logsumexp(drawn, 0) - np.log(len(drawn))
