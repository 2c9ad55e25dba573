"""An exact joint draw of one side's knots and means, from their Gaussian conditional.

Noise is added to the data and to the prior's mean, each with its own variance; the mode that
results is a draw (Papandreou and Yuille's perturb-and-MAP).
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from unbleed.custom_steps.sheet.state import Laws, State
from unbleed.models.sheet.tuning import FIELDS, LEVEL_RATIO, STRENGTH, TONE


class FieldDraw:
    """Coefficients are standardised, as (field, coefficient): each level, then the mean."""

    def __init__(self, laws: Laws, side: int, free_means: Sequence[bool]) -> None:
        self.free, self.field_sd = np.array(free_means), laws.region.field_sd[side].copy()
        self.field_sd[:, -1] *= self.free
        self.side, self.shapes = side, [(d.shape[1], a.shape[1]) for d, a in laws.hats]
        self.down, self.across = laws.hats[0]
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

    def _products(self, weight: np.ndarray) -> sparse.dia_array:
        """The sum over pixels of `weight` times each pair of the finest hats."""
        diagonals: dict[int, np.ndarray] = {}
        columns = self.across.shape[1]
        for dy in (-1, 0, 1):
            rows = (self.down * _shifted(self.down, dy)).T @ weight
            for dx in (-1, 0, 1):
                sums = (rows @ (self.across * _shifted(self.across, dx))).ravel()
                offset = -(dy * columns + dx)  # on a narrow grid two of them may coincide
                diagonals[offset] = diagonals.get(offset, 0) + sums
        return sparse.dia_array((list(diagonals.values()), list(diagonals)), (sums.size,) * 2)

    def draw(self, rng: np.random.Generator, state: State) -> list[np.ndarray]:
        """Each level's standard knots (field, row, column), and then both means."""
        side, region = self.side, state.region
        weight, behind = (
            (state.bare & state.laws.seen)[side] / state.variance[side],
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
        tone, both, strength = map(self._products, planes)
        precision = (
            self.to_finest.T @ sparse.block_array([[tone, both], [both, strength]]) @ self.to_finest
        )
        right = self.to_finest.T @ np.ravel(linear) + rng.standard_normal(precision.shape[0])
        matrix = sparse.csc_array(precision + sparse.eye_array(len(right)))
        drawn = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(right)
        ends = np.cumsum([rows * columns for rows, columns in self.shapes])
        *knots, means = np.split(drawn.reshape(2, -1), ends, axis=1)
        means = centre + self.field_sd[:, -1] * means[:, 0]
        return [
            *(k.reshape(2, *shape) for k, shape in zip(knots, self.shapes, strict=True)),
            *means,
        ]


def _coarser(fine: int, coarse: int, ratio: int) -> sparse.csr_array:
    distance = np.arange(fine)[:, None] / ratio - np.arange(coarse)
    return sparse.csr_array(np.maximum(1 - np.abs(distance), 0))


def _shifted(hats: np.ndarray, step: int) -> np.ndarray:
    """Column j is the hat of knot j + `step`."""
    return np.pad(hats, ((0, 0), (1, 1)))[:, 1 + step : hats.shape[1] + 1 + step]
