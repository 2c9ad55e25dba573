"""Sources that are not independent normals, drawn in NumPy for PyMC and the simulation alike."""

from typing import Any

import numpy as np

from unbleed.compiled import kernel
from unbleed.models.lattice import inside_region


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


def neighbour_mean(sources: Any) -> Any:
    """For the pixels (..., 1:, 1:) of an array or tensor."""
    return (sources[..., :-1, 1:] + sources[..., 1:, :-1]) / 2


@kernel
def follow_neighbours(values: np.ndarray, inside: np.ndarray) -> None:
    """Turn the steps of one field into its values, in place."""
    for y in range(1, values.shape[0]):
        for x in range(1, values.shape[1]):
            if inside[y, x]:
                values[y, x] += (values[y - 1, x] + values[y, x - 1]) / 2


def draw_smooth(
    rng: np.random.Generator,
    labels: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    smooth_sd: np.ndarray,
    neighbours: int,
) -> np.ndarray:
    """Fields (..., y, x), given each pixel's label, its class's mean and sd, and `smooth_sd`."""
    inside = np.broadcast_to(inside_region(labels, neighbours), mean.shape)
    noise = rng.standard_normal(mean.shape)
    values = np.ascontiguousarray(
        np.where(inside, smooth_sd[..., None, None] * noise, mean + sd * noise)
    )
    for field in np.ndindex(values.shape[:-2]):
        follow_neighbours(values[field], inside[field].copy())
    return values
