"""How ink shows through: a response curve and a blur, chosen to fit the ghost best."""

from itertools import combinations, pairwise, product
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.custom_steps.sheet import kernels
from unbleed.models.sheet.spec import SheetSpec

WIDTHS = (0.0, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0)  # in pixels, at a cell of 8
_BREAKS = (0, 0.15, 0.4, 1, np.inf)  # of the response curve, in its `unit`
_SLOPES = (0, 0.25, 0.5, 1)
_HALO_SHARES = np.arange(10) / 10


class GhostShape(NamedTuple):
    """The ghost of the marks behind, at strength 1."""

    unit: float  # the density of ink behind that passes the response curve unchanged
    slopes: tuple[float, ...] = (1.0,) * (len(_BREAKS) - 1)
    width: float = 0.0  # standard deviation of the blur, in pixels
    halo_width: float = 0.0
    halo_share: float = 0.0

    @property
    def reach(self) -> int:
        return _reach(max(self.width, self.halo_width))

    def respond(self, marks: np.ndarray) -> np.ndarray:
        response = np.empty_like(marks)
        ends = np.multiply(_BREAKS[1:], self.unit).astype(np.float32)
        drops = -np.diff([*self.slopes, 0]).astype(np.float32)
        kernels.sum_ramps(marks.ravel(), ends, drops, response.ravel())
        return response

    def spread(self, plane: np.ndarray) -> np.ndarray:
        core, share = _blur(plane, self.width), self.halo_share
        if not share:
            return core
        return cv2.addWeighted(core, 1 - share, _blur(plane, self.halo_width), share, 0)

    def __call__(self, marks: np.ndarray) -> np.ndarray:
        """`marks` is a plane whose corners lie on multiples of four, so that tiles agree."""
        return self.spread(self.respond(marks))


def _reach(width: float) -> int:
    return 4 * int(np.ceil(3 * width / 4)) + 4 * (width > 2)


def _blur(plane: np.ndarray, width: float) -> np.ndarray:
    if not width:
        return plane
    step = 4 if width >= 5 else 2 if width >= 2.5 else 1
    size = plane.shape[::-1]
    if step > 1:
        # A wide blur loses nothing at a lower resolution; the resizing is part of it.
        plane = cv2.resize(plane, None, fx=1 / step, fy=1 / step, interpolation=cv2.INTER_AREA)
        width = np.sqrt(width**2 - step**2 / 4) / step
    plane = cv2.GaussianBlur(plane, (2 * int(2.8 * width + 0.5) + 1,) * 2, width)
    return cv2.resize(plane, size) if step > 1 else plane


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
    blocks = _Blocks(weights, 4 * cell, len(marks[0]))
    marks = marks.reshape(-1, marks.shape[2])  # one above another: their margins keep them apart
    if spec.blurred_ghost:
        widths = np.multiply(WIDTHS, cell / 8)
        response = shape.respond(marks)
        pairs = combinations(range(len(widths)), 2)
        options = [(*pair, share) for pair in pairs for share in _HALO_SHARES]
        single = np.eye(len(widths))
        mixes = [(1 - share) * single[core] + share * single[halo] for core, halo, share in options]
        core, halo, share = options[blocks.best([_blur(response, w) for w in widths], mixes)]
        halo = halo if share else core
        shape = shape._replace(width=widths[core], halo_width=widths[halo], halo_share=share)
    if spec.ink_response:
        spans = list(pairwise(np.multiply(_BREAKS, shape.unit)))
        ramps = [
            shape.spread(marks.clip(low, high) - low).astype(np.float32) for low, high in spans
        ]
        curves = _response_curves()
        shape = shape._replace(slopes=tuple(curves[blocks.best(ramps, list(curves))].tolist()))
    return shape


def _response_curves() -> np.ndarray:
    """The slopes to choose from. The straight line is first, and so wins when nothing tells."""
    curves = np.array([s for s in product(_SLOPES[::-1], repeat=len(_BREAKS) - 1) if any(s[:-1])])
    curves = curves / (curves[:, :-1] @ np.diff(_BREAKS[:-1]))[:, None]
    # A steep foot would let grain and the other side's leftover ghost cast ghosts of their own.
    return curves[(curves[:, 0] <= 1.5) & (curves[:, -1] <= 2 * curves[:, -2])]


class _Blocks:
    def __init__(self, weights: np.ndarray, size: int, with_margins: int) -> None:
        self.shape, self.size, self.outer = weights.shape[2:], size, with_margins
        self.weight, self.weighted = (self._split(plane) for plane in weights)

    def _split(self, planes: np.ndarray) -> np.ndarray:
        (rows, columns), size = self.shape, self.size
        margin = (planes.shape[1] - rows) // 2
        inner = planes[:, margin : margin + rows, margin : margin + columns]
        split = inner.reshape(-1, rows // size, size, columns // size, size).swapaxes(2, 3)
        return split.reshape(-1, size * size)

    def best(self, basis: list[np.ndarray], mixes: list[np.ndarray]) -> int:
        """Which mix of the basis planes explains most, in a regression for each block."""
        planes = np.stack(
            [self._split(p.reshape(-1, self.outer, self.outer)) for p in basis], axis=1
        )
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
