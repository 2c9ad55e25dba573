"""What a made-up leaf may carry besides black writing. Densities are float32 (y, x, 3)."""

import cv2
import numpy as np

type Shape = tuple[int, int]

_RED_INK = np.array([0.2, 1.2, 1.4], np.float32)
_BLUE_INK = np.array([1.3, 0.8, 0.35], np.float32)
_RUST = np.array([0.16, 0.3, 0.48], np.float32)
_RULE = np.array([1.6, 1.0, 0.4], np.float32)
_GUARD = (204, 178, 140)
_HOLE = np.array([2.6, 2.6, 2.5], np.float32)


def softened(plane: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(plane, (0, 0), sigma) if sigma else plane


def smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], length: float) -> np.ndarray:
    coarse = rng.standard_normal([int(size / length) + 2 for size in shape], np.float32)
    return cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC)


def pencil_and_stamp(
    rng: np.random.Generator, shape: Shape, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each pixel that each covers."""
    pencil, stamp = np.zeros(shape, np.uint8), np.zeros(shape, np.uint8)
    x = np.linspace(0.1, 0.6, 200) * shape[1]
    y = rng.uniform(0.2, 0.4) * shape[0] + size * np.sin(x / (2 * size) + rng.uniform(0, 6))
    thickness = max(round(size / 16), 1)
    cv2.polylines(pencil, [np.column_stack([x, y]).astype(np.int32)], False, 255, thickness)
    centre = tuple(int(rng.uniform(0.55, 0.75) * length) for length in shape[::-1])
    for radius in (1.6, 2.2):
        cv2.circle(stamp, centre, round(radius * size), 255, thickness + 1)
    return softened(pencil / np.float32(255), 0.6), softened(stamp / np.float32(255), 0.6)


def rubricated(rng: np.random.Generator, shape: Shape, size: float, ink: np.ndarray) -> np.ndarray:
    """The colour of the writing at each pixel: `ink`, with passages in red and in blue."""
    passages = smooth_noise(rng, shape, 4 * size)[..., None]
    return np.where(passages > 0.7, _RED_INK, np.where(passages < -0.9, _BLUE_INK, ink))


def with_pictures(rng: np.random.Generator, writing: np.ndarray) -> np.ndarray:
    """A painting and a dark banner in place of some `writing`, and a tint under some."""
    page, size = writing.copy(), np.array(writing.shape[:2])
    for kind, corner in enumerate(rng.permutation([(0, 0), (0, 1), (1, 0), (1, 1)])[:3]):
        top, left = (size * (0.48 * corner + rng.uniform(0.07, 0.16, 2))).astype(int)
        height, width = (size * rng.uniform(0.22, 0.3, 2)).astype(int) + 1
        part = page[top : top + height, left : left + width]
        if kind == 0:
            part[...] = _painting(rng, part.shape[:2])
        elif kind == 1:
            part[...] = rng.uniform(1.2, 1.9) * (1 - part.max(2, keepdims=True).clip(0, 1))
        else:
            part += rng.permutation([0.1, 0.3, 0.6]).astype(np.float32)
    return softened(page, 0.4)


def _painting(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Patches of flat colour under shading and fine texture."""
    pattern = np.dstack([smooth_noise(rng, shape, max(shape) / 3) for _ in range(5)])
    colours = rng.uniform(0.15, 1.4, (5, 3)).astype(np.float32)[pattern.argmax(2)]
    shading = 0.25 * smooth_noise(rng, shape, 20) + 0.06 * smooth_noise(rng, shape, 2.5)
    return colours * np.exp(shading)[..., None]


def through_marks(rng: np.random.Generator, shape: Shape, size: float) -> np.ndarray:
    """Rust spots and holes, which are the same on both sides."""
    density = np.zeros((*shape, 3), np.float32)
    spots = max(round(shape[0] * shape[1] / (5 * size) ** 2), 1)
    for colour, count, rim in ((_RUST, spots, size / 14), (_HOLE, spots // 4 + 1, 0.7)):
        cover = np.zeros(shape, np.float32)
        for _ in range(count):
            centre = [int(rng.integers(length)) for length in shape[::-1]]
            axes = (size * rng.uniform(0.2, 0.5, 2)).astype(int).tolist()
            cv2.ellipse(cover, centre, axes, rng.uniform(0, 180), 0, 360, rng.uniform(0.6, 1), -1)
        density += softened(cover, rim)[..., None] * colour
    return density


def rules(shape: Shape, size: float) -> np.ndarray:
    """Of grey density 1, a line apart, and one down the margin."""
    cover = np.zeros(shape, np.float32)
    thickness = max(round(size / 20), 1)
    cover[np.arange(shape[0]) % round(1.4 * size + 1) < thickness] = 1
    cover[:, shape[1] // 7 : shape[1] // 7 + thickness] = 1
    return softened(cover, 0.5)[..., None] * _RULE


def backdrop(
    rng: np.random.Generator, shape: tuple[int, ...], margin: int, grey: float, hinge: int
) -> np.ndarray:
    """Pixels (uint8) round a leaf: a chart above, a ruler below, and a guard at the `hinge`.

    That is 1 for the left, -1 for the right, and 0 for no guard.
    """
    scene, unit = np.full((*shape, 3), 255 * grey), max(margin // 4, 1)
    for number, colour in enumerate(rng.uniform(20, 235, (8, 3))):
        scene[unit : 3 * unit, margin + 2 * unit * number :][:, : 2 * unit] = colour
    ruler = np.full((2 * unit, shape[1], 3), 245, np.uint8)
    for number, x in enumerate(range(int(rng.integers(unit)), shape[1], 2 * unit)):
        ruler[: unit // 2 + 1, x : x + 2] = 20
        cv2.putText(ruler, str(number), (x, 7 * unit // 4), 0, unit / 36, (20, 20, 20), 1)
    scene[-3 * unit : -unit] = ruler[: len(scene[-3 * unit : -unit])]
    if hinge:
        scene[:, ::hinge][3 * unit : -3 * unit, unit:margin] = _GUARD
    return (scene + rng.normal(0.5, 1.2, scene.shape)).clip(0, 255).astype(np.uint8)


def damp_patch(rng: np.random.Generator, shape: Shape) -> np.ndarray:
    """A wide stain with a tide line, which lies on one side and casts no ghost."""
    y, x = np.indices(shape, np.float32)
    row, column = rng.uniform(0.2, 0.8, 2) * shape
    inside = 1 - np.hypot(y - row, x - column) / (0.2 * min(shape))
    inside += 0.12 * smooth_noise(rng, shape, min(shape) / 10)
    depth = np.where(inside > 0, 0.35 + 0.4 * np.exp(-15 * np.abs(inside)), 0)
    return softened(depth.astype(np.float32), 1.5)[..., None] * _RUST
