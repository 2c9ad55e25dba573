"""How often the 90% interval of an inferred beta holds the value that the labels were drawn at.

The labels are taken as known, as they nearly are on clean data, so this tests the normaliser.
"""

import numpy as np
import pandas as pd

from unbleed.models.normaliser import potts_normaliser
from unbleed.models.swendsen_wang import cluster_sweeps

BETAS, FIELDS, SETTLING = (0.4, 0.7, 0.85, 0.9, 1.0, 1.3), {100: 400, 600: 200}, 100


def ranks(side: int, beta: float) -> np.ndarray:
    """The posterior probability below the truth, for each of many fields."""
    apart = 20 if abs(beta - 0.88) < 0.05 else 8  # sweeps; near the critical point they mix slowly
    rng, labels = np.random.default_rng([side, int(100 * beta)]), np.zeros((side, side), np.int8)
    equal = cluster_sweeps(rng, labels, beta, 2, 4, SETTLING + apart * FIELDS[side])
    log_z, grid = potts_normaliser((side, side), 2, 4), beta + np.linspace(-1, 1, 2000) * 20 / side
    logp = equal[SETTLING::apart, None] * grid - [log_z(each) for each in grid]
    density = np.exp(logp - logp.max(1, keepdims=True))
    return density[:, grid < beta].sum(1) / density.sum(1)


if __name__ == "__main__":
    table = {
        f"{side} x {side}, {fields} fields": {
            beta: 100 * np.mean(np.abs(ranks(side, beta) - 0.5) < 0.45) for beta in BETAS
        }
        for side, fields in FIELDS.items()
    }
    print(pd.DataFrame(table).T.round().to_string())
