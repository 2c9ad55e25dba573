"""Made-up leaves, scanned as real ones are: bent, unevenly lit, and the back not mirrored.

They are not draws from the sheet model. The ghost has two widths and a strength that follows the
paper's thickness, and the paper has grain, foxing, pencil and a stamp.
"""

from dataclasses import dataclass, field, fields

import cv2
import numpy as np

from unbleed.errors import InputError
from unbleed.models.sheet import made_marks
from unbleed.models.sheet.made_marks import smooth_noise, softened
from unbleed.models.text import render_text

_PAPER = np.array([0.93, 0.88, 0.77], np.float32)
INK = np.array([1.3, 1.45, 1.5], np.float32)  # densities, as are the next three
_FOXING = np.array([0.06, 0.12, 0.2], np.float32)
PENCIL = np.array([0.2, 0.2, 0.18], np.float32)
STAMP = np.array([0.08, 0.4, 0.32], np.float32)
GHOST_TINT = np.array([0.85, 1.0, 1.15], np.float32)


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
    front_leaf: np.ndarray = field(repr=False)  # bool: false on a backdrop or a guard
    back_leaf: np.ndarray = field(repr=False)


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
    pictures: bool = False,
    colours: bool = False,
    stains: bool = False,
    soak: float = 0.0,
    additive: bool = False,
    ruling: float = 0.0,
    blotches: float = 0.0,
    focus: float = 0.0,
    sharpen: float = 0.0,
    backdrop: float | None = None,
    guard: bool = False,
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
    pictures
        Whether each side has a painting, a dark banner and a tint, which do.
    colours
        Whether some of the writing is red and some blue.
    stains
        Whether rust spots and holes go through the leaf, and the back has a damp patch.
    soak
        How much the ghost varies from letter to letter, on the log scale.
    additive
        Whether the ghost takes light away by subtraction, as in some scanners, and not by a factor.
    ruling
        The density of pale blue rules, which lie in register on the two sides and show through.
    blotches
        The share of the ink's density that bleeds through, and spreads, on a sixth of the writing.
    focus, sharpen
        The blur of the scanner's lens in pixels, and the amount of its unsharp mask.
    backdrop
        The grey, from 0 to 1, of a backdrop with a ruler and a colour chart. It widens the scans.
    guard
        Whether the leaf is hinged on a blank tan guard. It needs a backdrop.

    Returns
    -------
    SimulatedSheet
        The scans `front` and `back`, with the truth: clean pages, masks and the warp.

    Examples
    --------
    >>> simulate_sheet(0, (120, 160)).back.shape
    (120, 160, 3)
    """
    if not 1 <= min(shape) <= max(shape) < 32767:
        raise InputError(f"each side of a simulated sheet must be 1 to 32,766 pixels, not {shape}")
    if guard and backdrop is None:
        raise InputError("a guard needs a backdrop to lie on")
    rng = np.random.default_rng(seed)
    pose = rng.uniform(-1.5, 1.5), rng.uniform(0.985, 1.015), rng.uniform(-0.03, 0.03, 2)
    to_front = _placement(
        shape,
        (pose[0] if angle is None else angle) + 180 * upside_down,
        pose[1] if scale is None else scale,
        pose[2] if shift is None else np.array(shift),
    )
    for axis in range(2):
        to_front[..., axis] += bend * smooth_noise(rng, shape, max(shape) / 4)

    def on_back(plane: np.ndarray) -> np.ndarray:
        return cv2.remap(plane, to_front, None, cv2.INTER_LINEAR)

    # Both texts are laid out as seen from the front, so the back's is mirrored.
    covers = [
        writing(rng, shape, text_size),
        writing(rng, shape, text_size)[:, ::-1] * (not blank_back),
    ]
    inks = [cover * (1 + 0.12 * smooth_noise(rng, shape, 2 * text_size)) for cover in covers]
    thinness = ghost * np.exp(0.25 * smooth_noise(rng, shape, 5 * text_size))
    pencil, stamp = (m * pale_marks for m in made_marks.pencil_and_stamp(rng, shape, text_size))
    extras = np.random.default_rng([seed, 1])  # so that a seed keeps its writing and its paper

    def drawn(ink: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A side's density, and that of its ghost."""
        colour = made_marks.rubricated(extras, shape, text_size, INK) if colours else INK
        density = ink[..., None] * colour
        share = thinness * np.exp(soak * smooth_noise(extras, shape, text_size / 2))
        if pictures:
            density = made_marks.with_pictures(extras, density)
        if ruling:
            density = density + ruling * made_marks.rules(shape, text_size)
        cause = -np.expm1(-density) if additive else density
        seen = 0.85 * softened(cause, ghost_width) + 0.15 * softened(cause, 2.5 * ghost_width)
        shown = seen * share[..., None]
        if blotches:
            wet = (2 * smooth_noise(extras, shape, text_size / 2) - 1.2).clip(0, 1)
            shown += blotches * wet[..., None] * softened(cause, 1.3 * ghost_width)
        return density, shown * GHOST_TINT

    (own_front, from_front), (own_back, from_back) = map(drawn, inks)
    own_front += pencil[..., None] * PENCIL + stamp[..., None] * STAMP
    if stains:
        through = made_marks.through_marks(extras, shape, text_size)
        own_front += through
        own_back += through + made_marks.damp_patch(extras, shape)
    optics = focus, sharpen
    front, front_clean = scanned(rng, own_front, from_back, additive, *optics)
    back, back_clean = scanned(rng, on_back(own_back), on_back(from_front), additive, *optics)
    sheet = SimulatedSheet(
        front=front,
        back=back,
        front_clean=front_clean,
        back_clean=back_clean,
        front_ink=covers[0] > 0.4,
        back_ink=on_back(covers[1]) > 0.4,
        front_faint=(np.maximum(pencil, stamp) > 0.5) & (softened(covers[0], 3) < 0.03),
        back_to_front=to_front,
        front_leaf=np.ones(shape, bool),
        back_leaf=np.ones(shape, bool),
    )
    return sheet if backdrop is None else _on_backdrop(extras, sheet, backdrop, guard)


