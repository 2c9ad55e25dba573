"""Where a side has pencil or faded ink, which may lie line on line with a ghost.

One by one, its pixels pass for paper under a somewhat stronger ghost. Together they show detail
that the ghost does not explain. The variance that they add to the paper's is

    v = K min over x and y of (⟨r″²⟩ - ⟨r″ g″⟩² / ⟨g″²⟩ - c ⟨g″²⟩ - that of the paper's grain)

where r is the residual, g the expected ghost, ″ a second derivative and ⟨⟩ a mean away from ink.
"""

import cv2
import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.side import Side
from unbleed.scans.planes import block_means, blurred, dilated, enlarged, grey, ramp, whole

Array = np.ndarray


def writing_variance(side: Side) -> Array:
    stroke, step, ghost = side.stroke, max(int(side.stroke), 1), grey(side.expected) * side.gain
    rest = grey(side.darkness) - grey(side.level) - grey(side.through) - ghost
    inked = ramp(rest / float(side.parameters.ink[0]), *TUNING.pale)
    plain = side.leaf * (1 - side.picture) * (1 - side.panel)  # a picture has detail of its own
    seen = plain * (1 - dilated(inked, 1.5 * stroke))

    def nearby(planes: Array) -> Array:
        return blurred(block_means(planes * seen, step), 1.5 * stroke / step)

    own, cast = (_curvatures(plane, stroke) for plane in (rest, ghost))
    power, common, of_ghost, share = map(nearby, (own * own, own * cast, cast * cast, seen))
    power -= common**2 / (of_ghost + 1e-9)
    # The grain shows between the lines.
    gaps = np.where(share > 0.4, power / (share + 1e-6), np.float32(1))
    grain = TUNING.over_grain * -dilated(-gaps, TUNING.paper_reach * stroke / step)
    misplaced = TUNING.ghost_detail * side.parameters.bound * of_ghost  # more where ink bleeds
    power = (power - misplaced - grain * share).min(0) / (share + 0.2)
    variance = np.maximum(TUNING.of_detail * power - TUNING.faintest_writing**2, 0)
    # Writing comes in lines, unlike specks and what is left of a blotch.
    extent = blurred((variance > 0).astype(np.float32), TUNING.paper_reach * stroke / step)
    variance = blurred(np.minimum(variance, TUNING.palest_ink**2), 2 * stroke / step)
    return enlarged(variance * ramp(extent, *TUNING.written), step, whole(rest))


def _curvatures(plane: Array, stroke: float) -> Array:
    """(2, y, x): along x and along y. A rule has only one, and writing both."""
    smooth = blurred(plane, stroke / 3)
    return np.stack([cv2.Sobel(smooth, -1, *n, ksize=1, scale=stroke**2) for n in ((2, 0), (0, 2))])
