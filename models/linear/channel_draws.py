"""Normal draws whose channels are correlated, without PyMC."""

import numpy as np


def correlated_noise(
    rng: np.random.Generator, covariance: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """(source, channel, y, x), for `covariance` (source, [label,] channel, channel)."""
    channels = covariance.shape[-1]
    roots = np.linalg.cholesky(covariance).reshape(len(labels), -1, channels, channels)
    white = rng.standard_normal((len(labels), channels, labels[0].size), np.float32)
    noise = roots[:, 0] @ white
    for label in range(1, roots.shape[1]):
        noise = np.where(
            labels.reshape(len(labels), 1, -1) == label, roots[:, label] @ white, noise
        )
    return noise.reshape(len(labels), channels, *labels.shape[1:])
