"""Where each image of a page shows untouched.

Clips, layers, blending and transparency are left to the renderer: each image is drawn in a flat
colour of its own, and shows wherever that colour comes through.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unbleed.scans.pdf.placements import Placement
from unbleed.scans.pdf.rendering import Colours

type Window = tuple[slice, slice]


class Probe:
    """Two drawings of a page, in each of which every picture has a colour of its own."""

    def __init__(self, found: Sequence[Placement], draw: Callable[[Colours], Any]) -> None:
        numbers = dict.fromkeys(each.image.objgen for each in found if each.is_picture)
        self.colours = {
            key: hashlib.sha256(n.to_bytes(4)).digest()[:6] for n, key in enumerate(numbers)
        }
        halves = ({key: c[at : at + 3] for key, c in self.colours.items()} for at in (0, 3))
        self.drawings = [draw(colours).view("<u4")[..., 0] for colours in halves]
        for each in self.drawings:
            each &= 0xFFFFFF

    def shows(self, placement: Placement, window: Window = (slice(None),) * 2) -> NDArray[np.bool_]:
        colour = self.colours[placement.image.objgen]
        first, second = (int.from_bytes(colour[at : at + 3], "little") for at in (0, 3))
        return (self.drawings[0][window] == first) & (self.drawings[1][window] == second)
