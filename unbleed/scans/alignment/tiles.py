"""Local shifts between the sides, measured by correlating tiles."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from unbleed.scans.alignment.features import PAIRINGS
from unbleed.threads import in_threads


class TileShifts(NamedTuple):
    centres: np.ndarray  # (tile, 2) as (x, y)
    shifts: np.ndarray  # (tile, 2): where the front's tile lies in the back, less its centre
    margins: np.ndarray  # (tile,): the best peak's lead over its rival, in standard deviations


def match_tiles(
    front: np.ndarray, back: np.ndarray, *, size: int, stride: int, reach: int
) -> TileShifts:
    """Match tiles of the front's feature planes within `reach` in the back's, laid over them."""
    span = size + 2 * reach
    top, left = ((length - size) % stride // 2 for length in front.shape[:2])
    back = np.pad(back, ((reach, reach), (reach, reach), (0, 0)))
    tiles = sliding_window_view(front, (size, size), (0, 1))[top::stride, left::stride]
    windows = sliding_window_view(back, (span, span), (0, 1))[top::stride, left::stride]
    y, x = np.indices(tiles.shape[:2]).reshape(2, -1) * stride + (size - 1) / 2
    surfaces = np.concatenate(
        in_threads(lambda n: _correlate(tiles[n], windows[n]), range(len(tiles)))
    )
    shifts, margins = _peaks(_combine(surfaces))
    return TileShifts(np.column_stack([x + left, y + top]), shifts - reach, margins)


def _correlate(tiles: np.ndarray, windows: np.ndarray) -> np.ndarray:
    shape = (fft.next_fast_len(windows.shape[-1], real=True),) * 2
    here, there = fft.rfft2(tiles, shape).conj(), fft.rfft2(windows, shape)
    cross = np.stack([here[:, f] * there[:, b] for f, b in PAIRINGS], axis=1)
    shifts = windows.shape[-1] - tiles.shape[-1] + 1
    return fft.irfft2(cross, shape)[..., :shifts, :shifts].copy()


def _combine(surfaces: np.ndarray) -> np.ndarray:
    """Sum (tile, pairing, y, x) over the pairings, trusting those that peak clearly on the page."""
    # What is constant along a row or a column of shifts comes from lines, not from letters.
    surfaces = surfaces - surfaces.mean(2, keepdims=True)
    surfaces -= surfaces.mean(3, keepdims=True)
    spread = surfaces.std((2, 3), keepdims=True)
    surfaces /= spread + 0.2 * spread.mean(0) + 1e-9
    lead = (surfaces.max((2, 3)) + surfaces.min((2, 3))).mean(0)
    weights = np.maximum(lead, 0) + 0.1
    return np.einsum("tpyx,p->tyx", surfaces, weights / np.linalg.norm(weights))


def _peaks(surfaces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, length, _ = surfaces.shape
    tile = np.arange(count)
    y, x = np.divmod(surfaces.reshape(count, -1).argmax(1), length)
    inside = (np.minimum(x, y) > 0) & (np.maximum(x, y) < length - 1)
    y, x = y.clip(1, length - 2), x.clip(1, length - 2)
    best = surfaces[tile, y, x]
    # The rival is another summit, not the shoulder of this one, which is broad for broad strokes.
    window = np.ones((3, 3), np.uint8)
    summits = surfaces * (surfaces >= np.stack([cv2.dilate(one, window) for one in surfaces]))
    summits[tile, y, x] = 0
    rival = summits.max((1, 2))

    def vertex(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return ((after - before) / np.maximum(4 * best - 2 * (before + after), 1e-9)).clip(-1, 1)

    exact_x = x + vertex(surfaces[tile, y, x - 1], surfaces[tile, y, x + 1])
    exact_y = y + vertex(surfaces[tile, y - 1, x], surfaces[tile, y + 1, x])
    return np.column_stack([exact_x, exact_y]), np.where(inside, np.maximum(best - rival, 0), 0)
