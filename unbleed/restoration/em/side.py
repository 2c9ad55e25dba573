"""What the fit holds of one side. Planes are float32, on a grid of blocks of `step` pixels."""

from dataclasses import dataclass, field

import numpy as np

from unbleed.models.sheet.ghost import Axes, GhostShape, Scale
from unbleed.models.sheet.likelihood import Parameters
from unbleed.models.sheet.spec import SheetSpec
from unbleed.restoration.regions.outline import Outline
from unbleed.restoration.registration import Overlay
from unbleed.scans.derived import Image
from unbleed.scans.grids import Box
from unbleed.scans.planes import grey

Array = np.ndarray


@dataclass(eq=False)
class Ghost:
    """That of the page numbered `source`. `kind` is one of `GHOSTS`."""

    kind: str
    source: int
    overlay: Overlay
    shape: GhostShape
    mean: float  # strength
    levels: Array | None = None  # (2, row, column): it to the widest level of knots, and to all
    share: float = 0.0  # of its source's darkness that shows
    expected: Array = field(init=False)  # (channel, y, x)


@dataclass(eq=False, kw_only=True)
class Side:
    image: Image  # at its full size
    outline: Outline
    step: int
    stroke: float  # in blocks
    spec: SheetSpec
    scale: Scale
    axes: Axes
    parameters: Parameters
    darkness: Array  # (channel, y, x)
    level: Array  # its background, without what goes through the leaf
    leaf: Array  # 1 on it
    ghosts: list[Ghost] = field(default_factory=list)
    dark_ghost: float = 1e-6  # the grey darkness of that of a stroke

    def __post_init__(self) -> None:
        # The depth of what goes through, the ghosts as they are cast, and their posterior mean.
        self.through, self.expected, self.ghost = (
            np.zeros(self.darkness.shape, np.float32) for _ in range(3)
        )
        zero = np.zeros(self.leaf.shape, np.float32)
        self.usual: Array = zero  # the grey ghost at the strength that is usual nearby
        self.casting: Array = zero  # the grey marks that cast this side's ghost on the other
        self.of_ink: Array = zero  # from 0 to 1, where that is of ink. Pale marks don't bleed
        # See `regions.background`. `panel` is wide paint; the last two are `likeness`, `balance`.
        self.picture = self.paint = self.panel = self.ruled = self.edge_correlation = self.blot = (
            zero
        )
        self.writing: Array = zero  # the variance of pale writing; see `em.pale_writing`
        self.gain, self.gain_sd = zero + 1, zero.copy()  # see `em.gain`
        # See `Posterior`, and the probabilities of a mark, of ink and of neither.
        self.precision, self.fringe, self.ghost_variance = np.zeros((3, *zero.shape), np.float32)
        self.marked, self.inked, self.unmarked = np.zeros((3, *zero.shape), np.float32)

    @property
    def back(self) -> Ghost | None:
        return next((ghost for ghost in self.ghosts if ghost.kind == "back"), None)

    def plain(self, box: Box | None = None) -> Array:
        """From 0 to 1, on the leaf's paper and not on a picture or paint."""
        at = box.slices if box else ...
        return self.leaf[at] * (1 - np.maximum(self.picture[at], self.panel[at]))

    def telling(self, box: Box | None = None) -> Array:
        """From 0 to 1, where the ghost's parameters may be learnt: from writing, on plain paper."""
        return self.plain(box) * (1 - self.ruled[box.slices if box else ...])

    def residual(self) -> Array:
        """The grey darkness that neither the background nor the expected ghost explains."""
        ghost = grey(self.expected) * self.gain
        return grey(self.darkness) - grey(self.level) - grey(self.through) - ghost

    def usual_share(self) -> Array:
        """Of the posterior ghost: that which the usual strength explains."""
        return np.minimum(self.usual / (grey(self.ghost) + 1e-6), 1)

    def own(self) -> Array:
        """The grey darkness of the side's marks."""
        return grey(self.darkness) - grey(self.ghost) - grey(self.level)
