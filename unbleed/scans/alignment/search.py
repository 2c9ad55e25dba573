"""Where the sides' features agree: a coarse search on thumbnails, and then tile by tile."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from unbleed.scans.alignment.features import PAIRINGS, Features, even_contrast, resized
from unbleed.scans.grids import blur
from unbleed.threads import in_threads

THUMBNAIL_EDGE = 280
FARTHEST_SHIFT = 0.3  # of the page
# Steps that move a thumbnail's text by about a pixel, which a correlation peak survives.
ANGLES = np.arange(-5, 6) * 1.0
SCALES = 1 + np.arange(-3, 4) * 0.017
CANDIDATES = 3


def candidate_poses(front: Features, back: Features) -> Iterator[np.ndarray]:
    """Yield likely 3 x 3 maps from the front's features to the back's.

    Most leaves lie nearly straight, so the best of those poses comes before the rest are tried.
    """
    correlator = _Correlator(front, back)
    poses = list(product(ANGLES, SCALES))
    straight = [pose for pose in poses if abs(pose[0]) < 1.5 and abs(pose[1] - 1) < 0.02]
    peaks = [peak for pose in straight for peak in correlator.peaks(*pose)]
    first = max(peaks, key=lambda peak: peak[0])
    yield first[1]
    peaks += [peak for pose in poses if pose not in straight for peak in correlator.peaks(*pose)]
    peaks.sort(key=lambda peak: -peak[0])
    yield from (peak[1] for peak in peaks[:CANDIDATES] if peak is not first)


class _Correlator:
    def __init__(self, front: Features, back: Features) -> None:
        sizes = np.maximum(front.planes.shape[:2], back.planes.shape[:2])
        factor = max(sizes.max() / THUMBNAIL_EDGE, 1)
        self.front, self.from_front = _thumbnails(front.planes, factor)
        self.back, self.from_back = _thumbnails(back.planes, factor)
        rows, columns = (
            cv2.getOptimalDFTSize(int(size / factor * (1 + FARTHEST_SHIFT)) + 2) for size in sizes
        )
        self.size = columns, rows
        self.centred = self._centring(self.front[0].shape)
        flip = np.array([[-1, 0, columns - 1], [0, -1, rows - 1], [0, 0, 1]])
        # Turning the front over once stands for turning every pose of the back.
        self.placements = [self.centred, flip @ self.centred]
        self.spectra = [self._spectra(self.front, placement) for placement in self.placements]
        shifts = [np.abs(np.fft.fftfreq(length, 1 / length)) for length in (rows, columns)]
        near = [s <= FARTHEST_SHIFT * size / factor for s, size in zip(shifts, sizes, strict=True)]
        self.reachable = np.outer(*near).astype(np.uint8)

    def _centring(self, shape: tuple[int, ...]) -> np.ndarray:
        x, y = (self.size[0] - shape[1]) // 2, (self.size[1] - shape[0]) // 2
        return np.array([[1.0, 0, x], [0, 1, y], [0, 0, 1]])

    def _spectra(self, planes: list[np.ndarray], placement: np.ndarray) -> list[np.ndarray]:
        return [cv2.dft(cv2.warpAffine(plane, placement[:2], self.size)) for plane in planes]

    def peaks(self, angle: float, scale: float) -> Iterator[tuple[float, np.ndarray]]:
        """Yield the height and map of the best shift, with the back upright and upside down."""
        columns, rows = self.size
        turn = np.vstack(
            [cv2.getRotationMatrix2D((columns / 2, rows / 2), angle, scale), [0, 0, 1]]
        )
        mirror = np.array([[-1, 0, columns - 1], [0, 1, 0], [0, 0, 1]])
        placed = turn @ mirror @ self._centring(self.back[0].shape)
        back = self._spectra(self.back, placed)
        for placement, front in zip(self.placements, self.spectra, strict=True):
            cross = [cv2.mulSpectrums(back[b], front[f], 0, conjB=True) for f, b in PAIRINGS]
            surface = cv2.idft(cross[0] + cross[1] + cross[2], flags=cv2.DFT_REAL_OUTPUT)
            _, height, _, (x, y) = cv2.minMaxLoc(surface, self.reachable)
            x, y = (x + columns // 2) % columns - columns // 2, (y + rows // 2) % rows - rows // 2
            shift = np.array([[1, 0, x], [0, 1, y], [0, 0, 1]])
            pose = np.linalg.inv(placed) @ shift @ placement
            yield height, self.from_back @ pose @ np.linalg.inv(self.from_front)


def _thumbnails(planes: np.ndarray, factor: float) -> tuple[list[np.ndarray], np.ndarray]:
    small, to_features = resized(planes, factor)
    return [_without_repeats(small[..., plane]) for plane in range(2)], to_features


def _without_repeats(plane: np.ndarray) -> np.ndarray:
    """Flatten the spectrum's peaks: lines of text and straight edges match any other page's."""
    spectrum = np.fft.fftshift(np.fft.fft2(plane))
    power = np.abs(spectrum).astype(np.float32) ** 2 + np.float32(1e-12)
    usual = np.exp(blur(np.log(power), 10))
    spectrum /= np.sqrt(1 + blur(power, 1) / (2 * usual))
    flat = np.fft.ifft2(np.fft.ifftshift(spectrum)).real.astype(np.float32)
    return even_contrast(blur(flat, 0.6))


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
