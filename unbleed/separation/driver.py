"""`separate`: registered mixtures in, a fitted model out."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from unbleed.errors import ENGINES, InputError, one_of, warn, whole_number
from unbleed.inference.linear import inks
from unbleed.inference.linear.family import TUNE, LinearFamily
from unbleed.inference.linear.inputs import are_files, gather
from unbleed.inference.linear.mean_field import MeanField
from unbleed.inference.linear.starts import STARTING_ITERATIONS
from unbleed.inference.result import Result
from unbleed.inference.settings import RunOptions, checked_settings, progress_bar
from unbleed.inference.tree import mean_field_tree
from unbleed.models.family import Values, by_chain
from unbleed.models.lattice import likeliest
from unbleed.models.linear.noise import noise_distribution
from unbleed.models.linear.problem import source_distribution
from unbleed.models.linear.spec import (
    FOR_SCANS,
    MAX_SOURCES,
    ModelSpec,
    checked_spec,
    require_steps,
)
from unbleed.models.linear.starts import grey_mixing, initialisations, initialise, reanchored
from unbleed.models.priors import given_or
from unbleed.threads import use_threads

_CHAINS = 4
_ROUGH = 12  # iterations of a fit whose edges are yet to be learnt
_POOR_ANCHOR = "A source may hardly show in its anchor. Try fewer sources, or give anchors."


def separate(
    x: Any,
    spec: ModelSpec | None = None,
    *,
    engine: Literal["gibbs", "mean-field"] | None = None,
    chains: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    max_draws: int | None = None,
    keep_labels: int | None = None,
    seed: int | None = 0,
    mirror: int | Sequence[int] = (),
    mask: Any = None,
    initvals: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
    collapsed: bool = True,
    iterations: int = 500,
    processes: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Result:
    """Separate registered mixtures into sources, label fields and parameters.

    Ctrl-C returns what was drawn so far. A fit that has not converged comes with a warning.

    Parameters
    ----------
    x : array or DataArray (mixture, y, x[, channel]), a list of arrays or paths, or one path
        Floats are taken as they are; files and uint8 or uint16 arrays are scaled to [0, 1].
        The pages or bands of a single file are the mixtures.
    spec : ModelSpec, optional
        By default the paper's model, `ModelSpec()`, for arrays. Files get
        `ModelSpec.real_paper(edges="learn", ghost_blur=True, stray_hue=True)`, with as many sources
        and classes as they hold inks.
    engine : "gibbs" or "mean-field", optional
        Exact draws, or a fast, deterministic approximation. The default is Gibbs, but mean field
        for files with no spec and none of `chains`, `draws`, `tune`, `max_draws` and `keep_labels`.
    chains, draws, tune : int, optional
        Each chain keeps `draws` sweeps after discarding `tune`. By default four discard 60 and keep
        400, and as many again if those have not converged. They then go on, to 3200 at most, while
        the verdict expects that to be enough.
    max_draws : int, optional
        Go on until the verdict is "converged", up to this many draws in each chain.
    keep_labels : int, optional
        Keep so many draws of the labels in each chain, evenly spread, as `label_draws`.
    seed : int or None
        Fixes the draws, whatever `processes` and `threads` are. None picks one and records it.
    mirror : int or sequence of int
        Mixtures to flip left to right first, counted from 1.
    mask : bool array (y, x), optional
        False where a pixel is missing. Its values, NaN or not, then play no part, and its labels
        and sources are inferred from its neighbours. It may also be given for each mixture. By
        default a spec with a `background` leaves out the border of files.
    initvals : dict, or a list of one for each chain, optional
        Starting values for any of the parameters, by their names in the trace, and for `labels`.
    collapsed : bool
        False leaves only the paper's conditional updates, which mix very slowly.
    iterations : int
        The most that the mean-field engine may take.
    processes, threads : int, optional
        Chains run at once, and threads in all. By default every core is used.
    progress : bool
        Show a bar in a terminal or notebook.

    Returns
    -------
    Result

    Examples
    --------
    >>> from unbleed.models import simulate
    >>> separate(simulate(shape=(48, 60)).x, engine="mean-field").sources.shape
    (2, 48, 60, 3)
    """
    for_scans = spec is None and are_files(x) and collapsed
    spec = ModelSpec.real_paper(**FOR_SCANS) if for_scans else checked_spec(spec)
    if learns_edges := spec.edges == "learn":
        spec = spec.replace(edges=ModelSpec.real_paper().edges)
    if engine is None:
        engine = default_engine(for_scans, chains, draws, tune, max_draws, keep_labels)
    one_of("engine", engine, ENGINES)
    if keep_labels and engine != "gibbs":
        raise InputError("keep_labels needs draws: fit with engine='gibbs'")
    if engine == "mean-field" and (reason := source_distribution(spec).not_integrable):
        raise InputError(
            f"{reason}, so they need the Gibbs engine: mean field integrates the sources out pixel "
            "by pixel"
        )
    require_steps(spec, collapsed)
    run_options = RunOptions.checked(max_draws, processes, threads, progress)
    settings, run_options = checked_settings(
        run_options,
        seed=seed,
        chains=given_or(chains, _CHAINS),
        draws=draws,
        tune=given_or(tune, TUNE),
        keep_labels=keep_labels,
    )
    iterations = whole_number("iterations", iterations, 1)
    starts = by_chain(initvals, settings["chains"] if engine == "gibbs" else 1)
    data = gather(x, mirror, mask, [spec])
    noted = {"mirror": sorted(map(int, data.mirrored)), "learns_edges": learns_edges}
    noted = {name: value for name, value in noted.items() if value}  # for `predict`
    if not noise_distribution(spec, data.count, data.channels).is_normal:
        raise InputError(f"noise={spec.noise!r} is not normal; use sample(build_model(x, spec))")
    family, *rivals = (LinearFamily(*each, bool(collapsed)) for each in initialisations(data, spec))
    fit = None
    most = STARTING_ITERATIONS if engine == "gibbs" else iterations
    anchoring = data.count > spec.sources and not (spec.anchors or any(starts))
    try:
        with _fitting(run_options._replace(progress=progress and engine != "gibbs")) as advance:
            first = FirstFits(min(most, _ROUGH) if learns_edges else most, advance)
            if anchoring or (rivals and not any(starts)):
                family, fit = first.best([family, *rivals], anchoring)
                if not fit:
                    warn(_POOR_ANCHOR, 2)
            del rivals
            if learns_edges:
                fit = fit or first.fitted(family, starts[0])
                if for_scans and not any(starts):
                    fit = first.with_all_inks(fit)
                if fit.problem.spec.class_counts != family.classes:  # so no search drops the ink
                    means = fit.problem["class_mean"].variable
                    starts = [{means: fit.point[means]}] * len(starts)
                fit.change_edges(inks.with_learnt_edges(fit.problem, fit.estimate()))
                family = LinearFamily(fit.problem, fit.point)
            if engine == "mean-field":
                fit = fit or first.fitted(family, starts[0])
                fit.run(iterations, advance)
                estimate, chosen = (
                    fit.problem.traced(fit.point),
                    {"iterations": iterations} | noted,
                )
                found = estimate, *fit.fields(), fit.bounds, fit.converged
                del fit
                tree = mean_field_tree(family, *found, chosen)
        if engine == "gibbs":
            from unbleed.inference.gibbs import sample_new

            del fit
            tree = sample_new(
                family, starts, settings | {"collapsed": bool(collapsed)} | noted, run_options
            )
    except np.linalg.LinAlgError as error:
        raise _beyond_arithmetic(spec) from error
    if not np.isfinite(tree["fields"].dataset.sources.values).all():
        raise _beyond_arithmetic(spec)
    return Result.announced(tree, family)


def default_engine(for_scans: bool, *options: int | None) -> Literal["gibbs", "mean-field"]:
    """Gibbs is too slow for a whole page, so scans get it only if any of its `options` is given."""
    return "mean-field" if for_scans and all(each is None for each in options) else "gibbs"


@contextmanager
def _fitting(run_options: RunOptions) -> Iterator[Callable[[], None]]:
    """It gives the function to call after each pass of the mean field."""
    passes = count(1)
    with (
        use_threads(run_options.threads),
        progress_bar("Fitting", None, run_options.progress) as show,
        threadpool_limits(1, "blas"),  # its idle threads spin on the cores that passes need
    ):
        yield lambda: show(next(passes))


def _beyond_arithmetic(spec: ModelSpec) -> InputError:
    return InputError(
        f"the fit of {spec!r} broke down in rounding; check that any noise_sd and priors are on "
        "the scale of the data"
    )


_ANCHORINGS, _FURTHER_INKS = 3, 3
_CLEARLY = 0.02  # a pixel: the guesses also scale the priors, which moves the bound a little
_TRIAL = 3  # iterations, after which a class that strays has shown it


@dataclass(frozen=True)
class FirstFits:
    """Mean-field fits of so many `iterations` at most. `advance` is called after each."""

    iterations: int
    advance: Callable[[], None]

    def fitted(self, family: LinearFamily, start: Values, iterations: int = 0) -> MeanField:
        return family.modes(start, iterations or self.iterations, self.advance)[0].state

    def best(
        self, families: Iterable[LinearFamily], anchoring: bool = True
    ) -> tuple[LinearFamily, MeanField | None]:
        """The fit from the first guess, unless another's bound is clearly higher."""
        found = []
        for family in families:
            if anchoring:
                found.append(self.well_anchored(family))
            else:
                fit = self.fitted(family, {})
                found.append((LinearFamily(fit.problem, fit.point, family.collapsed), fit))
        if not found[1:]:
            return found[0]
        bounds = np.array([fit.bounds[-1] if fit else -np.inf for _, fit in found])
        bounds[0] += _CLEARLY * family.problem.data.seen.sum()
        # One word adds less to the bound than that, so a fit that finds writing comes first.
        written = [bool(fit and inks.has_writing(fit.problem, fit.estimate())) for _, fit in found]
        return found[max(range(len(found)), key=lambda n: (written[n], bounds[n]))]

    def well_anchored(self, family: LinearFamily) -> tuple[LinearFamily, MeanField | None]:
        """Only a fit tells where each source shows. It comes back too, if its anchors are good."""
        for _ in range(_ANCHORINGS):
            fit = self.fitted(family, {})
            if not (
                initialised := reanchored(fit.problem, fit.point, likeliest(fit.probability()))
            ):
                return LinearFamily(fit.problem, fit.point, family.collapsed), fit
            family = LinearFamily(*initialised, family.collapsed)
        return family, None

    def with_all_inks(self, fit: MeanField) -> MeanField:
        """The `fit`, or one with room for the inks that it has missed and for no more."""
        if spare := inks.spare_sources(fit.problem, fit.estimate()):
            fit = self._without(spare[0], fit)
        for widen in (self._with_a_common_ink, self._with_a_rare_ink):
            for _ in range(_FURTHER_INKS):
                if not (wider := widen(fit)):
                    break
                fit = wider
        return fit

    def _without(self, source: int, fit: MeanField) -> MeanField:
        """The blank side of a leaf keeps its source, with no class but paper."""
        given, spec = fit.problem.given, fit.problem.spec
        if given.count > spec.sources:
            family = LinearFamily(
                *initialise(given, spec.replace(sources=spec.sources - 1, anchors=None))
            )
            family, fewer = self.well_anchored(family)
            return fewer or self.fitted(family, {})
        shade = np.abs(grey_mixing(fit.problem, fit.point)[:, 1 - source])
        written, labels = int(shade.argmax()), np.zeros(fit.problem.label_shape, np.int8)
        labels[written] = fit.estimate()["labels"][1 - source]
        spec = spec.replace(classes=np.where(np.arange(2) == written, 2, 1), anchors=(0, 1))
        mixing = np.where(np.eye(2), 1, shade.min() / shade.max())
        start = {"labels": labels, "mixing": np.tile(mixing, (given.channels, 1, 1))}
        return self.fitted(LinearFamily(*initialise(given, spec)), start)

    def _with_a_common_ink(self, fit: MeanField) -> MeanField | None:
        """It has misled the other sources too, so all start afresh."""
        problem, spec = fit.problem, fit.problem.spec
        if spec.sources == MAX_SOURCES or not (ink := inks.unmixable(problem, fit.point)).any():
            return None
        wider = spec.replace(sources=spec.sources + 1, anchors=None)
        afresh = self.best(LinearFamily(*each) for each in initialisations(problem.given, wider))[1]
        if not afresh or afresh.bounds[-1] < fit.bounds[-1]:
            return None
        return afresh if inks.earns_its_source(afresh.problem, afresh.estimate(), ink) else None

    def _with_a_rare_ink(self, fit: MeanField) -> MeanField | None:
        problem, ink = fit.problem, inks.on_bare_paper(fit.problem, fit.estimate())
        if not (ink.any() and (wider := inks.with_other_ink(problem, fit.point, ink))):
            return None
        family, start = LinearFamily(*initialise(problem.given, wider[0])), wider[1]
        for most in (min(_TRIAL, self.iterations), self.iterations):
            fit = self.fitted(family, start, most)
            if not inks.stays_on(ink, fit.estimate()["labels"], problem.spec):
                return None
            start = dict(fit.point)
        return fit
