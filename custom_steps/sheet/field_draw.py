"""The exact solution for both fields on patches, by elimination.

The finest knots are banded, the wider ones are few in each patch, and only the two means tie
the patches together. So each is eliminated in that order.
"""

import numpy as np
from scipy import linalg, sparse

from unbleed.custom_steps.sheet.fields import FieldEvidence, KnotGrid
from unbleed.models.sheet.spec import SPAN


class PatchSolver:
    """For patches of `SPAN` by `SPAN` cells. Arrays here interleave the two fields."""

    def __init__(self, field_sd: np.ndarray) -> None:
        grid = KnotGrid(1, SPAN, SPAN)
        scales, finest = grid.scales(field_sd), grid.counts[0]
        self.fine_sd = field_sd[:, 0]
        # What each wider knot, and then each mean, adds at the finest knots of a patch.
        units = np.eye(scales.size).reshape(-1, grid.size, 2).swapaxes(1, 2)[2 * finest :]
        columns = [grid.expand(scales * unit).reshape(2, -1).T.ravel() for unit in units]
        self.wide = np.column_stack(columns)

    def solve(self, evidence: FieldEvidence, linear: np.ndarray) -> np.ndarray:
        """The conditional covariance of the standardised coefficients, times `linear`."""
        grid = evidence.grid
        patches, knots = grid.shapes[0][0], len(self.wide)
        bands = _bands(evidence)
        lower = sparse.dia_array((bands, -np.arange(len(bands))), (bands.shape[1],) * 2).tocsr()
        wide, fine_sd = np.tile(self.wide, (patches, 1)), np.tile(self.fine_sd, grid.counts[0])
        pulled = lower @ wide + lower.T @ wide - bands[0, :, None] * wide
        coupling = fine_sd[:, None] * pulled
        bands *= fine_sd * np.stack([np.roll(fine_sd, -offset) for offset in range(len(bands))])
        bands[0] += 1

        levels = zip(*(grid.levels(flat) for flat in linear), strict=True)
        fine, *wider = (np.stack(pair, axis=-1).reshape(patches, -1) for pair in levels)
        solved = linalg.solveh_banded(bands, np.column_stack([coupling, fine.ravel()]), lower=True)
        solved, coupling, pulled = (
            a.reshape(patches, knots, -1) for a in (solved, coupling, pulled)
        )
        eliminated = coupling.swapaxes(1, 2) @ solved
        matrix, right = self.wide.T @ pulled - eliminated[..., :-1], -eliminated[..., -1:]

        right[:, :-2, 0] += np.hstack(wider)
        own = matrix[:, :-2, :-2] + np.eye(matrix.shape[1] - 2)
        local = np.linalg.solve(own, np.dstack([matrix[:, :-2, -2:], right[:, :-2]]))
        shared = np.dstack([matrix[:, -2:, -2:], right[:, -2:]]) - matrix[:, -2:, :-2] @ local
        shared = shared.sum(0)
        means = np.linalg.solve(shared[:, :2] + np.eye(2), shared[:, 2] + linear[:, -1])

        outer = np.hstack([local[..., 2] - local[..., :2] @ means, np.tile(means, (patches, 1))])
        inner = solved[..., -1] - np.einsum("pkw,pw->pk", solved[..., :-1], outer)
        parts = [inner, *np.split(outer[:, :-2], [wider[0].shape[1]], axis=1), means]
        return np.concatenate([part.reshape(-1, 2) for part in parts]).T.copy()


def _bands(evidence: FieldEvidence) -> np.ndarray:
    """The likelihood's precision of the finest knots, in LAPACK's lower banded form."""
    width = evidence.grid.shapes[0][2]
    bands = np.zeros((2 * width + 4, 2 * evidence.grid.counts[0]))
    for row, column in np.ndindex(2, 2):
        centre, east, south, across = evidence.stencil[row + column]
        couplings = centre, east, np.roll(across, 1), south, across
        for offset, coupling in zip((0, 1, width - 1, width, width + 1), couplings, strict=True):
            if (band := 2 * offset + row - column) >= 0:
                bands[band, column::2] = coupling
    return bands
