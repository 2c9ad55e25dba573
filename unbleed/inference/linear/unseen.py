"""The linear model of other images, with the parameters that a fit has learnt."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from unbleed.analysis.fit import Fit, last_states, mean_values
from unbleed.errors import InputError, counted
from unbleed.inference.linear.exposure import Exposure, exposure_of, grain_of
from unbleed.inference.linear.family import LinearFamily
from unbleed.inference.linear.inks import with_learnt_edges
from unbleed.inference.linear.inputs import gather
from unbleed.inference.linear.lost_strokes import require_strokes_kept
from unbleed.inference.linear.mean_field import MeanField
from unbleed.inference.linear.starts import STARTING_ITERATIONS
from unbleed.models.family import Point, Values
from unbleed.models.linear.background import KNOTS, Background
from unbleed.models.linear.mixtures import Mixtures
from unbleed.models.linear.problem import Problem
from unbleed.models.linear.scale import is_clipped, rounding_step, untied
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.linear.starts import paper_prior

_CLIPPED = 0.05, 0.25  # shares of a plane: that count as none, and as too much
_FIRST_PASSES = 4
_SAME_GRAIN = 1.1  # two parts of one scan differ by as much
_FEWEST = 100  # pixels, in which to find a background


class Unseen(LinearFamily):
    """Only the fields are free, and what each scan has of its own: exposure, background, and
    edges if the fit learnt its own.

    `declared` is the same problem with its priors. Images that are taken `as_is` get no exposure,
    and are not refused for the strokes that they would lose.
    """

    def __init__(
        self, fit: Fit, x: Any, mirror: int | Sequence[int], mask: Any, as_is: bool
    ) -> None:
        fitted = fit._stored_family
        assert isinstance(fitted, LinearFamily)
        old, spec, self._as_is = fitted.problem, fitted.spec, as_is
        self.scanned = given = gather(x, mirror, mask, [spec])
        _require_alike(given, old, as_is)
        roles = [role for role in old.parameters if role != KNOTS]
        # What a trace lacks: a beta that is a setting, and the classes that a source doesn't have.
        last = {"beta": np.asarray(old["beta"].fixed), **last_states(fit)[0]}
        self._last = {old[role].name: last[old[role].name] for role in roles}
        mean = self._fitted(mean_values(fit))

        data = untied(given, rounding_step(given, spec), is_clipped(given, spec))
        sizes, self._knots, paper = old.sizes._replace(step=0.0, clipped=False), {}, None
        if spec.background:
            background = Background(data.shape, spec.background)
            paper = background.planes(np.float32(knots := background.rough_knots(data)))
        found = None if as_is else exposure_of(data, paper, old.without_priors(roles), mean)
        self.exposure = found or Exposure.same(data)
        if found:
            data = Mixtures.from_gaps(found.undone(data.with_gaps(), old))
        if spec.background:  # its knots are medians, so they follow any curve
            knots = np.moveaxis(self.exposure.undone(np.moveaxis(knots, 3, 1), old), 1, 3)
            self._knots[KNOTS] = knots = old.scale.forth(knots.copy())
            sizes = sizes._replace(paper=paper_prior(knots, sizes.within_variance))
        self.declared = Problem(data, spec, sizes)
        self._more_noise = _more_noise(self.declared, old) if found else {}
        problem, rough = self.declared.without_priors(roles), self.held(mean)
        if fit.settings.get("learns_edges") and not as_is:
            spec = _own_edges(problem, {**rough, **self._knots})
            problem, self.declared = problem.with_edges(spec), self.declared.with_edges(spec)
        super().__init__(problem, rough)

    def held(self, draw: Values) -> Point:
        """What a point holds for one of the fit's draws."""
        point = self._fitted(draw)
        return {**point, **{name: point[name] + more for name, more in self._more_noise.items()}}

    def _fitted(self, draw: Values) -> Point:
        values = {
            name: np.asarray(draw.get(name, last), float) for name, last in self._last.items()
        }
        return {name: np.where(np.isnan(each), 1.0, each) for name, each in values.items()}

    def mean_field(self) -> MeanField:
        """At the posterior mean."""
        assert self.rough is not None
        fit = MeanField(self.problem, {**self.rough, **self._knots})
        fit.run(STARTING_ITERATIONS)
        if not self._as_is:
            require_strokes_kept(fit, self.scanned)
        return fit

    def couplings(self, point: Point) -> dict[int, float]:
        return {}

    def label_order(self, posterior: xr.Dataset, probability: np.ndarray) -> None:
        """The classes keep the fit's numbers."""


def _own_edges(problem: Problem, start: Point) -> ModelSpec:
    """Learnt again, as these images may have paler strokes than the fit's had."""
    preset = ModelSpec.real_paper()
    spec = problem.spec.replace(edges=preset.edges, edge_cover=preset.edge_cover)
    first = MeanField(problem.with_edges(spec), start)
    first.run(_FIRST_PASSES)
    return with_learnt_edges(first.problem, first.estimate())


def _more_noise(new: Problem, old: Problem) -> dict[str, np.ndarray]:
    """What to add to R, for the grain that the exposure leaves over."""
    extra = np.maximum(grain_of(new.data) ** 2 - (_SAME_GRAIN * grain_of(old.data)) ** 2, 0)
    extra, noise = extra.ravel()[old.groups.data], old["noise"]
    return {noise.name: noise.average(extra[..., None] * np.eye(extra.shape[1]))}


def _require_alike(new: Mixtures, old: Problem, as_is: bool) -> None:
    if new.median.shape != old.given.median.shape:
        had, has = (
            f"{counted(each.count, 'mixture')} of {counted(each.channels, 'channel')}"
            for each in (old.given, new)
        )
        raise InputError(f"the fit is of {had}, and x has {has}")
    if old.background and (count := np.count_nonzero(new.seen)) < _FEWEST:
        raise InputError(f"x has {count} pixels, and it takes {_FEWEST} to find its background")
    # Paper that is past white hides how far the ink lies below it.
    usual, share = ((each.sample == each.extremes[1].max()).mean(-1) for each in (old.given, new))
    if not as_is and (share := (share * (usual < _CLIPPED[0])).max(1)).max() > _CLIPPED[1]:
        raise InputError(
            f"{share.max():.0%} of mixture {share.argmax() + 1} is clipped at white, unlike the "
            "fit's, so its pale strokes would be lost; fit it itself, or mask a white surround"
        )
