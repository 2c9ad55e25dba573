"""Draws from the Potts prior by Swendsen and Wang's cluster moves."""

import numpy as np

from unbleed.compiled import inline, kernel
from unbleed.models.lattice import EDGE_STEPS


@inline
def _root(parent: np.ndarray, pixel: int) -> int:
    while parent[pixel] != pixel:
        parent[pixel] = parent[parent[pixel]]
        pixel = parent[pixel]
    return pixel


@kernel
def _cluster_sweeps(
    rng: np.random.Generator,
    labels: np.ndarray,
    bond: float,
    classes: int,
    steps: np.ndarray,
    agreed: np.ndarray,
) -> None:
    height, width = labels.shape
    flat = labels.ravel()
    parent = np.empty(flat.size, np.intp)
    for sweep in range(agreed.size):
        for pixel in range(flat.size):
            parent[pixel] = pixel
        for edge in range(steps.shape[0]):
            dy, dx = steps[edge, 0], steps[edge, 1]
            for y in range(height - dy):
                for x in range(max(0, -dx), width - max(0, dx)):
                    if labels[y, x] == labels[y + dy, x + dx]:
                        agreed[sweep] += 1
                        if rng.random() < bond:
                            a = _root(parent, y * width + x)
                            b = _root(parent, (y + dy) * width + x + dx)
                            parent[max(a, b)] = min(a, b)
        # A parent always comes before its child, so it has its new label by then.
        for pixel in range(flat.size):
            fresh = parent[pixel] == pixel
            flat[pixel] = int(rng.random() * classes) if fresh else flat[parent[pixel]]


def cluster_sweeps(
    rng: np.random.Generator,
    labels: np.ndarray,
    beta: float,
    classes: int,
    neighbours: int,
    sweeps: int,
) -> np.ndarray:
    """Move int8 `labels` (y, x) in place. Return the number of equal edges before each sweep."""
    agreed = np.zeros(sweeps, np.int64)
    steps = np.array(EDGE_STEPS[neighbours])
    _cluster_sweeps(rng, labels, -np.expm1(-float(beta)), int(classes), steps, agreed)
    return agreed


def draw_potts(
    rng: np.random.Generator,
    shape: tuple[int, int],
    beta: float,
    classes: int = 2,
    neighbours: int = 4,
    sweeps: int = 100,
) -> np.ndarray:
    """One label field (y, x) from the Potts prior with coupling `beta` on each edge.

    Returns
    -------
    int8 array (y, x)

    Examples
    --------
    >>> draw_potts(np.random.default_rng(0), (20, 30), beta=0.6).shape
    (20, 30)
    """
    # From one label everywhere: clusters break up quickly, but domain walls are slow to go.
    labels = np.zeros(shape, np.int8)
    cluster_sweeps(rng, labels, beta, classes, neighbours, sweeps)
    return labels
