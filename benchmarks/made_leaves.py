"""Registered leaves with the troubles of real paper, and their true ink."""

import numpy as np

from unbleed.models.sheet import simulate_sheet

_ALIGNED = {"angle": 0, "scale": 1, "shift": (0, 0), "bend": 0, "pale_marks": False}
KINDS = ("stains", "uneven light", "faint side", "all three")


def made_leaf(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Mixtures (2, y, x, 3) and masks (2, y, x)."""
    everything = kind == "all three"
    stains = everything or kind == "stains"
    sheet = simulate_sheet(seed, (360, 480), stains=stains, soak=0.15, text_size=30, **_ALIGNED)
    x = np.array([sheet.front, sheet.back[:, ::-1]]) / 255
    if everything or kind == "faint side":
        clean = sheet.back_clean[:, ::-1] / 255
        x[1] *= (np.median(clean, (0, 1)) / np.maximum(clean, 0.02)) ** 0.65
    if everything or kind == "uneven light":
        y, across = np.indices(x.shape[1:3]) / 480
        x *= np.array([1 - 0.55 * across**2, 0.45 + 0.5 * np.sin(2 * y + across)])[..., None]
    return x.clip(0, 1), np.array([sheet.front_ink, sheet.back_ink[:, ::-1]])
