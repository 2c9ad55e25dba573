"""The model run forwards in NumPy, from labels and parameters to sources and mixtures."""

from collections.abc import Mapping

import numpy as np

from unbleed.models.smooth import draw_smooth
from unbleed.models.spec import ModelSpec

Values = Mapping[str, np.ndarray]


def paint(table: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Look up a `table` (source, [label,] channel) at each pixel: (source, channel, y, x).

    `labels` is ([channel,] source, y, x).
    """
    if table.ndim == 2:
        return np.broadcast_to(table[..., None, None], table.shape + labels.shape[-2:])
    sources, _, channels = table.shape
    labels = np.broadcast_to(labels, (channels, *labels.shape[-3:]))
    return np.array(
        [[table[j, :, c].take(labels[c, j]) for c in range(channels)] for j in range(sources)]
    )


def draw_sources(
    rng: np.random.Generator, spec: ModelSpec, values: Values, labels: np.ndarray
) -> np.ndarray:
    mean, sd = paint(values["class_mean"], labels), paint(np.sqrt(values["class_var"]), labels)
    if spec.source_prior == "independent":
        return mean + sd * rng.standard_normal(mean.shape, np.float32)
    labels = labels[:, None] if labels.ndim == 3 else labels.swapaxes(0, 1)
    return draw_smooth(rng, labels, mean, sd, np.sqrt(values["smooth_var"]), spec.neighbours)


def mix(mixing: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Noise-free mixtures (mixture, channel, y, x), for any of the three shapes of `mixing`."""
    if mixing.ndim == 4:
        return np.tensordot(mixing, sources, 2)
    return _by_channel(mixing, sources)


def _by_channel(matrices: np.ndarray, images: np.ndarray) -> np.ndarray:
    count, channels, *shape = images.shape
    product = matrices @ images.reshape(count, channels, -1).swapaxes(0, 1)
    return product.swapaxes(0, 1).reshape(-1, channels, *shape)


def add_noise(rng: np.random.Generator, values: Values, mixed: np.ndarray) -> np.ndarray:
    white = rng.standard_normal(mixed.shape, np.float32)
    if "noise_cov" in values:
        return mixed + _by_channel(np.linalg.cholesky(values["noise_cov"]), white)
    return mixed + np.sqrt(values["noise_var"])[..., None, None] * white


def draw_mixtures(
    rng: np.random.Generator, spec: ModelSpec, values: Values, labels: np.ndarray
) -> np.ndarray:
    """New sources and noise for these labels, as (mixture, channel, y, x)."""
    return add_noise(rng, values, mix(values["mixing"], draw_sources(rng, spec, values, labels)))
