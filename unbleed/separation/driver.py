"""`separate`: registered mixtures in, a fitted model out."""

import secrets
from collections.abc import Sequence
from typing import Any, Literal

from unbleed.compiled import use_threads
from unbleed.errors import InputError
from unbleed.models.spec import ModelSpec
from unbleed.separation.assembly import mean_field_tree
from unbleed.separation.inputs import gather
from unbleed.separation.options import at_least, check_optional
from unbleed.separation.progress import progress_bar
from unbleed.separation.result import Separation
from unbleed.separation.starting import start_mean_field

_DRAWS = 400  # with fewer, R-hat passes 1.01 by chance even on independent draws


def separate(
    x: Any,
    spec: ModelSpec | None = None,
    *,
    engine: Literal["gibbs", "mean-field"] = "gibbs",
    chains: int = 4,
    draws: int | None = None,
    tune: int = 60,
    max_draws: int | None = None,
    seed: int | None = 0,
    mirror: int | Sequence[int] = (),
    collapsed: bool = True,
    iterations: int = 500,
    processes: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Separation:
    """Separate registered mixtures into sources, label fields and parameters.

    Ctrl-C returns what was drawn so far. A fit that has not converged comes with a warning.

    Parameters
    ----------
    x : array or DataArray (mixture, y, x[, channel]), a list of arrays or paths, or one path
        Floats are taken as they are; files and uint8 or uint16 arrays are scaled to [0, 1].
        The pages or bands of a single file are the mixtures.
    spec : ModelSpec, optional
    engine : "gibbs" or "mean-field"
        Exact draws, or a fast, deterministic approximation.
    chains, draws, tune : int
        Each chain keeps `draws` sweeps after discarding `tune`. By default it keeps 400, and as
        many again if those have not converged.
    max_draws : int, optional
        Go on until the verdict is "converged", up to this many draws in each chain.
    seed : int or None
        Fixes the draws, whatever `processes` and `threads` are. None picks one and records it.
    mirror : int or sequence of int
        Mixtures to flip left to right first, counted from 1.
    collapsed : bool
        False leaves only the paper's conditional updates, which mix very slowly.
    iterations : int
        The most that the mean-field engine may take.
    processes, threads : int, optional
        Chains run at once, and threads in all. By default every core is used.
    progress : bool
        Show a bar in a terminal or notebook.

    Examples
    --------
    >>> from unbleed.models import simulate
    >>> separate(simulate(shape=(48, 60)).x, engine="mean-field").sources.shape
    (2, 48, 60, 3)
    """
    spec = ModelSpec() if spec is None else spec
    _check_engine(engine, spec)
    check_optional(max_draws=max_draws, processes=processes, threads=threads)
    if draws is None:
        draws, max_draws = _DRAWS, max_draws or 2 * _DRAWS
    settings = {
        "seed": secrets.randbits(32) if seed is None else at_least("seed", seed, 0),
        "chains": at_least("chains", chains, 1),
        "draws": min(at_least("draws", draws, 1), max_draws or draws),
        "tune": at_least("tune", tune, 0),
        "collapsed": bool(collapsed),
    }
    iterations = at_least("iterations", iterations, 1)
    data = gather(x, mirror)
    with use_threads(threads):
        if engine == "gibbs":
            from unbleed.separation.gibbs import Running, sample

            tree = sample(data, spec, settings, Running(max_draws, processes, progress))
        else:
            fit = start_mean_field(data, spec)
            with progress_bar("Fitting", None, progress) as show:
                fit.run(iterations, lambda: show(len(fit.bounds)))
            tree = mean_field_tree(fit, {"iterations": iterations})
    return Separation(tree)._announced()


def _check_engine(engine: str, spec: Any) -> None:
    if not isinstance(spec, ModelSpec):
        raise InputError(
            f"spec must be a ModelSpec, not {type(spec).__name__}; give the mixtures as one list"
        )
    if engine not in ("gibbs", "mean-field"):
        raise InputError(f"engine must be 'gibbs' or 'mean-field', not {engine!r}")
    if engine == "mean-field" and spec.source_prior == "smooth":
        raise InputError(
            "smooth sources need the Gibbs engine: mean field integrates the sources out pixel "
            "by pixel, which their dependence on neighbours rules out"
        )
