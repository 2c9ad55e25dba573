"""Made-up books, whose pages carry the ghosts of their backs, facing pages and pages beneath."""

from typing import NamedTuple

import cv2
import numpy as np

from unbleed.models.sheet import made_marks
from unbleed.models.sheet.made_marks import smooth_noise, softened
from unbleed.models.sheet.simulation import GHOST_TINT, INK, PENCIL, STAMP, scanned, writing

_SET_OFF_TINT = np.array([0.6, 1.0, 1.5], np.float32)


class SimulatedPage(NamedTuple):
    """Images are uint8 (y, x, 3). `faint` is true on pencil and stamps, away from ink."""

    scan: np.ndarray
    clean: np.ndarray
    faint: np.ndarray


def simulate_book(
    seed: int = 0,
    pages: int = 8,
    shape: tuple[int, int] = (800, 600),
    *,
    back: float = 0.25,
    facing: float = 0.12,
    beneath: float = 0.05,
    text_size: float = 26,
) -> list[SimulatedPage]:
    """An even number of `pages` from a recto on, with ghosts of these mean strengths.

    The neighbours' ghosts each lie a little out of true, and the set-off ink is patchy.
    """
    rng, margin = np.random.default_rng(seed), shape[1] // 20
    block, sides = (shape[0], shape[1] - 2 * margin), ((0, 0), (margin, margin))
    covers = [_moved(np.pad(writing(rng, block, text_size), sides), rng, 5) for _ in range(pages)]
    book = []
    for page, cover in enumerate(covers):
        onward = -1 if page % 2 else 1
        ghost = np.zeros((*shape, 3), np.float32)
        for distance, strength, width, patchiness, tint, slip in (
            (onward, back, 1.4, 0.2, GHOST_TINT, 0),
            (-onward, facing, 0.8, 0.45, _SET_OFF_TINT, 1),
            (2 * onward, beneath, 3.0, 0.2, GHOST_TINT, 1),
        ):
            if 0 <= page + distance < pages:
                ink = _moved(covers[page + distance][:, :: -1 if distance % 2 else 1], rng, slip)
                share = strength * np.exp(patchiness * smooth_noise(rng, shape, 5 * text_size))
                ghost += (softened(ink, width) * share)[..., None] * INK * tint
        pencil, stamp = made_marks.pencil_and_stamp(rng, shape, text_size)
        own = cover[..., None] * INK + pencil[..., None] * PENCIL + stamp[..., None] * STAMP
        faint = (np.maximum(pencil, stamp) > 0.5) & (softened(cover, 3) < 0.03)
        laid = _moved(np.dstack([own, ghost, faint]).astype(np.float32), rng, 4)
        scan, clean = scanned(rng, laid[..., :3], laid[..., 3:6], additive=False)
        book.append(SimulatedPage(scan, clean, laid[..., 6] > 0.9))
    return book


def _moved(image: np.ndarray, rng: np.random.Generator, pixels: float) -> np.ndarray:
    """Shifted by about so many `pixels`, and turned and bent by less."""
    shape = image.shape[:2]
    y, x = np.indices(shape, np.float32)
    turn, shifts = rng.normal(0, pixels / max(shape)), rng.normal(0, pixels, 2)
    across, down = (
        (at + shift + pixels / 4 * smooth_noise(rng, shape, max(shape) / 3)).astype(np.float32)
        for at, shift in zip(
            (x + turn * (y - y.mean()), y - turn * (x - x.mean())), shifts, strict=True
        )
    )
    return cv2.remap(np.ascontiguousarray(image), across, down, cv2.INTER_LINEAR)
