"""Made-up leaves, scanned as real ones are: bent, unevenly lit, and the back not mirrored.

They are not draws from the sheet model. The ghost has two widths and a strength that follows the
paper's thickness; the paper has grain, foxing, pencil and a stamp, none of which the model knows.
"""

from dataclasses import dataclass, field

import cv2
import numpy as np

from unbleed.errors import InputError
from unbleed.models.text import render_text

_PAPER = np.array([0.93, 0.88, 0.77], np.float32)
_INK = np.array([1.3, 1.45, 1.5], np.float32)  # densities, as are the next three
_FOXING = np.array([0.06, 0.12, 0.2], np.float32)
_PENCIL = np.array([0.2, 0.2, 0.18], np.float32)
_STAMP = np.array([0.08, 0.4, 0.32], np.float32)
_GHOST_TINT = np.array([0.85, 1.0, 1.15], np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedSheet:
    """Two scans and their truth. Images are uint8 (y, x, 3), each in its own side's geometry."""

    front: np.ndarray = field(repr=False)
    back: np.ndarray = field(repr=False)
    front_clean: np.ndarray = field(repr=False)  # the same scan, had nothing shown through
    back_clean: np.ndarray = field(repr=False)
    front_ink: np.ndarray = field(repr=False)  # bool
    back_ink: np.ndarray = field(repr=False)
    front_faint: np.ndarray = field(repr=False)  # bool: pencil and stamp, away from ink
    back_to_front: np.ndarray = field(repr=False)  # the front's (x, y) behind each back pixel


def simulate_sheet(
    seed: int = 0,
    shape: tuple[int, int] = (600, 900),
    *,
    ghost: float = 0.3,
    ghost_width: float = 1.4,
    text_size: float = 34,
    angle: float | None = None,
    scale: float | None = None,
    shift: tuple[float, float] | None = None,
    bend: float = 2.0,
    upside_down: bool = False,
    blank_back: bool = False,
    pale_marks: bool = True,
) -> SimulatedSheet:
    """Make both raw scans of a leaf.

    Parameters
    ----------
    ghost, ghost_width
        The mean share of the ink's density that shows through, and its blur in pixels.
    text_size
        Height of the letters, in pixels.
    angle, scale, shift
        How the back lay on the scanner: in degrees, as a ratio, and as (x, y) shares of the page.
        By default each is small and random.
    bend
        Standard deviation of the smooth distortion of the back, in pixels.
    pale_marks
        Whether the front has a pencil line and a stamp, which don't show through.

    Examples
    --------
    >>> simulate_sheet(0, (120, 160)).back.shape
    (120, 160, 3)
    """
    if not 1 <= min(shape) <= max(shape) < 32767:
        raise InputError(f"each side of a simulated sheet must be 1 to 32,766 pixels, not {shape}")
    rng = np.random.default_rng(seed)
    pose = rng.uniform(-1.5, 1.5), rng.uniform(0.985, 1.015), rng.uniform(-0.03, 0.03, 2)
    to_front = _placement(
        shape,
        (pose[0] if angle is None else angle) + 180 * upside_down,
        pose[1] if scale is None else scale,
        pose[2] if shift is None else np.array(shift),
    )
    for axis in range(2):
        to_front[..., axis] += bend * _smooth_noise(rng, shape, max(shape) / 4)

    def on_back(plane: np.ndarray) -> np.ndarray:
        return cv2.remap(plane, to_front, None, cv2.INTER_LINEAR)

    # Both texts are laid out as seen from the front, so the back's is mirrored.
    covers = [
        _text(rng, shape, text_size),
        _text(rng, shape, text_size)[:, ::-1] * (not blank_back),
    ]
    inks = [cover * (1 + 0.12 * _smooth_noise(rng, shape, 2 * text_size)) for cover in covers]
    thinness = ghost * np.exp(0.25 * _smooth_noise(rng, shape, 5 * text_size))
    ghosts = [
        thinness * (0.85 * _blur(ink, ghost_width) + 0.15 * _blur(ink, 2.5 * ghost_width))
        for ink in inks[::-1]
    ]
    pencil, stamp = (mark * pale_marks for mark in _pale_marks(rng, shape, text_size))
    layers = [(inks[0], _INK), (pencil, _PENCIL), (stamp, _STAMP)]
    front, front_clean = _scan(rng, layers, ghosts[0])
    back, back_clean = _scan(rng, [(on_back(inks[1]), _INK)], on_back(ghosts[1]))
    return SimulatedSheet(
        front=front,
        back=back,
        front_clean=front_clean,
        back_clean=back_clean,
        front_ink=covers[0] > 0.4,
        back_ink=on_back(covers[1]) > 0.4,
        front_faint=(np.maximum(pencil, stamp) > 0.5) & (_blur(covers[0], 3) < 0.03),
        back_to_front=to_front,
    )


def _placement(shape: tuple[int, int], angle: float, scale: float, shift: np.ndarray) -> np.ndarray:
    size = np.array(shape[::-1])
    centre = (size - 1) / 2
    linear = cv2.getRotationMatrix2D((0, 0), angle, 1 / scale)[:, :2] * [-1, 1]
    x, y = (np.arange(size[axis]) - centre[axis] for axis in range(2))
    across = (x[:, None] * linear[:, 0] + centre + shift * size).astype(np.float32)
    return across + (y[:, None, None] * linear[:, 1]).astype(np.float32)


def _blur(plane: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(plane, (0, 0), sigma) if sigma else plane


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], length: float) -> np.ndarray:
    coarse = rng.standard_normal([int(size / length) + 2 for size in shape], np.float32)
    return cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC)


