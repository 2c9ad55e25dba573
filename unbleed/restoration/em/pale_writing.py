"""Where a side has pencil or faded ink, which may lie line on line with a ghost.

One by one, its pixels pass for paper under a somewhat stronger ghost. Together they show detail
that the ghost does not explain. The variance that they add to the paper's is

    v = K min over x and y of (⟨r″²⟩ - ⟨r″ g″⟩² / ⟨g″²⟩ - c ⟨g″²⟩ - that of the paper's grain)

where r is the residual, g the expected ghost, ″ a second derivative and ⟨⟩ a mean away from ink.
It counts only where that detail is made of lines: mottled bleed and dirt have as much.
"""

import numpy as np

from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.side import Side
from unbleed.scans.planes import block_means, blurred, dilated, enlarged, grey, hessian, ramp, whole

Array = np.ndarray


def as_ink(side: Side, darkness: Array) -> Array:
    """From 0 to 1, where it is too dark to be pale, even if the side has no darker ink."""
    return ramp(darkness / max(float(side.parameters.ink[0]), TUNING.plain_ink), *TUNING.pale)


def writing_variance(side: Side) -> Array:
    stroke, step, rest = side.stroke, max(int(side.stroke), 1), side.residual()
    # A picture has detail of its own.
    seen = side.plain() * (1 - dilated(as_ink(side, rest), 1.5 * stroke))
    reach = TUNING.paper_reach * stroke / step

    def nearby(planes: Array) -> Array:
        return blurred(block_means(planes, step), 1.5 * stroke / step)

    ghost = grey(side.expected) * side.gain
    curvature, cast = (stroke**2 * hessian(plane, stroke / 3) for plane in (rest, ghost))
    own, cast = curvature[:2], cast[:2]  # a rule has only one of them, and writing both
    power, common, of_ghost = (nearby(seen * p) for p in (own * own, own * cast, cast * cast))
    power, share = power - common**2 / (of_ghost + 1e-9), nearby(seen)
    # The grain shows between the lines.
    gaps = np.where(share > 0.4, power / (share + 1e-6), np.float32(1))
    grain = TUNING.over_grain * -dilated(-gaps, reach)
    misplaced = TUNING.ghost_detail * side.parameters.bound * of_ghost  # more where ink bleeds
    power = (power - misplaced - grain * share).min(0) / (share + 0.2)
    variance = np.maximum(TUNING.of_detail * power - TUNING.faintest_writing**2, 0)
    # Writing comes in lines, unlike specks and what is left of a blotch.
    extent = blurred((variance > 0).astype(np.float32), reach)
    variance = blurred(np.minimum(variance, TUNING.palest_ink**2), 2 * stroke / step)
    aligned, total = blurred(block_means(ridge_power(curvature, 0.3 * stroke) * seen, step), reach)
    variance *= ramp(aligned / (total + 1e-12), *TUNING.coherent)
    return enlarged(variance * ramp(extent, *TUNING.written), step, whole(rest))


def ridge_power(curvature: Array, width: float) -> Array:
    """(2, y, x): that of the dark ridges that keep one direction over `width`, and that of all.

    Their ratio is the coherence: 1 along a line, 0.6 in writing, and about 0.4 in mottle.
    """
    xx, yy, xy = curvature
    ridge = np.maximum(-xx - yy, 0)
    upright, slanted, total = (blurred(part * ridge, width) for part in (xx - yy, 2 * xy, ridge))
    return np.stack([np.sqrt(upright * upright + slanted * slanted), total])
