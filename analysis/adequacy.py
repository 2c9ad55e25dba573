"""Can a fit be believed? Quick checks for the ways in which it plainly fails.

Chains converge as well on a wrong model as on a right one, so every verdict asks this too.
"""

from collections.abc import Iterator
from itertools import pairwise, permutations
from typing import NamedTuple

import cv2
import numpy as np

from unbleed.analysis.checks import middle, plane_means, robust_statistics
from unbleed.analysis.fit import Fit, data_planes, last_states
from unbleed.analysis.lineup import lineup
from unbleed.models.family import Family, LinearMixture, Values
from unbleed.models.linear.spec import ModelSpec, advice_for

# How far a statistic may lie from a replicate's: in most models, and in those for real paper, which
# stays under the second. The last three are logarithms.
_LIMITS = {
    "distant correlation": (
        0.08,
        0.2,
        "stains or uneven light are left unexplained",
    ),
    "sign correlation": (0.35, 0.8, "grain, strokes or shapes are left unexplained"),
    "mean": (0.05, np.inf, "the images are lighter or darker than it expects"),
    "mean square": (0.5, np.inf, "the images stray further from the fit than it expects"),
    "median deviation": (0.5, 0.5, "the images are not as near the fit as it expects"),
    "tail ratio": (0.7, 1.1, "some pixels stray much further than it expects"),
}
# Where a model's parameters are held, a dimmer image passes for more ink but for its scatter.
_HELD_LIMITS = {"calm": (0.06, np.inf, "the images are dimmer or less noisy than it expects")}
_REAL_PAPER = "Try ModelSpec.real_paper(), which is --preset real-paper."
_FEWER = "Try fewer sources, or one class for that source."
_ALIGN = "Mirror a leaf's back, or use restore, which aligns raw scans."
_OWN = "See analysis.residuals and posterior_check for what the model lacks."
_GRAIN = 0.2  # the sign correlation from which errors come in patches
_RESIDUALS, _STROKES = 300, 1200  # pixels: the side of the window on each
_FEWEST_VALUES, _HALO = 20, 0.2  # the second is of a source's own contrast
_CROSSTALK, _CLEAR, _TILE = 0.15, 4.0, 24  # of a source's own contrast; standard errors; pixels


class Flaw(NamedTuple):
    message: str
    advice: str


class Adequacy(NamedTuple):
    """`patchy` is true if neighbouring pixels stray together, as on all real paper."""

    flaws: tuple[Flaw, ...]
    patchy: bool

    @property
    def findings(self) -> str:
        return ", and ".join(flaw.message for flaw in self.flaws)

    @property
    def advice(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(flaw.advice for flaw in self.flaws))

    def __str__(self) -> str:
        if self.flaws:
            said = f"The model misfits, so don't believe its probabilities: {self.findings}."
            return " ".join((said, *self.advice))
        if self.patchy:
            return "The model fits, but for the grain: its probabilities are a little too sure."
        return "The model fits, so its probabilities can be believed."


def adequacy(fit: Fit, learnt_from: int | None = None) -> Adequacy:
    """For a prediction, `learnt_from` is the number of pixels that its parameters were fitted to.

    It raises `InputError` if the model is not at hand, or data can't be drawn from it.
    """
    family, state = fit._family("a check"), last_states(fit)[0]
    gaps, pixels = _gaps(fit, family, state)
    is_linear = isinstance(fit.spec, ModelSpec)
    for_paper = bool(fit.spec.background if is_linear else fit.spec)
    chance = 5 * (1 / pixels + 1 / (learnt_from or np.inf)) ** 0.5
    checks = _LIMITS | (_HELD_LIMITS if learnt_from and not is_linear else {})
    if learnt_from and is_linear and gaps:
        # An exposure that was estimated leaves a little of the mean, and less noise does no harm.
        gaps["mean"], gaps["median deviation"] = gaps["mean"] / 5, gaps["wider"]
        gaps["tail ratio"] += min(gaps["wider"], 0)
    far = {
        name: message
        for name, (*limits, message) in checks.items()
        if gaps.get(name, 0) > limits[for_paper] + chance
    }
    advice = _OWN
    if is_linear:
        advice = advice_for(fit.spec, far) if for_paper else _REAL_PAPER
    flaws = [Flaw(message, advice) for message in far.values()]
    if is_linear and for_paper and not learnt_from:
        flaws[:0] = _out_of_line(fit)
    if isinstance(family, LinearMixture):
        flaws += [*_crosstalk(fit), *_other_ink(fit, family, state)]
        flaws += [
            Flaw(f"the labels of source {j + 1} mark no writing of its own", _FEWER)
            for j in family.spare_sources(state)
        ]
    return Adequacy(tuple(flaws), bool(gaps.get("sign correlation", 0) > _GRAIN + chance))