def _on_backdrop(
    rng: np.random.Generator, sheet: SimulatedSheet, grey: float, guard: bool
) -> SimulatedSheet:
    margin = max(sheet.front_ink.shape) // 6 + 1

    def widened(image: np.ndarray, fill: float = 0) -> np.ndarray:
        return np.pad(
            image, [(margin, margin)] * 2 + [(0, 0)] * (image.ndim - 2), constant_values=fill
        )

    parts = {each.name: widened(getattr(sheet, each.name)) for each in fields(sheet)}
    parts["back_to_front"] = widened(sheet.back_to_front + margin, -1)
    for side, hinge in (("front", 1), ("back", -1)):
        scene = made_marks.backdrop(rng, parts["front_ink"].shape, margin, grey, guard * hinge)
        for name in (side, f"{side}_clean"):
            parts[name] = np.where(parts[f"{side}_leaf"][..., None], parts[name], scene)
    return SimulatedSheet(**parts)


def _placement(shape: tuple[int, int], angle: float, scale: float, shift: np.ndarray) -> np.ndarray:
    size = np.array(shape[::-1])
    centre = (size - 1) / 2
    linear = cv2.getRotationMatrix2D((0, 0), angle, 1 / scale)[:, :2] * [-1, 1]
    x, y = (np.arange(size[axis]) - centre[axis] for axis in range(2))
    across = (x[:, None] * linear[:, 0] + centre + shift * size).astype(np.float32)
    return across + (y[:, None, None] * linear[:, 1]).astype(np.float32)


def writing(rng: np.random.Generator, shape: tuple[int, int], size: float) -> np.ndarray:
    margin = min(shape) // 20
    block = render_text(rng, (shape[0] - 2 * margin, shape[1] - 2 * margin), size, size / 70)
    return softened(np.pad(block, margin), 0.6)


def scanned(
    rng: np.random.Generator,
    own: np.ndarray,
    ghost: np.ndarray,
    additive: bool,
    focus: float = 0.0,
    sharpen: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """A side as scanned with its ghost, and without."""
    shape = ghost.shape[:2]
    shade = 0.03 * smooth_noise(rng, shape, max(shape) / 2) + 0.008 * smooth_noise(rng, shape, 3)
    foxing = np.maximum(smooth_noise(rng, shape, 60) - 1.5, 0)
    scans = np.empty((2, *shape, 3), np.uint8)
    for channel in range(3):
        paper = 255 * _PAPER[channel] * np.exp(-shade - _FOXING[channel] * foxing)
        clean, shown = paper * np.exp(-own[..., channel]), ghost[..., channel]
        noise = 1.2 * rng.standard_normal(shape, np.float32) + 0.5
        ghosted = clean - paper * shown if additive else clean * np.exp(-shown)
        for scan, light in zip(scans, (ghosted, clean), strict=True):
            levels = softened(light, focus) + noise
            if sharpen:
                levels += sharpen * (levels - softened(levels, 1.5))
            scan[..., channel] = levels.clip(0, 255)
    return scans[0], scans[1]
