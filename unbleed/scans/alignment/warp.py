"""A smooth map from one side's pixels to the other's, and its fit to matched points."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np
from scipy import linalg, sparse

from unbleed.scans.grids import Box, block_centres, blocks_around


class Matches(NamedTuple):
    """Places that are thought to lie back to back, as (x, y)."""

    here: np.ndarray  # (match, 2)
    there: np.ndarray  # (match, 2)
    precision: np.ndarray  # (match, 2, 2) of `there`, up to a common factor

    def distance(self, warp: "Warp") -> float:
        """The sum of how far `warp` misses each, by its precision."""
        miss = warp(self.here) - self.there
        return float(np.sqrt(np.einsum("mi,mij,mj->m", miss, self.precision, miss)).sum())


@dataclass(frozen=True)
class Warp:
    """An affine map plus a bend, interpolated between the centres of square blocks."""

    affine: np.ndarray  # 3 x 3, on (x, y, 1)
    bend: np.ndarray  # (block row, block column, 2)
    step: int

    @classmethod
    def flat(cls, affine: np.ndarray, shape: tuple[int, ...], step: int) -> "Warp":
        blocks = [max(-(-size // step), 3) for size in shape[:2]]
        return cls(affine, np.zeros((*blocks, 2), np.float32), step)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        bend = self._interpolation(points) @ self.bend.reshape(-1, 2)
        return transform(self.affine, points) + bend

    def places(self, box: Box) -> tuple[np.ndarray, Box]:
        """Where the centres of the blocks round `box` lie, and the pixels of those blocks."""
        rows, columns, around = blocks_around(box, self.step)
        last = np.subtract(self.bend.shape, 1)
        x, y = ((blocks + 0.5) * self.step - 0.5 for blocks in np.meshgrid(columns, rows))
        places = transform(self.affine, np.dstack([x, y]))
        return places + self.bend[rows.clip(0, last[0])][:, columns.clip(0, last[1])], around

    def overlap(self, shape: tuple[int, ...], box: Box) -> np.ndarray:
        """Where the other side, which has this `shape`, lies behind `box`."""
        places, around = self.places(box)
        inside = np.minimum(places + 0.5, np.subtract(shape[1::-1], 0.5) - places).min(2)
        if inside.min() >= 0:
            return np.ones(box.shape, bool)
        return cv2.resize(inside, around.shape[::-1])[box.within(around)] >= 0

    def pull(
        self, other: np.ndarray, box: Box, interpolation: int = cv2.INTER_LINEAR
    ) -> np.ndarray:
        """Lay the other side's image over `box`; zero where it has none."""
        places, around = self.places(box)
        # OpenCV takes images under 32,768 pixels a side, so hand it only the part in reach.
        (left, top), (right, bottom) = (
            places.min((0, 1)).astype(int),
            places.max((0, 1)).astype(int),
        )
        part = Box(top, left, bottom, right).grown(5).clipped(other.shape)
        if min(part.shape) <= 0:
            return np.zeros((*box.shape, *other.shape[2:]), other.dtype)
        places = cv2.resize((places - (part.left, part.top)).astype(np.float32), around.shape[::-1])
        pulled = cv2.remap(other[part.slices], places[box.within(around)], None, interpolation)
        return pulled.reshape(*box.shape, *other.shape[2:])

    def rescaled(self, here: np.ndarray, there: np.ndarray, shape: tuple[int, ...]) -> "Warp":
        """The same warp after a 3 x 3 change of coordinates on each side."""
        back = np.linalg.inv(here)
        new = Warp.flat(there @ self.affine @ back, shape, max(round(self.step * here[0, 0]), 1))
        return new._through(transform(there, self(transform(back, new._centres()))))

    def then(self, affine: np.ndarray) -> "Warp":
        """Followed by a 3 x 3 map of the other side's pixels."""
        return Warp(
            affine @ self.affine, (self.bend @ affine[:2, :2].T).astype(np.float32), self.step
        )

    def followed_by(self, other: "Warp") -> "Warp":
        """On from the other side to a third."""
        both = Warp(other.affine @ self.affine, self.bend, self.step)
        return both._through(other(self(self._centres())))

    def moved(self, x: float, y: float) -> "Warp":
        return self.then(np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]]))

    def inverse(self, shape: tuple[int, ...]) -> "Warp":
        """The warp back from the other side, which has this `shape`."""
        back = np.linalg.inv(self.affine)
        new = Warp.flat(back, shape, max(round(self.step * self.scale / 2), 1))
        targets = new._centres()
        points = transform(back, targets)
        for _ in range(5):
            points += (targets - self(points)) @ back[:2, :2].T
        return new._through(points)

    def fitted(self, matches: Matches, stiffness: float) -> "Warp":
        """Bend to fit `matches`. A `stiffness` of 1 smooths over about one block."""
        rows, columns, _ = self.bend.shape
        design = self._interpolation(matches.here)
        wanted = matches.there - transform(self.affine, matches.here)
        traces = np.trace(matches.precision, axis1=1, axis2=2)
        # Scaled by the evidence in a block that has any, so that wide margins change nothing.
        evidence = design.T @ traces
        precision = matches.precision * (2 * evidence.sum() / (evidence @ evidence))
        both = sparse.kron(design, sparse.identity(2), format="csr")
        blocks = sparse.bsr_array((precision, np.arange(len(traces)), np.arange(len(traces) + 1)))
        weighted = both.T @ blocks.tocsr()
        penalty = sparse.kron(stiffness * _bending_energy(rows, columns), sparse.identity(2))
        bend = _solve_banded(weighted @ both + penalty, weighted @ wanted.ravel())
        return Warp(self.affine, bend.reshape(self.bend.shape).astype(np.float32), self.step)

    @property
    def scale(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.affine))))

    def pose(self) -> dict[str, float | bool]:
        """The warp of a front to its back, in terms that a person can check."""
        mirrored_already = bool(np.linalg.det(self.affine) > 0)
        unmirrored = self.affine[:2, :2] * [1 if mirrored_already else -1, 1]
        cosine, sine = np.trace(unmirrored), unmirrored[1, 0] - unmirrored[0, 1]
        on_its_side = bool(abs(sine) > abs(cosine))
        return {
            "upside_down": bool(cosine < 0) and not on_its_side,
            "on_its_side": on_its_side,
            "mirrored_already": mirrored_already,
            "degrees_clockwise": float(
                np.degrees(np.arctan(-cosine / sine if on_its_side else sine / cosine))
            ),
            "scale": self.scale,
            "bend_in_pixels": float(np.sqrt(self.bend.var((0, 1)).sum())),
        }

    def _centres(self) -> np.ndarray:
        return block_centres(self.bend.shape, self.step)

    def _through(self, places: np.ndarray) -> "Warp":
        bend = places - transform(self.affine, self._centres())
        return Warp(self.affine, bend.reshape(self.bend.shape).astype(np.float32), self.step)

    def _interpolation(self, points: np.ndarray) -> sparse.csr_array:
        rows, columns, _ = self.bend.shape
        last = np.array([columns - 1, rows - 1])
        at = ((points + 0.5) / self.step - 0.5).clip(0, last)
        corner = np.minimum(at.astype(int), last - 1)
        u, v = (at - corner).T
        weights = np.column_stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v])
        blocks = (corner @ [1, columns])[:, None] + [0, 1, columns, columns + 1]
        starts = np.arange(len(points) + 1) * 4
        shape = len(points), rows * columns
        return sparse.csr_array((weights.ravel(), blocks.ravel(), starts), shape=shape)


def transform(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ affine[:2, :2].T + affine[:2, 2]


@lru_cache(4)
def _bending_energy(rows: int, columns: int) -> sparse.csr_array:
    """A thin plate, under a little tension so that it levels off away from the matches."""

    def roughness(length: int, order: int) -> sparse.csr_array:
        differences = np.diff(np.eye(length), order, axis=0)
        return sparse.csr_array(differences.T @ differences)

    terms = {(2, 0): 1, (0, 2): 1, (1, 1): 2, (1, 0): 0.01, (0, 1): 0.01, (0, 0): 1e-7}
    return sum(
        weight * sparse.kron(roughness(rows, down), roughness(columns, across), format="csr")
        for (down, across), weight in terms.items()
    )


def _solve_banded(matrix: sparse.csr_array, right: np.ndarray) -> np.ndarray:
    lower = sparse.tril(matrix, format="coo")
    bands = np.zeros(((lower.row - lower.col).max() + 1, len(right)), order="F")
    bands[lower.row - lower.col, lower.col] = lower.data
    return linalg.solveh_banded(bands, right, lower=True, overwrite_ab=True, check_finite=False)
