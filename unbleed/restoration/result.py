"""What `restore` returns, and the files it writes."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from unbleed.models.sheet.spec import SideProblem
from unbleed.outputs import guard_outputs, write_result
from unbleed.report import Report, write_report
from unbleed.restoration.inputs import SIDES
from unbleed.restoration.side import in_threads
from unbleed.scans import Scan, write_grey, write_mask, write_scan
from unbleed.scans.paper import BLACK

if TYPE_CHECKING:
    import pymc
    import xarray

PLUGGED_IN = (
    "warp",
    "paper level",
    "ink behind",
    "ghost shape",
    "nearby strokes",
    "field scales",
    "ghost colour",
    "haze",
    "pictures",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class RestoredSide:
    """One side, at the size and orientation of its own scan.

    Attributes
    ----------
    scan
        The side as it was given.
    pixels
        The side without its ghost: float32 (y, x, channel).
    ink_probability
        Posterior probability (y, x) that a pixel is this side's own ink.
    blank
        Whether the side has no writing of its own. Its mask is then empty.
    ghost_strength
        The mean share of the other side's ink density that showed on this side.
    parameters
        The fitted model, by name.
    """

    scan: Scan
    pixels: np.ndarray = field(repr=False)
    ink_probability: np.ndarray = field(repr=False)
    blank: bool
    ghost_strength: float
    parameters: Mapping[str, float] = field(repr=False)
    _problem: SideProblem = field(repr=False)

    def model(self) -> "pymc.Model":
        """The PyMC model of a few patches of this side, or of the region that was chosen.

        Sample it with `unbleed.custom_steps.sheet.sheet_steps`.
        """
        from unbleed.models.sheet.build import build_sheet_model

        return build_sheet_model(self._problem)

    @property
    def ink(self) -> np.ndarray:
        """Where this side's own ink is more likely than not."""
        return self.ink_probability > 0.5

    @property
    def removed(self) -> np.ndarray:
        """What was taken out, as it would look on white paper: (y, x, channel)."""
        layer = self.scan.pixels + np.float32(BLACK)
        for rows in range(0, len(layer), 256):  # no second page-sized temporary
            layer[rows : rows + 256] /= self.pixels[rows : rows + 256] + np.float32(BLACK)
        return layer


@dataclass(frozen=True, eq=False, kw_only=True)
class Restoration:
    """Both sides of a leaf.

    Attributes
    ----------
    status
        "restored", or "no-match" if no ghost ties the scans together; they are then unchanged.
    confidence
        Of the alignment, from 0 to 1.
    alignment
        How the back lay; None if there was no match.
    trace
        With the Gibbs engine, an ArviZ DataTree of both sides' parameters.
    """

    status: Literal["restored", "no-match"]
    confidence: float
    front: RestoredSide
    back: RestoredSide
    warnings: list[str]
    alignment: Mapping[str, Any] | None
    settings: Mapping[str, Any] = field(repr=False)
    trace: "xarray.DataTree | None" = field(default=None, repr=False)
    _diagnostics: Mapping[str, Any] | None = field(default=None, repr=False)
    _mask_files: tuple[Path, ...] = field(default=(), repr=False)

    def report(self) -> Report:
        """The content of report.html."""
        from unbleed.restoration.reporting import describe

        return describe(self)

    def write(
        self,
        directory: str | os.PathLike[str],
        force: bool = False,
        *,
        layers: bool = False,
        report: bool = True,
    ) -> list[Path]:
        """Write the pages, their masks, result.json and report.html, and return their paths.

        `layers` adds each side's removed layer and ink probability. Existing results are replaced
        only with `force`, and the inputs never.
        """
        folder, sides = Path(directory), (self.front, self.back)
        scans = self.front.scan, self.back.scan
        sampled = self.trace is not None
        paths = output_paths(folder, scans, layers=layers, report=report, trace=sampled)
        guard_outputs(paths, inputs=[*(s.path for s in scans), *self._mask_files], force=force)
        jobs: list[Callable[[], Any]] = []
        if report:
            jobs.append(lambda: write_report(folder / "report.html", self.report()))
        for name, side in zip(SIDES, sides, strict=True):
            jobs.append(partial(write_scan, folder / name, side.pixels, side.scan))
        for name, side in zip(SIDES, sides, strict=True):
            jobs.append(partial(_write_extras, folder, name, side, layers))
        # Without it, the folder of a run that was cut short can't pass for a whole one.
        (folder / "result.json").unlink(missing_ok=True)
        in_threads(lambda job: job(), jobs)
        if self.trace is not None:
            from unbleed.restoration.sampling import write_trace

            write_trace(folder / "posterior.nc", self.trace)
        write_result(folder / "result.json", self._summary(paths))
        return paths

    def _summary(self, paths: list[Path]) -> dict[str, Any]:
        sides = {
            name: {
                "input": side.scan.name,
                "blank": side.blank,
                "ghost_strength": side.ghost_strength,
                "parameters": side.parameters,
            }
            for name, side in zip(SIDES, (self.front, self.back), strict=True)
        }
        return {
            "status": self.status,
            "confidence": self.confidence,
            "warnings": self.warnings,
            "alignment": self.alignment,
            **sides,
            "approximations": {"pages": "mean-field", "plugged_in": PLUGGED_IN},
            "diagnostics": self._diagnostics,
            "settings": {name: value for name, value in self.settings.items() if name != "seed"},
            "seed": self.settings["seed"],
            "files": [path.name for path in paths],
        }


def output_paths(
    folder: Path, scans: tuple[Scan, Scan], *, layers: bool, report: bool, trace: bool
) -> list[Path]:
    """Every file that `Restoration.write` makes."""
    names = []
    for name, scan in zip(SIDES, scans, strict=True):
        names += [name + scan.suffix, f"{name}_ink.png"]
        names += [f"{name}_removed{scan.suffix}", f"{name}_probability.png"] * layers
    names += ["posterior.nc"] * trace + ["report.html"] * report + ["result.json"]
    return [folder / name for name in names]


def _write_extras(folder: Path, name: str, side: RestoredSide, layers: bool) -> None:
    write_mask(folder / f"{name}_ink.png", side.ink, dpi=side.scan.dpi)
    if layers:
        write_scan(folder / f"{name}_removed", side.removed, side.scan)
        write_grey(folder / f"{name}_probability.png", 1 - side.ink_probability, dpi=side.scan.dpi)
