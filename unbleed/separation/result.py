"""The result of `separate`."""

import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from unbleed.analysis.diagnostics import Verdict, diagnose
from unbleed.analysis.fit import Fit, require_draws
from unbleed.analysis.storage import read_tree, write_tree
from unbleed.analysis.summary import summary
from unbleed.compiled import use_threads
from unbleed.errors import UnbleedWarning
from unbleed.outputs import atomic_write
from unbleed.separation.options import at_least, check_optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Separation(Fit):
    """Sources, labels and the parameters' posterior. `unbleed.analysis` has more to ask of it."""

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the chains converged, in words and figures."""
        return diagnose(self)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Each parameter's mean, standard deviation, interval and diagnostics."""
        return summary(self, prob)

    def plot(self) -> "Figure":
        """Mixtures, sources, labels and uncertainty side by side."""
        from unbleed.analysis.plots import plot_fields

        return plot_fields(self)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write everything, the mixtures included, to one netCDF file for `unbleed.load`."""
        with atomic_write(path) as temporary:
            write_tree(self.tree, temporary)
        return Path(path)

    def extend(
        self,
        draws: int = 0,
        *,
        max_draws: int | None = None,
        processes: int | None = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> "Separation":
        """A new result with `draws` more in each chain than were planned for this one.

        So with no arguments it finishes an interrupted fit. With `max_draws` it then goes on until
        the verdict is "converged", up to that many in each chain. Each chain is tuned again first.
        """
        from unbleed.separation.gibbs import Running, sample_more

        require_draws(self, "extending a fit")
        check_optional(max_draws=max_draws, processes=processes, threads=threads)
        total = self.settings["draws"] + at_least("draws", draws, 0)
        with use_threads(threads):
            tree = sample_more(self, total, Running(max_draws, processes, progress))
        return Separation(tree)._announced()

    def _announced(self) -> "Separation":
        for message in self.warnings:
            warnings.warn(message, UnbleedWarning, stacklevel=3)
        return self

    @property
    def warnings(self) -> list[str]:
        """Reasons not to trust this fit yet."""
        found = []
        if self.interrupted:
            drawn = ", ".join(map(str, self.tree["state"].dataset.drawn.values))
            found.append(f"Interrupted: the chains have {drawn} draws. They can be extended.")
        expected = "converged" if self.engine == "gibbs" else "not assessed"
        return found if self.verdict.status == expected else [*found, str(self.verdict)]

    def __repr__(self) -> str:
        sources, height, width, channels = self.sources.shape
        heading = (
            f"{sources} sources from {len(self.mixtures)} mixtures of {width} x {height} pixels "
            f"and {channels} channels, by {self.engine}"
        )
        return "\n".join((heading, repr(self.spec), repr(self.verdict), *self.approximations))

    def _repr_html_(self) -> str:
        from unbleed.analysis.display import fit_html

        return fit_html(self, repr(self).splitlines())


def load(path: str | os.PathLike[str]) -> Separation:
    """Read a file that `Separation.save` wrote, in this release or an earlier one."""
    return Separation(read_tree(Path(path)))
