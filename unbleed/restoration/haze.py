"""The far tail of a ghost, which light scattered in the paper spreads over whole lines.

It is too smooth to be told from the paper's tone pixel by pixel, so it is found afterwards, by
regressing that tone on the blurred ghost over the whole page.
"""

import numpy as np

from unbleed.restoration.side_model import CellMeans
from unbleed.scans.grids import blur

WIDTH = 0.7  # of the haze, in cells
TREND = 10.0  # what varies more slowly than this many cells is lighting or a stain
LARGEST = 1.0  # haze, as a share of the ghost


def haze(cells: CellMeans, spared: np.ndarray) -> np.ndarray:
    """The density of the haze in each cell, judged outside what is `spared`."""
    weight, pattern = cells.weight * (1 - spared), blur(np.maximum(cells.ghost, 0), WIDTH)
    # The side's own ink has a haze too, which must not be blamed on the ghost.
    planes = cells.tone, pattern, cells.marks, blur(cells.marks, WIDTH)
    total = blur(weight, TREND) + np.float32(1e-6)
    every = slice(None, None, max(weight.size // 100_000, 1))
    tone, *causes = ((p - blur(p * weight, TREND) / total).ravel()[every] for p in planes)
    design, weight = np.array(causes, float), weight.ravel()[every]
    if not weight.any():
        return 0 * pattern
    miss = tone
    for _ in range(4):
        usual = np.sqrt(np.median(miss[weight > weight.mean() / 2] ** 2)) + 1e-6
        weighted = design * (weight / (1 + (miss / (4 * usual)) ** 2))
        gram = np.einsum("pi,qi->pq", weighted, design) + np.eye(len(design))
        shares = np.linalg.solve(gram, np.einsum("pi,i->p", weighted, tone))
        miss = tone - np.einsum("p,pi->i", shares, design)
    return pattern * np.float32(np.clip(shares[0], 0, LARGEST))
