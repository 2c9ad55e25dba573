"""One side of a restored leaf."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from unbleed.restoration.region import RegionModel
from unbleed.restoration.subtraction.flags import Flag
from unbleed.restoration.subtraction.page import Removal
from unbleed.scans import Scan
from unbleed.scans.derived import Derived, Image, expanding, held, row_bands
from unbleed.scans.paper import BLACK, inverted

if TYPE_CHECKING:
    import pymc

_UNSEEN = 0.5 / 65535  # a change that no file would keep
PLUGGED_IN = (
    "warp",
    "the leaf's outline",
    "background",
    "whether the ghost multiplies or subtracts",
    "where pictures and through marks lie",
    "ghost shape",
    "ghost colour",
    "ghost bound",
)


class FoundGhost(NamedTuple):
    """`kind` is one of `GHOSTS`, and `source` names the scan that casts it.

    `parameters` are its `ghost_strength`, `ghost_width`, `halo_width` and `halo_share`. `share`
    (y, x, channel) is its part of the darkness that was removed, out of 255; None if it is all.
    """

    kind: str
    source: str
    parameters: Mapping[str, float]
    share: np.ndarray | None = None
    sha256: str | None = None


@expanding("pixels", "ink_probability", "_pixels_sd")
@dataclass(frozen=True, eq=False, kw_only=True)
class RestoredSide:
    """One side, at the size and orientation of its own scan.

    Attributes
    ----------
    scan
        The side as it was given.
    pixels
        The side without its ghost: float32 (y, x, channel).
    ink_probability
        Posterior probability (y, x) that a pixel is this side's own ink.
    blank
        Whether the side has no writing of its own. Its mask is then empty.
    ghost_strength
        The mean share of the other side's ink density that showed on this side.
    parameters
        The fitted model, by name.
    flags
        Places where the side's own marks may have been lightened, the worst first.
    ghost_left
        How strongly its ghosts still show on its paper, as a share of how they did. None if no
        ghost was found.
    ink_change
        The most by which any pixel of its own `ink` was lightened, in 8-bit levels.
    """

    scan: Scan
    pixels: np.ndarray = field(repr=False)
    ink_probability: np.ndarray = field(repr=False)
    blank: bool
    ghost_strength: float
    parameters: Mapping[str, float] = field(repr=False)
    flags: Sequence[Flag] = field(default=(), repr=False)
    ghost_left: float | None = None
    ink_change: float = 0.0
    _problem: RegionModel = field(repr=False)
    _pixels_sd: np.ndarray | None = field(default=None, repr=False)
    _pale: Callable[[], np.ndarray] | None = field(default=None, repr=False)
    _leaf: Callable[[], np.ndarray] | None = field(default=None, repr=False)
    _negative: bool = field(default=False, repr=False)
    _ghosts: Sequence[FoundGhost] = field(default=(), repr=False)
    _removal: Removal = field(default_factory=Removal, repr=False)

    def model(self) -> "pymc.Model":
        """The PyMC model of both sides of a region, on this side's pixels.

        Plain names such as `strength` are this side's, and `other_strength` is the other's.
        `unbleed.sample` and `pm.sample` give it the steps of `custom_steps.sheet.sheet_steps`.
        """
        from unbleed.models.sheet.build import build_sheet_model

        return build_sheet_model(self._problem.region, self._problem.start)

    @property
    def pixels_sd(self) -> np.ndarray:
        """Posterior sd (y, x) of the restored grey level, on the scale of `pixels`."""
        return np.zeros_like(self.ink_probability) if self._pixels_sd is None else self._pixels_sd

    @cached_property
    def pale_marks(self) -> np.ndarray:
        """Where the side has pencil, a grey stamp or another mark too pale to be its `ink`."""
        return np.zeros_like(self.ink) if self._pale is None else self._pale()

    @property
    def changed(self) -> bool:
        """False if the side came back as it was, as one with no ghost worth removing does."""
        before, after = self.scan._image, self._image
        return any(np.abs(after[rows] - before[rows]).max() > _UNSEEN for rows in row_bands(before))

    @property
    def on_leaf(self) -> np.ndarray:
        """Within the leaf's outline (y, x). No other pixel is changed."""
        return np.ones(self._image.shape[:2], bool) if self._leaf is None else self._leaf()

    @property
    def ink(self) -> np.ndarray:
        """Where this side's own ink is more likely than not."""
        return is_ink(held(self, "ink_probability"))

    @property
    def removed(self) -> np.ndarray:
        """What was taken out, as it would look on white paper: (y, x, channel)."""
        return np.asarray(self._removed())

    @property
    def _image(self) -> Image:
        """`pixels`, which may still be in fewer bytes."""
        return held(self, "pixels")

    @property
    def _removed_ghosts(self) -> list[FoundGhost]:
        return [ghost for ghost in self._ghosts if ghost.kind in self._removal.ghosts]

    def _removed(self, ghost: FoundGhost | None = None) -> Derived:
        """`removed`, or one ghost's part of it. It is the product of them all."""
        share = [] if ghost is None or ghost.share is None else [ghost.share]
        images = self.scan._image, self._image
        return Derived(_passed, *(map(inverted, images) if self._negative else images), *share)


def is_ink(probability: Image) -> np.ndarray:
    return np.asarray(Derived(lambda part: part > 0.5, probability))


def _passed(before: np.ndarray, after: np.ndarray, share: np.ndarray | None = None) -> np.ndarray:
    """The share of the light that a ghost let through."""
    layer = before + np.float32(BLACK)
    layer /= after + np.float32(BLACK)
    if share is not None:  # `**` is several times slower
        np.exp(np.log(layer) * (share * np.float32(1 / 255)), out=layer)
    return layer
