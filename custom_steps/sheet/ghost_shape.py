"""How ink shows through: a response curve and a blur, chosen to fit the ghost best."""

from itertools import combinations_with_replacement, pairwise, product
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.models.sheet.spec import SheetSpec

WIDTHS = (0.0, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0, 11.0)  # in pixels, at a cell of 8
_BREAKS = (0, 0.15, 0.4, 1, np.inf)  # of the response curve, in units of the ink level
_SLOPES = (0, 0.25, 0.5, 1)
_SHARES = np.linspace(0, 1, 11)


class GhostShape(NamedTuple):
    """The ghost of the marks behind, at strength 1."""

    ink_level: float  # of the other side; this density passes the response curve unchanged
    slopes: tuple[float, ...] = (1.0,) * (len(_BREAKS) - 1)
    width: float = 0.0  # standard deviation of the blur, in pixels
    halo_width: float = 0.0
    halo_share: float = 0.0

    @property
    def reach(self) -> int:
        return _reach(max(self.width, self.halo_width))

    def respond(self, marks: np.ndarray) -> np.ndarray:
        response = np.zeros_like(marks)
        # A sum of ramps that level off, one for each break.
        for end, drop in zip(_BREAKS[1:], -np.diff([*self.slopes, 0]), strict=True):
            if drop:
                response += np.float32(drop) * marks.clip(0, end * self.ink_level)
        return response

    def spread(self, planes: np.ndarray) -> np.ndarray:
        core = _blur(planes, self.width)
        if not self.halo_share:
            return core
        return core + np.float32(self.halo_share) * (_blur(planes, self.halo_width) - core)

    def __call__(self, marks: np.ndarray) -> np.ndarray:
        return self.spread(self.respond(marks))


def _reach(width: float) -> int:
    return int(np.ceil(3 * width))


def _blur(planes: np.ndarray, width: float) -> np.ndarray:
    if not width:
        return planes
    size = (2 * _reach(width) + 1,) * 2
    return np.stack([cv2.GaussianBlur(plane, size, width) for plane in planes])


def widest_reach(cell: int) -> int:
    return _reach(WIDTHS[-1] * cell / 8)


def best_shape(
    shape: GhostShape, marks: np.ndarray, weights: np.ndarray, cell: int, spec: SheetSpec
) -> GhostShape:
    """Improve the blur, then the response, on patches.

    `marks` (patch, y, x) lie behind the patches and a margin round them; `weights` are those of
    `Pixels.weights`. Tone and strength are left free in each block, so that fields fitted to the
    old shape don't hold it in place.
    """
    blocks = _Blocks(weights, 4 * cell)
    if spec.blurred_ghost:
        widths = np.multiply(WIDTHS, cell / 8)
        response = shape.respond(marks)
        pairs = combinations_with_replacement(range(len(widths)), 2)
        options = [(*pair, share) for pair in pairs for share in _SHARES[:-1]]
        single = np.eye(len(widths))
        mixes = [(1 - share) * single[core] + share * single[halo] for core, halo, share in options]
        core, halo, share = options[blocks.best([_blur(response, w) for w in widths], mixes)]
        halo, share = (halo, share) if share and halo > core else (core, 0.0)
        shape = shape._replace(width=widths[core], halo_width=widths[halo], halo_share=share)
    if spec.ink_response:
        spans = list(pairwise(np.multiply(_BREAKS, shape.ink_level)))
        ramps = [
            shape.spread(marks.clip(low, high) - low).astype(np.float32) for low, high in spans
        ]
        curves = np.array([s for s in product(_SLOPES, repeat=len(spans)) if any(s[:-2] + s[2:3])])
        curves = curves / (curves[:, :-1] @ np.diff(_BREAKS[:-1]))[:, None]
        # The straight line comes first, and so wins if there is nothing to choose by.
        curves = curves[::-1]
        shape = shape._replace(slopes=tuple(curves[blocks.best(ramps, list(curves))].tolist()))
    return shape


class _Blocks:
    def __init__(self, weights: np.ndarray, size: int) -> None:
        self.shape, self.size = weights.shape[2:], size
        self.weight, self.weighted = (self._split(plane) for plane in weights)

    def _split(self, planes: np.ndarray) -> np.ndarray:
        (rows, columns), size = self.shape, self.size
        margin = (planes.shape[1] - rows) // 2
        inner = planes[:, margin : margin + rows, margin : margin + columns]
        split = inner.reshape(-1, rows // size, size, columns // size, size).swapaxes(2, 3)
        return split.reshape(-1, size * size)

    def best(self, basis: list[np.ndarray], mixes: list[np.ndarray]) -> int:
        """Which mix of the basis planes explains most, in a regression for each block."""
        planes = np.stack([self._split(plane) for plane in basis], axis=1)
        total = self.weight.sum(1)[:, None] + 1e-9
        planes -= (np.einsum("bpi,bi->bp", planes, self.weight) / total)[..., None]
        gram = ((planes * self.weight[:, None]) @ planes.swapaxes(1, 2)).astype(float)
        cross = np.einsum("bpi,bi->bp", planes, self.weighted).astype(float)
        mix = np.array(mixes)
        power = gram.reshape(len(gram), -1) @ np.einsum("mp,mq->pqm", mix, mix).reshape(
            -1, len(mix)
        )
        # The ridge keeps blocks with next to nothing behind them from being fitted by chance.
        explained = np.maximum(cross @ mix.T, 0) ** 2 / (power + 0.05 * power.mean(0) + 1e-9)
        return int(explained.sum(0).argmax())
