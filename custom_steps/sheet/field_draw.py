"""An exact joint draw of one side's knots and means, from their Gaussian conditional.

Noise is added to the data and to the prior's mean, each with its own variance; the mode that
results is a draw (Papandreou and Yuille's perturb-and-MAP).
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from unbleed.custom_steps.sheet.state import Constants, State
from unbleed.models.sheet.region import FIELDS, LEVEL_RATIO, STRENGTH, TONE

_STEPS = np.array([-1, 0, 1])  # from a knot to those whose hats overlap its own


class FieldDraw:
    """Coefficients are standardised, as (field, coefficient): each level, then the mean."""

    def __init__(self, constants: Constants, side: int, free_means: Sequence[bool]) -> None:
        self.free, self.field_sd = np.array(free_means), constants.region.field_sd[side].copy()
        self.field_sd[:, -1] *= self.free
        self.side, self.shapes = side, [(d.shape[1], a.shape[1]) for d, a in constants.hats]
        self.down, self.across = constants.hats[0]
        # The levels nest, so each is a sum of the finest one's hats.
        blocks = [
            sparse.kron(
                *(
                    _coarser(n, m, LEVEL_RATIO**level)
                    for n, m in zip(self.shapes[0], shape, strict=True)
                )
            )
            for level, shape in enumerate(self.shapes)
        ]
        blocks.append(sparse.csr_array(np.ones((blocks[0].shape[0], 1))))
        self.to_finest = sparse.block_diag(
            [
                sparse.hstack([sd * block for sd, block in zip(of_field, blocks, strict=True)])
                for of_field in self.field_sd
            ],
            format="csr",
        )
        self.pairs_down, self.pairs_across = (
            np.hstack([hats * _shifted(hats, step) for step in _STEPS])
            for hats in constants.hats[0]
        )
        self.pattern = _pattern(*self.shapes[0])
        self.from_finest = sparse.csr_array(self.to_finest.T)
        self.prior = sparse.eye_array(self.from_finest.shape[0], format="csr")

    def _precision(self, planes: Sequence[np.ndarray]) -> sparse.csr_array:
        """From the pixels' weights for tone with tone, with strength, and strength with itself."""
        sums = np.ravel([self.pairs_down.T @ plane @ self.pairs_across for plane in planes])
        at = self.pattern
        finest = sparse.csr_array((sums[at.data], at.indices, at.indptr), at.shape)
        return self.from_finest @ (finest @ self.to_finest) + self.prior

    def draw(self, rng: np.random.Generator, state: State) -> list[np.ndarray]:
        """Each level's standard knots (field, row, column), and then both means."""
        side, region = self.side, state.region
        weight, behind = (
            (state.bare & state.constants.seen)[side] / state.variance[side],
            state.behind[side],
        )
        held = [state.pair(name)[side] for name in FIELDS]
        centre = np.where(self.free, region.field_mean[side], held)
        # What the coefficients have to explain: the miss, and what they explain of it now.
        now = state.fields[side] - region.slow[side] - centre[:, None, None]
        target = state.miss[side] + now[STRENGTH] * behind
        target[0] += now[TONE]
        pull = weight * target + np.sqrt(weight) * rng.standard_normal(target.shape)
        linear = [self.down.T @ plane @ self.across for plane in (pull[0], (pull * behind).sum(0))]
        planes = weight[0], weight[0] * behind[0], (weight * behind**2).sum(0)
        right = self.from_finest @ np.ravel(linear) + rng.standard_normal(self.prior.shape[0])
        matrix = self._precision(planes).T  # the same, in the format that SuperLU takes
        drawn = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(right)
        ends = np.cumsum([rows * columns for rows, columns in self.shapes])
        *knots, means = np.split(drawn.reshape(2, -1), ends, axis=1)
        means = centre + self.field_sd[:, -1] * means[:, 0]
        return [
            *(k.reshape(2, *shape) for k, shape in zip(knots, self.shapes, strict=True)),
            *means,
        ]


def _pattern(rows: int, columns: int) -> sparse.csr_array:
    """For each pair of the finest knots that share pixels, its place among the sums of products."""
    place = np.arange(27 * rows * columns).reshape(3, 3, rows, 3, columns)
    first, second, down, y, across, x = np.indices((2, 2, 3, rows, 3, columns)).reshape(6, -1)
    v, u = y + _STEPS[down], x + _STEPS[across]
    inside = (v >= 0) & (v < rows) & (u >= 0) & (u < columns)
    pair = np.array([(first * rows + y) * columns + x, (second * rows + v) * columns + u])
    places = place[first + second, down, y, across, x]
    return sparse.csr_array((places[inside], tuple(pair[:, inside])), (2 * rows * columns,) * 2)


def _coarser(fine: int, coarse: int, ratio: int) -> sparse.csr_array:
    distance = np.arange(fine)[:, None] / ratio - np.arange(coarse)
    return sparse.csr_array(np.maximum(1 - np.abs(distance), 0))


def _shifted(hats: np.ndarray, step: int) -> np.ndarray:
    """Column j is the hat of knot j + `step`."""
    return np.pad(hats, ((0, 0), (1, 1)))[:, 1 + step : hats.shape[1] + 1 + step]
