"""The result of `separate` and of `sample`."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import xarray as xr

from unbleed.analysis.adequacy import Adequacy, Flaw, adequacy
from unbleed.analysis.diagnostics import Verdict, diagnose
from unbleed.analysis.draws import even_chains
from unbleed.analysis.fit import Fit, last_states, require_draws
from unbleed.analysis.idata import inference_data, prior_draws
from unbleed.analysis.storage import read_fit, write_fit
from unbleed.analysis.summary import summary
from unbleed.errors import InputError, counted, warn, whole_number
from unbleed.inference.families import family_of, stored_family
from unbleed.inference.settings import RunOptions, checked_settings
from unbleed.inference.tree import data_digest
from unbleed.models.family import Family
from unbleed.models.linear.spec import ModelSpec
from unbleed.outputs import one_line
from unbleed.scans.reading import holds_a_scan

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.figure import Figure

_UNCHECKED = "Believe the probabilities only if the model fits. That could not be checked"
_SCALED_TO_DATA = {"spread", "sizes"}  # which rounding may change; the logp then decides


class Result(Fit):
    """Labels, fields and the parameters' posterior. `unbleed.analysis` has more to ask of it."""

    @classmethod
    def announced(cls, tree: xr.DataTree, family: Family) -> Self:
        """With each of its warnings given, to the caller of the function that calls this."""
        result = cls(tree, family)
        if tree.attrs["needs_model"] and (found := result.verdict.adequacy):
            tree.attrs["adequacy"] = json.dumps(found)  # as the file won't hold the model
        if tree.attrs["needs_model"]:
            tree["prior"] = prior_draws(family, even_chains(tree["posterior"].to_dataset()))
        for message in result.warnings:
            warn(message, stacklevel=3)
        return result

    @cached_property
    def _stored_family(self) -> Family | None:
        given = self._with_model
        if given and isinstance(given.spec, ModelSpec) and not self.tree.attrs["needs_model"]:
            return given  # or it would copy the page twice more
        return stored_family(self.tree)

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the chains converged and the model fits, in words and figures."""
        verdict = diagnose(self)
        if stored := self.tree.attrs.get("adequacy"):
            flaws, patchy = json.loads(stored)
            return replace(verdict, adequacy=Adequacy(tuple(Flaw(*each) for each in flaws), patchy))
        try:
            return replace(verdict, adequacy=adequacy(self))
        except InputError as error:
            return replace(verdict, notes=(*verdict.notes, f"{_UNCHECKED}: {error}."))

    @cached_property
    def idata(self) -> xr.DataTree:
        """The draws as ArviZ expects them, with data and replicates at a sample of the pixels."""
        return inference_data(self)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Each parameter's mean, standard deviation, interval and diagnostics."""
        return summary(self, prob)

    def plot(self) -> "Figure":
        """Data, fields, labels and uncertainty side by side."""
        from unbleed.analysis.plots import plot_fields

        return plot_fields(self)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the fit, its data included, to one netCDF file for `unbleed.load`.

        A model of your own is not in it: `load` takes that back as `model=`.
        A file at `path` is replaced, unless it is an image or a PDF: that raises `InputError`.
        """
        if holds_a_scan(Path(path)):
            raise InputError(one_line(f"{path}: this is a scan; save the fit under another name"))
        return write_fit(self.tree, Path(path))

    def extend(
        self,
        draws: int = 0,
        *,
        max_draws: int | None = None,
        processes: int | None = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> Self:
        """A new result with `draws` more in each chain than were planned for this one.

        So with no arguments it finishes an interrupted fit. With `max_draws` it then goes on until
        the verdict is "converged", up to that many in each chain. Each chain is tuned again first.
        """
        from unbleed.inference.gibbs import sample_more

        require_draws(self, "extending a fit")
        run_options = RunOptions.checked(max_draws, processes, threads, progress)
        total = self.settings["draws"] + whole_number("draws", draws, 0)
        family = self._family("extending it", whole=True)
        tree = sample_more(family, self.tree, self.settings | {"draws": total}, run_options)
        return self.announced(tree, family)

    def predict(
        self,
        x: Any,
        *,
        mirror: int | Sequence[int] | None = None,
        mask: Any = None,
        as_is: bool = False,
        chains: int = 2,
        draws: int = 100,
        tune: int | None = None,
        keep_labels: int | None = None,
        seed: int | None = 0,
        processes: int | None = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """The labels and sources of another image, averaged over this fit's draws of the
        parameters.

        So what was learnt on a crop can be applied to the page. The linear model allows for another
        exposure, and refuses an image whose strokes it would lose. A mean-field fit predicts by
        mean field, at its estimate. A warning says if the parameters don't suit the new image.

        Parameters
        ----------
        x
            For the linear model: images of any size, as `separate` takes them. For a model of your
            own: that model, written for the new data; its variables that have a name in this
            posterior take its draws. Or an array in place of its one observed variable's data.
        mirror, mask
            As for `separate`. By default the same mixtures are mirrored as in this fit.
        as_is
            For the linear model: take `x` as scanned just as this fit's images were. No exposure
            is estimated then, and it is not refused for marks that would be taken for paper.
        chains, draws, tune, keep_labels, seed, processes, threads, progress
            As for `separate`.

        Returns
        -------
        xarray.Dataset
            As `fields`: with `labels`, `label_probability`, and any `sources` and `source_sd`.
            With `keep_labels`, also `label_draws`. The linear model's sources are at this fit's
            exposure: a value v of its images is `offset + gain * v**gamma` in `x`.

        Examples
        --------
        >>> import unbleed
        >>> x = unbleed.models.simulate(shape=(96, 120)).x
        >>> fit = unbleed.separate(x[:, :48, :60], engine="mean-field")
        >>> fit.predict(x).labels.shape
        (2, 96, 120)
        """
        from unbleed.inference.prediction import doubts, exposure_in, predicted

        run_options = RunOptions.checked(None, processes, threads, progress)
        counts = {"chains": chains, "draws": draws, "tune": tune, "keep_labels": keep_labels}
        settings, run_options = checked_settings(run_options, seed=seed, **counts)
        result = Result(*predicted(self, x, mirror, mask, as_is, settings, run_options))
        if self.verdict.status == "not converged":
            warn(f"The fit that predicts has not converged: {self.verdict.message}", stacklevel=2)
        if self.verdict.misfits:
            warn(f"The fit that predicts is unsound. {self.verdict.adequacy}", stacklevel=2)
        for message in doubts(result, self):
            warn(message, stacklevel=2)
        kept = {"label_draws": result.label_draws} if settings.get("keep_labels") else {}
        return result.fields.assign(kept | exposure_in(result))

    @property
    def warnings(self) -> list[str]:
        """Reasons not to trust this fit yet."""
        found = json.loads(self.tree.attrs["cautions"])
        if self.interrupted:
            drawn = ", ".join(map(str, self.tree["state"].dataset.drawn.values))
            found.insert(0, f"Interrupted: the chains have {drawn} draws. They can be extended.")
        expected = "converged" if self.engine == "gibbs" else "not assessed"
        is_clean = self.verdict.status == expected and not (
            self.verdict.converged and self.verdict.advice
        )
        return found if is_clean and not self.verdict.misfits else [*found, str(self.verdict)]

    def __repr__(self) -> str:
        sizes = self.fields.sizes
        data = f" from {counted(sizes['mixture'], 'mixture')}" if "mixture" in sizes else ""
        channels = f" and {counted(sizes['channel'], 'channel')}" if "channel" in sizes else ""
        shape = self.labels.shape[:0:-1]
        sites = f"{' x '.join(map(str, shape))} {('nodes', 'pixels', 'voxels')[len(shape) - 1]}"
        heading = (
            f"{counted(sizes['source'], 'source')}{data} of {sites}{channels}, by {self.engine}"
        )
        changed = ", changed" if self.tree.attrs["needs_model"] else ""
        model = "A model of your own" if self.spec is None else f"{self.spec!r}{changed}"
        notes = (*self.approximations, *json.loads(self.tree.attrs["cautions"]))
        return "\n".join((heading, model, repr(self.verdict), *notes))

    def _repr_html_(self) -> str:
        from unbleed.analysis.summary import fit_html

        return fit_html(self, repr(self).splitlines())


def load(path: str | os.PathLike[str], *, model: "pm.Model | None" = None) -> Result:
    """Read a file that a result's `save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
    model : pm.Model, optional
        For a fit of a model that you wrote or changed: that model, to extend or check the fit.
        The file holds no code, so opening one is safe.

    Returns
    -------
    Result

    Examples
    --------
    >>> import unbleed
    >>> x = unbleed.models.simulate(shape=(48, 60)).x
    >>> fit = unbleed.separate(x, engine="mean-field")
    >>> _ = fit.save("fit.nc")
    >>> load("fit.nc").labels.equals(fit.labels)
    True
    """
    result = Result(read_fit(Path(path)))
    if model is None or not result.tree.attrs["needs_model"]:
        return result
    family, stored = family_of(model), result.tree.attrs
    described = {"family": family.name, "needs_model": 0, **family.attrs()}
    if family.name == "graph":
        described["data_sha256"] = data_digest(family)
    if any(stored.get(name) != described[name] for name in set(described) - _SCALED_TO_DATA):
        raise InputError(f"{path}: this is not the model that was fitted")
    family.verify(last_states(result))
    return Result(result.tree, family)
