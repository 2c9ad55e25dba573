"""The mean field's update of one side's parameters, by expectation and maximisation."""

import numpy as np

from unbleed.custom_steps.sheet.patch import Patch
from unbleed.custom_steps.sheet.pixels import Pixels
from unbleed.models.sheet import tuning
from unbleed.models.sheet.classes import ClassTable, Look
from unbleed.models.sheet.spec import SheetSpec
from unbleed.models.sheet.tuning import INK, PAPER

PIXELS = 40_000  # enough to fix a few numbers
ROUNDS = 3
# Where lines lie on lines, the fringes of a side's own strokes inflate a regression on its paper.
OVER_EDGES = 1.25  # so the first strength is at most this many times that which edges show
PRIOR_PIXELS = 5  # that hold a parameter where it was, if nothing else tells of it


def first_look(
    patch: Patch, marked: np.ndarray, by_edges: float, spec: SheetSpec
) -> tuple[Look, float]:
    """Rough parameters and a strength, given where the side is thought to have marks."""
    bare = (patch.seen > 0) & ~marked
    datum, behind = (np.pad(p[:, bare][:, ::3], ((0, 0), (0, 1))) for p in patch[:2])
    centred = behind[0] - behind[0].mean()
    strength = max(float((centred * datum[0]).sum() / ((centred**2).sum() + 1e-6)), 0)
    strength = min(strength, OVER_EDGES * by_edges)
    low, middle = np.quantile(datum - strength * behind, [0.16, 0.5], axis=1)
    own = np.pad((patch.datum - strength * patch.behind)[:, marked], ((0, 0), (0, 1)))
    ink = own[:, own[0] >= np.quantile(own[0], 0.4)].mean(1, dtype=float)
    scatter = np.full(len(ink), 0.1 * strength + 0.003)
    scatter[0] *= 3
    return bounded(Look(middle - low, scatter, ink), spec), strength


def faint_writing(patch: Patch, strength: float, grain: float) -> float | None:
    """The darkness of the side's writing, if it has some and all of that could pass for ghost.

    It is measured where no ghost falls.
    """
    ghost = strength * patch.unsure
    darkest = float(np.quantile(ghost[::3, ::3], 0.99))
    slight = tuning.CLEAR_OF_GHOST * darkest
    clear = (ghost < max(slight, tuning.CLEAR_OF_GRAIN * grain)) & (patch.seen > 0)
    if not len(own := (patch.datum[0] - strength * patch.behind[0])[clear & (patch.area == 0)]):
        return None
    # Faint writing passes for grain, but only on the dark side of the paper's tone.
    low, middle = np.quantile(own, [0.16, 0.5])
    slight = max(slight, tuning.CLEAR_OF_GRAIN * min(grain, float(middle - low)))
    if len(marks := own[own > slight]) <= tuning.LEAST_WRITING * len(own):
        return None
    depth = float(np.quantile(marks, 0.9))
    like_ghost = np.clip(tuning.LIKE_GHOST * darkest, tuning.PALEST_INK, tuning.DARKEST_FAINT)
    return depth if tuning.FAINTEST_WRITING < depth < like_ghost else None


def bounded(look: Look, spec: SheetSpec, palest_ink: float = tuning.PALEST_INK) -> Look:
    noise = np.maximum(look.noise, tuning.FINEST_GRAIN)
    noise[1:] = np.maximum(noise[1:], tuning.LEAST_HUE_GRAIN * noise[0])
    ink = np.append(max(look.ink[0], palest_ink), look.ink[1:])
    return Look(noise, np.maximum(look.scatter, tuning.LEAST_SCATTER) * spec.ghost_scatter, ink)


def better_look(
    look: Look, pixels: Pixels, table: ClassTable, spec: SheetSpec, palest_ink: float
) -> Look:
    patch = pixels.patch
    every = np.s_[..., :: max(patch.seen.size // PIXELS, 1) | 1]
    probability, residual, behind, unsure, rough, seen, area, covered = (
        planes.reshape(*planes.shape[:-2], -1)[every]
        for planes in (
            pixels.probability,
            pixels.residual,
            *patch[1:4],
            patch.seen,
            patch.area,
            pixels.covered,
        )
    )
    # Marks are too spread to tell of the grain or the scatter.
    unmarked = np.flatnonzero(table.spread[:, 0] == 0)
    which, at = np.nonzero(probability[unmarked] * seen * (covered < tuning.BARE) > 0.01)
    classes = unmarked[which]
    share, behind_at = probability[classes, at], behind[:, at]
    squares = (residual[:, at] - table.shift[classes] * behind_at) ** 2
    fixed = rough[at] + (table.swing[classes] * behind_at) ** 2
    scatters = table.scatter[:, 0] / max(table.scatter[PAPER, 0], 1e-12)
    parts = np.stack([np.ones_like(share), (scatters[classes] * unsure[at]) ** 2])
    variances = np.array([look.noise, look.scatter]) ** 2
    for _ in range(ROUNDS):
        precision = 1 / (variances.T @ parts + fixed)
        seen_miss, due = (
            variances * (parts @ (share * precision * each).T) for each in (precision * squares, 1)
        )
        variances *= (seen_miss + PRIOR_PIXELS) / (due + PRIOR_PIXELS)
    inked = probability[INK] * seen * (1 - area)
    ink = (residual @ inked + PRIOR_PIXELS * look.ink) / (inked.sum() + PRIOR_PIXELS)
    noise, scatter = np.sqrt(variances)
    return bounded(Look(noise, scatter, ink), spec, palest_ink)
