"""The pixels' sums for each state, which is all that the parameters and knots need of them."""

import numpy as np

from unbleed.custom_steps.kernels import state_sums as kernels
from unbleed.custom_steps.kernels.lanes import WIDTH
from unbleed.custom_steps.kernels.states import Page
from unbleed.custom_steps.linear.states import StateLaws, page_of, rows_a_thread, states_at
from unbleed.models.family import Point
from unbleed.threads import run_bands

_ROWS = 32  # of a band, at most


class StateSums:
    """Zeros, for a kernel to add to: what the `gram` needs, what the `knots` do, or both."""

    def __init__(self, laws: StateLaws, page: Page, *, gram: bool, knots: bool) -> None:
        self.laws, (height, width) = laws, page.seen.shape
        (groups, states, size), kinds = laws.mean.shape, len(laws.members)
        starts = np.searchsorted(page.upper, page.upper)  # of each row's cell of knots
        edges = np.append(np.flatnonzero((np.arange(height) - starts) % _ROWS == 0), height)
        self.upper, self.bands = page.upper[edges[:-1]], len(edges) - 1
        self.grain = rows_a_thread(laws.problem) * self.bands // height
        moments = states * (laws.planes + 2) + kinds * groups * size * (size + 1) // 2
        columns = 2 * (states + kinds * laws.planes) + kinds
        self.arrays = kernels.Sums(
            edges,
            np.zeros((self.bands, gram * moments)),
            np.zeros((self.bands, knots * columns, width + WIDTH), np.float32),
        )

    def gram(self) -> np.ndarray:
        """As `CollapsedPosterior` takes it. A kind's Σ w r r' goes to its commonest state."""
        laws, (groups, states, size) = self.laws, self.laws.mean.shape
        first, second = np.split(self.arrays.moments.sum(0), [states * (laws.planes + 2)])
        first, gram = first.reshape(states, -1), np.zeros((groups, states, size + 1, size + 1))
        gram[..., 0, -1], gram[..., -1, -1] = first[:, 0], first[:, 1]
        gram[..., -1, :-1] = first[:, 2:].reshape(states, groups, size).swapaxes(0, 1)
        for members, own in zip(laws.members, np.split(second, len(laws.members)), strict=True):
            commonest = members[first[members, 0].argmax()]
            gram[:, commonest, *np.tril_indices(size)] = own.reshape(groups, -1)
        return gram

    def under_knots(self, laws: StateLaws) -> tuple[np.ndarray, np.ndarray]:
        """For each kind: Σ w under each pair of hats (kind, row, 2, column, 2), and Σ w (r - mean)
        under each hat (kind, group, plane, row, column), with the means of these `laws`."""
        background, (_, states, _), kinds = laws.problem.background, laws.mean.shape, laws.members
        assert background is not None
        (rows, columns), sums = background.shape, self.arrays.columns[..., : len(background.across)]
        above, below = (np.equal.outer(np.arange(rows), self.upper + n) * 1.0 for n in (0, 1))

        def by_knot_row(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
            return np.tensordot(above, upper, 1) + np.tensordot(below, lower, 1)

        whole, lower = np.split(sums[:, : -len(kinds)] @ background.across, 2, axis=1)
        weights, data = np.split(by_knot_row(whole - lower, lower).swapaxes(0, 1), [states])
        misses = data.reshape(len(kinds), len(laws.mean), -1, rows, columns)
        misses -= [np.tensordot(laws.mean[:, own].mT, weights[own], 1) for own in kinds]

        hatted, pairs = states + len(kinds) * laws.planes, background.overlaps[1]
        whole, lower = (
            np.stack([sums[:, first + own].sum(1) for own in kinds], 1) @ pairs
            for first in (0, hatted)
        )
        both = sums[:, -len(kinds) :] @ pairs
        mass = [by_knot_row(whole - lower - both, lower - both), by_knot_row(both, 0 * both)]
        return np.transpose(mass, (2, 1, 0, 3)).reshape(-1, rows, 2, columns, 2), misses


def drawn_sums(laws: StateLaws, point: Point, *, knots: bool) -> StateSums:
    """Of a chain's point, in which each pixel has one state and one weight."""
    problem = laws.problem
    page, weights = page_of(problem, point), problem.data.seen.astype(np.float32)
    if problem.spec.tails:
        weights *= point["weight"]
    sums = StateSums(laws, page, gram=not knots, knots=knots)
    given = page, laws.packed(), states_at(problem, point), weights, sums.arrays
    run_bands(kernels.add_up_drawn, sums.bands, *given, grain=sums.grain)
    return sums
