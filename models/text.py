"""Pages of made-up text, for simulations."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_ONSETS = ["b", "c", "d", "f", "g", "h", "l", "m", "n", "p", "qu", "r", "s", "st", "t", "v", ""]
_RIMES = ["a", "am", "e", "en", "er", "i", "in", "is", "it", "o", "or", "u", "um", "us"]


def _made_up_line(rng: np.random.Generator, length: int) -> str:
    line = ""
    while len(line) < length:
        syllables = range(rng.integers(1, 4))
        word = "".join(f"{rng.choice(_ONSETS)}{rng.choice(_RIMES)}" for _ in syllables)
        line += word.capitalize() if rng.random() < 0.1 else word
        line += str(rng.choice([" ", ", ", ". "], p=[0.85, 0.1, 0.05]))
    return line


def render_text(
    rng: np.random.Generator,
    shape: tuple[int, int],
    size: float = 24,
    weight: float = 0.0,
    spacing: float = 1.3,
) -> np.ndarray:
    """Ink coverage (y, x) from 0 to 1: lines of letters `size` pixels high, `weight` bolder."""
    page = Image.new("L", (shape[1], shape[0]))
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(size)
    leading = size * (spacing + rng.uniform(-0.15, 0.15))
    for top in np.arange(-rng.uniform(0, leading), shape[0], leading):
        line = _made_up_line(rng, int(2.5 * shape[1] / size) + 4)
        pen.text((-rng.uniform(0, size), top), line, fill=255, font=font, stroke_width=weight)
    return np.asarray(page, np.float32) / 255
