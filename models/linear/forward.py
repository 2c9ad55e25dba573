"""The model run forwards in NumPy, from labels and parameters to sources and mixtures."""

import numpy as np

from unbleed.models.family import Values
from unbleed.models.linear.mixing import mix
from unbleed.models.linear.noise import noise_law
from unbleed.models.linear.problem import source_law
from unbleed.models.linear.spec import ModelSpec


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
    labels = labels[:, None] if labels.ndim == 3 else labels.swapaxes(0, 1)
    return source_law(spec).draw(rng, labels, mean, sd, values)


def draw_mixtures(
    rng: np.random.Generator, spec: ModelSpec, values: Values, labels: np.ndarray
) -> np.ndarray:
    """New sources and noise for these labels, as (mixture, channel, y, x)."""
    mixed = mix(values["mixing"], draw_sources(rng, spec, values, labels))
    return noise_law(spec).add(rng, values, mixed)


def class_moments(values: Values, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mixtures' mean and standard deviation, were each pixel to follow its class."""
    names = ("mixing", "class_mean", "class_var", "noise_var")
    mixing, mean, class_var, noise_var = (values[name].astype(np.float32) for name in names)
    variance = mix(mixing**2, paint(class_var, labels)) + noise_var[..., None, None]
    return mix(mixing, paint(mean, labels)), np.sqrt(variance)
