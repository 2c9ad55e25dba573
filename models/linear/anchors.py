"""Which mixture fixes the scale of each source, when there are more mixtures than sources."""

from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

_LEAST_VOLUME = 0.25  # that the anchors span, against the most that any mixtures do
_LEAST_SHOWING = 0.3  # of a source in its anchor, against the mixture that shows it best


def choose_anchors(loadings: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mixtures among `rows` in which the components are strongest, and the component of each.

    `loadings` (mixture, component) are in each mixture's standard deviations. Two bands that are
    nearly alike can't both serve: one source would explain both, and the other hardly show there.
    """

    def assigned(among: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        cost = -np.log(np.abs(loadings[among]) + 1e-9)
        chosen, order = linear_sum_assignment(cost)
        return cost[chosen, order].sum(), among[chosen], order

    choices = np.array(list(combinations(rows, loadings.shape[1])))
    volume = np.abs(np.linalg.det(loadings[choices]))
    distinct = choices[volume >= _LEAST_VOLUME * volume.max()]
    return min(map(assigned, distinct), key=lambda found: found[0])[1:]


def better_anchors(loadings: np.ndarray, anchors: tuple[int, ...]) -> tuple[int, ...] | None:
    """For the same sources in the same order, if one of them hardly shows in its anchor."""
    showing = np.abs(loadings) / np.abs(loadings).max(0)
    if showing[anchors, range(len(anchors))].min() >= _LEAST_SHOWING:
        return None
    rows, sources = choose_anchors(showing, np.arange(len(showing)))
    found = tuple(rows[np.argsort(sources)].tolist())
    return None if found == anchors else found
