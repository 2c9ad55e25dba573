"""The model run forwards in NumPy, from labels and parameters to sources and mixtures."""

import numpy as np

from unbleed.models.family import Values
from unbleed.models.linear.edges import bare_share, covered_mean, draw_edges
from unbleed.models.linear.mixing import mix
from unbleed.models.linear.noise import noise_distribution
from unbleed.models.linear.problem import source_distribution
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.linear.tails import tails_of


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


def draw_pixel_fields(
    rng: np.random.Generator, spec: ModelSpec, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """The edges and weights that `spec` has, from their priors, on a lattice of `shape`."""
    found = {}
    if spec.edges:
        found["edge"] = draw_edges(rng, spec.edge_chance, (spec.sources, *shape))
    if spec.tails:
        found["weight"] = np.asarray(tails_of(spec).prior_weights(rng, shape))
    return found


def source_means(
    spec: ModelSpec, values: Values, labels: np.ndarray, edge: np.ndarray | None
) -> np.ndarray:
    mean = paint(values["class_mean"], labels)
    if edge is None:
        return mean
    return covered_mean(mean, values["class_mean"][:, 0, :, None, None], bare_share(spec, edge))


def draw_sources(
    rng: np.random.Generator, spec: ModelSpec, values: Values, labels: np.ndarray
) -> np.ndarray:
    """`values` includes the pixels' edges and weights."""
    mean = source_means(spec, values, labels, values.get("edge"))
    sd = paint(np.sqrt(values["class_var"]), labels)
    labels = labels[:, None] if labels.ndim == 3 else labels.swapaxes(0, 1)
    return _weighted(source_distribution(spec).draw(rng, labels, mean, sd, values), mean, values)


def add_noise(
    rng: np.random.Generator, spec: ModelSpec, values: Values, mixed: np.ndarray
) -> np.ndarray:
    return _weighted(
        noise_distribution(spec, *mixed.shape[:2]).add(rng, values, mixed), mixed, values
    )


def _weighted(drawn: np.ndarray, mean: np.ndarray, values: Values) -> np.ndarray:
    return mean + (drawn - mean) / np.sqrt(values["weight"]) if "weight" in values else drawn


def draw_mixtures(
    rng: np.random.Generator, spec: ModelSpec, values: Values, labels: np.ndarray
) -> np.ndarray:
    """New sources and noise for these labels, as (mixture, channel, y, x), with no background."""
    values = {**values, **draw_pixel_fields(rng, spec, labels.shape[-2:])}
    mixed = mix(values["mixing"], draw_sources(rng, spec, values, labels))
    return add_noise(rng, spec, values, mixed)


def class_moments(
    spec: ModelSpec, values: Values, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of `draw_mixtures`, were each pixel to follow its class."""
    names = ("mixing", "class_mean", "class_var", "noise_var")
    values = {name: values[name].astype(np.float32) for name in names}
    mixing, inflation = values["mixing"], tails_of(spec).inflation
    mean, variance = source_means(spec, values, labels, None), paint(values["class_var"], labels)
    variance = inflation * variance
    if chance := spec.edge_chance:
        gap = source_means(spec, values, labels, np.ones(labels.shape, np.int8)) - mean
        mean, variance = (
            mean + chance * gap,
            variance + chance * (1 - chance) * gap**2,
        )
    variance = mix(mixing**2, variance) + inflation * values["noise_var"][..., None, None]
    return mix(mixing, mean), np.sqrt(variance)