def _gaps(fit: Fit, family: Family, state: Values) -> tuple[dict[str, float], int]:
    """Between the statistics of the residuals and those of one replicate, and their pixels."""
    window = middle(fit.labels.shape[1:], _RESIDUALS)
    data, (mean, sd) = data_planes(fit, "a check")[window], family.moments(state, window)
    if not (pixels := int(np.isfinite(data[0, 0]).sum())):
        return {}, 1
    replicate = family.replicate(np.random.default_rng(0), state, window) + 0 * data
    # Clipped, or a few pixels would decide the correlations under heavy tails.
    both = [np.float32((family.as_modelled(x) - mean) / sd).clip(-8, 8) for x in (data, replicate)]
    seen, expected = (robust_statistics(each, family.sites) for each in both)
    gaps = {name: seen[name] - expected.get(name, np.nan) for name in seen}
    with np.errstate(all="ignore"):
        spread, tails = (np.log(seen[k] / expected[k]) for k in ("median deviation", "tail ratio"))
        gaps["mean square"] = np.log(np.nanmean(both[0] ** 2) / np.nanmean(both[1] ** 2))
    gaps["mean"], gaps["calm"] = np.abs(plane_means(both[0])).max(), -gaps["mean square"]
    if (
        np.unique(data[0, 0].ravel()[:: pixels // 2000 + 1]).size < _FEWEST_VALUES
    ):  # whose quantiles jump
        spread = tails = 0
    # Tails that are lighter than expected only make the probabilities cautious.
    return gaps | {"median deviation": abs(spread), "wider": spread, "tail ratio": tails}, pixels


def _out_of_line(fit: Fit) -> Iterator[Flaw]:
    for number, pair in enumerate(pairwise(fit.mixtures.values), 1):
        if not lineup(*pair).is_good:
            said = f"images {number} and {number + 1} show too few strokes in the same place"
            yield Flaw(said, _ALIGN)
            return


def _crosstalk(fit: Fit) -> Iterator[Flaw]:
    """The slope of a source's gradient on that of another's ink, over the slope on its own.

    Unlike levels, gradients are unrelated even where lines of writing lie on lines.
    """
    _, rows, columns = middle(fit.labels.shape[1:], _STROKES)
    probability = fit.label_probability.values[..., rows, columns]
    inked = [1 - each[each.sum((1, 2)).argmax()] for each in probability]
    images = [each.mean(2) for each in fit.sources.values[:, rows, columns]]
    inks, sources = ([*map(_gradient, each)] for each in (inked, images))

    def shows(j: int, k: int) -> bool:
        if min(inked[j].max(), inked[k].max()) < 0.5:
            return False
        own, other = (
            _by_tile(sources[j] * ink) / ((ink * ink).sum() + 1e-9) for ink in (inks[j], inks[k])
        )
        error = other.std() * other.size**0.5 if other.size > 8 else np.inf
        sharply = abs(other.sum()) > max(_CLEAR * error, _CROSSTALK * abs(own.sum()))
        return bool(sharply or _has_halo(images[j], inked[j], images[k]))

    if pairs := [pair for pair in permutations(range(len(inks)), 2) if shows(*pair)]:
        more = "more sources" if len(inks) < len(fit.mixtures) else "restore, for a leaf"
        yield Flaw(
            "source {} still shows the strokes of source {}".format(*np.add(pairs[0], 1)),
            f"Try {more}." if fit.spec.background else _REAL_PAPER,
        )


def _has_halo(source: np.ndarray, ink: np.ndarray, other: np.ndarray) -> bool:
    """Whether blurs of the `other` source explain much of a source's bare paper."""
    bare = cv2.dilate((ink > 0.5).view(np.uint8), np.ones((5, 5), np.uint8)) == 0
    if not _TILE**2 < np.count_nonzero(bare) < bare.size:
        return False
    blurs = [cv2.GaussianBlur(other, (0, 0), width)[bare][::5] for width in (0.5, 1.2, 2.5, 5)]
    design, paper = np.column_stack([*blurs, np.ones_like(blurs[0])]), source[bare][::5]
    halo = design @ np.linalg.lstsq(design, paper)[0]
    contrast = abs(source[ink > 0.5].mean() - paper.mean())
    return (
        np.ptp(np.quantile(halo, (0.01, 0.99))) > _HALO * contrast and halo.var() > paper.var() / 2
    )


def _gradient(plane: np.ndarray) -> np.ndarray:
    smooth = cv2.GaussianBlur(np.ascontiguousarray(plane, np.float32), (0, 0), 1.5)
    return np.stack([cv2.Sobel(smooth, -1, n, 1 - n, ksize=1) for n in (0, 1)])


def _by_tile(products: np.ndarray) -> np.ndarray:
    sums = products.sum(0, dtype=float)
    for axis in (0, 1):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], _TILE), axis)
    return sums


def _other_ink(fit: Fit, family: LinearMixture, state: Values) -> Iterator[Flaw]:
    if (places := np.argwhere(family.other_ink(state))).size:
        y, x = places[len(places) // 2]
        spare = fit.spec.sources < len(fit.mixtures)
        yield Flaw(
            f"the images hold marks that no source accounts for, as near x {x}, y {y}",
            f"Try more {'sources' if spare else 'classes'}.",
        )
