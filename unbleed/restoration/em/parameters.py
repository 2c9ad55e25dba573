"""The M-steps of a side's noise, scatter and ink, and of its ghosts' strength."""

from collections.abc import Sequence

import numpy as np

from unbleed.models.sheet.likelihood import INK, PAPER, Parameters, ghost_variance, pixel_variance
from unbleed.models.sheet.region import LEVEL_RATIO
from unbleed.models.sheet.tuning import TUNING
from unbleed.restoration.em.labels import Posterior, Prior
from unbleed.restoration.em.side import Ghost, Side
from unbleed.scans.planes import (
    block_means,
    blurred,
    enlarged,
    local_mean,
    whole,
)

Array = np.ndarray
SAMPLE = 40_000  # pixels, which are enough to fix a few numbers
_HELD = 5  # pixels that hold a parameter where it was, if nothing else tells of it


def spacing(side: Side) -> int:
    """Of the pixels in a sample."""
    return int((side.leaf.size / SAMPLE) ** 0.5) | 1


def sample_of(found: Posterior, prior: Prior, weight: Array, at: tuple[slice, ...]) -> Array:
    """What `better_parameters` needs of some pixels of a tile, as rows."""
    planes = weight, found.fringe, prior.variance, prior.nearby, *found.probability
    return np.stack([p[at].ravel() for p in (*planes, *found.excess, *found.expected)])


def better_parameters(side: Side, samples: Sequence[Array], least_scatter: float = 0) -> Parameters:
    """Each variance v is multiplied by Σ q r² v' / V² over Σ q v' / V, where v' = ∂V / ∂v."""
    old, rows = side.parameters, np.hstack(samples)
    weight, fringe, background, nearby = rows[:4]
    probability, (excess, expected) = (
        rows[4 : -2 * len(old.ink)],
        np.split(rows[-2 * len(old.ink) :], 2),
    )
    # Paper that is lighter than expected counts most, as no mark can be taken for that.
    share = probability[PAPER] * weight / (1 + fringe / (2 * old.noise[0]) ** 2)
    share *= np.where(excess[0] < expected[0], 1, 0.2)
    variances, parts = np.array([old.noise, old.scatter]) ** 2, np.stack([nearby**0, nearby**2])
    for _ in range(4):
        noise, scatter = np.sqrt(variances)[..., None]
        precision = 1 / pixel_variance(
            noise, background + fringe, ghost_variance(scatter, nearby, 0, 0)
        )
        seen, due = (
            parts @ (share * precision * p).T for p in (precision * (excess - expected) ** 2, 1)
        )
        variances *= (variances * seen + _HELD) / (variances * due + _HELD)
    inked = probability[INK] * weight
    ink = ink_level(excess - expected, inked)
    noise, scatter = np.sqrt(variances)
    return within_limits(side, Parameters(noise, scatter, ink, old.bound), least_scatter)


def ink_level(marks: Array, weight: Array) -> Array:
    """The weighted mean of `marks` (axis, pixel). A blank page must not take its noise for ink."""
    level, count = (
        TUNING.ink_prior[0] * np.eye(len(marks))[0],
        TUNING.ink_prior[1] * len(weight) + 1,
    )
    return (marks @ weight + count * level) / (weight.sum() + count)


def within_limits(side: Side, parameters: Parameters, least_scatter: float = 0) -> Parameters:
    noise, scatter, ink, bound = parameters
    least = np.where(np.arange(len(ink)) == 0, 1, TUNING.hue_share)
    noise = np.maximum(noise, np.maximum(least * noise[0], TUNING.least_noise))
    ink = np.append(max(ink[0], 2 * TUNING.clear * noise[0]), ink[1:])
    # The side's own writing must stand clear of the scatter, however faint it is.
    most = np.clip(ink[0] / (TUNING.ink_over_scatter * side.dark_ghost), *TUNING.widest_scatter)
    return Parameters(
        noise, np.minimum(np.maximum(scatter, least * least_scatter + 1e-3), most), ink, bound
    )


def cell_of(stroke: float) -> int:
    return max(round(TUNING.cell * stroke), 2)


def strengths(side: Side, ghost: Ghost) -> Array:
    """(2, y, x), or (2, 1, 1) if it is even: the usual one over a few lines, and the local one."""
    if ghost.levels is None:
        return np.full((2, 1, 1), ghost.mean, np.float32)
    return enlarged(ghost.levels, cell_of(side.stroke), whole(side.leaf))


def update_strength(side: Side, ghost: Ghost, behind: Array, residual: Array) -> None:
    """Regress the grey `residual` of all ghosts on the grey `behind` of this one, on bare paper.

    Both are first centred on their local means, so that no tone and no line of writing is taken for
    ghost. From the widest level to the finest, a += Σ w b r / (Σ w b² + 1 / sd²) over its window.
    """
    weight, cell = side.precision * side.telling() + 1e-6, cell_of(side.stroke)
    weight /= 1 + side.writing / float(side.parameters.noise[0]) ** 2  # its lines lie on lines
    both = np.stack([behind, residual])
    both -= local_mean(both, weight / weight.max(), TUNING.centring * side.stroke)
    weight /= 1 + both[1] ** 2 * weight / TUNING.clear**2  # Student's t, for what the labels missed
    both *= weight * both[0]
    power, pull = block_means(both, cell) * (TUNING.information * (cell / side.stroke) ** 2)
    pull += power * (ghost.mean if ghost.levels is None else ghost.levels[1])
    ghost.mean = max(float(pull.sum(dtype=float) / (power.sum(dtype=float) + 1e-9)), 1e-3)
    if not side.spec.varying_strength:
        return
    fields = [np.full_like(power, ghost.mean)]
    for level, sd in list(enumerate(TUNING.strength_sd))[:0:-1]:  # the gain stands for the finest
        width = LEVEL_RATIO**level / 2
        prior = 1 / (2 * np.pi * (width * sd * ghost.mean) ** 2)
        step = blurred(pull - fields[-1] * power, width) / (blurred(power, width) + prior)
        fields.append(np.maximum(fields[-1] + step, 0))
    ghost.levels = np.stack(fields[1:])
