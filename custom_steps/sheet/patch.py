"""What is known of each pixel of a side before any of it is inferred."""

from typing import NamedTuple, Self

import numpy as np


class Patch(NamedTuple):
    """Part of a side, or parts one above another, in whole cells. Planes are float32."""

    datum: np.ndarray  # (axis, y, x): darkness over the ground
    behind: np.ndarray  # (axis, y, x): the ghosts in their usual mix, the strongest at strength 1
    unsure: np.ndarray  # see `kernels.Given`
    rough: np.ndarray
    area: np.ndarray
    seen: np.ndarray  # 1 on the page; 0 where there is no observation
    parts: np.ndarray | None = None  # (ghost, axis, y, x): each at strength 1, if there are several

    @classmethod
    def stacked(cls, patches: list[Self]) -> Self:
        members = (planes for planes in zip(*patches, strict=True) if planes[0] is not None)
        return cls(*(np.concatenate(planes, axis=-2) for planes in members))

    @property
    def each(self) -> np.ndarray:
        """(ghost, axis, y, x), at strength 1."""
        return self.behind[None] if self.parts is None else self.parts
