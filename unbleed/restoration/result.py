"""What `restore` returns, and the files it writes."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from unbleed.models.sheet.region import SIDES
from unbleed.outputs import guard_outputs, write_outputs
from unbleed.report import Report, write_report
from unbleed.restoration.reporting import describe
from unbleed.restoration.restored_side import PLUGGED_IN, RestoredSide
from unbleed.scans import Scan, write_grey, write_mask, write_scan

if TYPE_CHECKING:
    import xarray

    from unbleed.inference.result import Result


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
    fit
        With the Gibbs engine, the fit of the region: as from `unbleed.sample`.
    """

    status: Literal["restored", "no-match"]
    confidence: float
    front: RestoredSide
    back: RestoredSide
    warnings: list[str]
    alignment: Mapping[str, Any] | None
    settings: Mapping[str, Any] = field(repr=False)
    trace: "xarray.DataTree | None" = field(default=None, repr=False)
    fit: "Result | None" = field(default=None, repr=False)
    _diagnostics: Mapping[str, Any] | None = field(default=None, repr=False)
    _mask_files: tuple[Path, ...] = field(default=(), repr=False)

    @property
    def idata(self) -> "xarray.DataTree | None":
        """The draws as ArviZ expects them."""
        if self.fit is not None:
            return self.fit.idata
        return None if self.trace is None else self.trace.match("posterior")

    def report(self) -> Report:
        """The content of report.html."""
        sides, verdict = (self.front, self.back), (self.status, self.confidence, self.warnings)
        return describe(sides, *verdict, self.alignment, self._diagnostics)

    def write(
        self,
        directory: str | os.PathLike[str],
        force: bool = False,
        *,
        layers: bool = False,
        report: bool = True,
    ) -> list[Path]:
        """Write the pages, their masks, result.json and report.html, and return their paths.

        `layers` adds each side's removed layer, ink probability and pale marks. Existing results
        are replaced only with `force`, and the inputs never.
        """
        folder, sides = Path(directory), (self.front, self.back)
        scans = self.front.scan, self.back.scan
        sampled = self.trace is not None
        paths = output_paths(
            folder, scans, layers=layers, report=report, trace=sampled, fit=self.fit is not None
        )
        guard_outputs(paths, inputs=[*(s.path for s in scans), *self._mask_files], force=force)
        jobs: list[Callable[[], Any]] = []
        if report:
            jobs.append(lambda: write_report(folder / "report.html", self.report()))
        for name, side in zip(SIDES, sides, strict=True):
            jobs.append(partial(write_scan, folder / name, side.pixels, side.scan))
        for name, side in zip(SIDES, sides, strict=True):
            jobs.append(partial(_write_extras, folder, name, side, layers))
        if self.trace is not None:
            from unbleed.analysis.storage import LEAF_POSTERIOR, write_tree

            jobs.append(partial(write_tree, self.trace, folder / "posterior.nc", LEAF_POSTERIOR))
        if self.fit is not None:
            jobs.append(partial(self.fit.save, folder / "fit.nc"))
        write_outputs(folder, jobs, self._summary(paths))
        return paths

    def _summary(self, paths: list[Path]) -> dict[str, Any]:
        sides = {
            name: {
                "input": side.scan.name,
                "blank": side.blank,
                "ghost_strength": side.ghost_strength,
                "parameters": side.parameters,
                "flags": [asdict(flag) for flag in side.flags],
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
    folder: Path,
    scans: tuple[Scan, Scan],
    *,
    layers: bool,
    report: bool,
    trace: bool,
    fit: bool = False,
) -> list[Path]:
    """Every file that `Restoration.write` makes."""
    names = []
    for name, scan in zip(SIDES, scans, strict=True):
        names += [name + scan.suffix, f"{name}_ink.png"]
        names += [
            f"{name}_removed{scan.suffix}",
            f"{name}_probability.png",
            f"{name}_pale.png",
        ] * layers
    names += (
        ["posterior.nc"] * trace + ["fit.nc"] * fit + ["report.html"] * report + ["result.json"]
    )
    return [folder / name for name in names]


def _write_extras(folder: Path, name: str, side: RestoredSide, layers: bool) -> None:
    write_mask(folder / f"{name}_ink.png", side.ink, dpi=side.scan.dpi)
    if layers:
        write_mask(folder / f"{name}_pale.png", side.pale_marks, dpi=side.scan.dpi)
        write_scan(folder / f"{name}_removed", side.removed, side.scan)
        write_grey(folder / f"{name}_probability.png", 1 - side.ink_probability, dpi=side.scan.dpi)