def _text(rng: np.random.Generator, shape: tuple[int, int], size: float) -> np.ndarray:
    margin = min(shape) // 20
    block = render_text(rng, (shape[0] - 2 * margin, shape[1] - 2 * margin), size, size / 70)
    return _blur(np.pad(block, margin), 0.6)


def _pale_marks(
    rng: np.random.Generator, shape: tuple[int, int], size: float
) -> tuple[np.ndarray, np.ndarray]:
    pencil, stamp = np.zeros(shape, np.uint8), np.zeros(shape, np.uint8)
    x = np.linspace(0.1, 0.6, 200) * shape[1]
    y = rng.uniform(0.2, 0.4) * shape[0] + size * np.sin(x / (2 * size) + rng.uniform(0, 6))
    thickness = max(round(size / 16), 1)
    cv2.polylines(pencil, [np.column_stack([x, y]).astype(np.int32)], False, 255, thickness)
    centre = tuple(int(rng.uniform(0.55, 0.75) * length) for length in shape[::-1])
    for radius in (1.6, 2.2):
        cv2.circle(stamp, centre, round(radius * size), 255, thickness + 1)
    return _blur(pencil / np.float32(255), 0.6), _blur(stamp / np.float32(255), 0.6)


def _scan(
    rng: np.random.Generator, layers: list[tuple[np.ndarray, np.ndarray]], ghost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A side as scanned with its ghost, and without."""
    shape = ghost.shape
    shade = 0.03 * _smooth_noise(rng, shape, max(shape) / 2) + 0.008 * _smooth_noise(rng, shape, 3)
    foxing = np.maximum(_smooth_noise(rng, shape, 60) - 1.5, 0)
    scans = np.empty((2, *shape, 3), np.uint8)
    for channel in range(3):
        density = shade + sum(plane * colour[channel] for plane, colour in layers)
        clean = 255 * _PAPER[channel] * np.exp(-density - _FOXING[channel] * foxing)
        noise = 1.2 * rng.standard_normal(shape, np.float32) + 0.5
        through = np.exp(-_INK[channel] * _GHOST_TINT[channel] * ghost)
        scans[0, ..., channel] = (clean * through + noise).clip(0, 255)
        scans[1, ..., channel] = (clean + noise).clip(0, 255)
    return scans[0], scans[1]
