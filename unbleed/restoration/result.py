"""What `restore` returns, and the files it writes."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from unbleed.errors import warn
from unbleed.models.sheet.region import SIDES
from unbleed.report import Report, write_report
from unbleed.restoration.reporting import describe
from unbleed.restoration.restored_side import PLUGGED_IN, RestoredSide
from unbleed.result_sets import CORRECTIONS, SUMMARY, Writer, write_set
from unbleed.scans import Scan, write_grey, write_mask
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.writing import Form, Format, write_page
from unbleed.threads import HUGE_PAGE, use_threads

if TYPE_CHECKING:
    import xarray

    from unbleed.inference.result import Result

RESULT_VERSION = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Restoration:
    """Both sides of a leaf.

    Attributes
    ----------
    status
        "restored"; "partial" if they are facing pages, and only their set-off was removed;
        "undecided" if they may be either, and their ghosts were removed; "unchanged" if they match
        but no pixel changed; or "no-match" if no ghost ties the scans, which are then unchanged.
    confidence
        Of the alignment, from 0 to 1.
    alignment
        How the back lay; None if there was no match.
    fit
        With the Gibbs engine, the fit of the region: as from `unbleed.sample`.
    """

    status: Literal["restored", "partial", "undecided", "unchanged", "no-match"]
    confidence: float
    front: RestoredSide
    back: RestoredSide
    warnings: list[str]
    alignment: Mapping[str, Any] | None
    settings: Mapping[str, Any] = field(repr=False)
    fit: "Result | None" = field(default=None, repr=False)
    _diagnostics: Mapping[str, Any] | None = field(default=None, repr=False)
    _mask_files: tuple[Path | None, ...] = field(default=(None, None), repr=False)
    _corrected: bool = field(default=False, repr=False)

    @property
    def idata(self) -> "xarray.DataTree | None":
        """The draws as ArviZ expects them."""
        return self.fit.idata if self.fit else None

    @property
    def trace(self) -> "xarray.DataTree | None":
        """The draws as they are stored."""
        return self.fit.trace if self.fit else None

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
        format: Format | None = None,
        quality: int | None = None,
    ) -> list[Path]:
        """Write the pages, their masks, result.json and report.html, and return their paths.

        `layers` adds each side's removed layer, ink probability and pale marks. The pages'
        `format` and `quality` are as for `write_scan`. Earlier results are replaced only with
        `force`, and then all of them go. The inputs never do.
        """
        form = Form(format, quality)
        return self._write(Path(directory), force, form, layers=layers, report=report)

    def _write(
        self, folder: Path, force: bool, form: Form, *, layers: bool, report: bool, **more: Writer
    ) -> list[Path]:
        sides = self.front, self.back
        losses = [message for side in sides for message in form.losses(side.scan)]
        told = replace(self, warnings=[*self.warnings, *losses])
        writers: dict[str, Writer] = {}
        for number, (name, side) in enumerate(zip(SIDES, sides, strict=True)):
            names = _side_files(name, side.scan, form, layers)
            own = _side_writers(side, form, self._provenance(number, form))
            writers |= zip(names, own, strict=False)
        if self.fit is not None:
            writers["fit.nc"] = self.fit.save
        if report:
            writers["report.html"] = lambda path: write_report(path, told.report())
        inputs = [*(side.scan.path for side in sides), *self._mask_files]
        with use_threads(1 if self.front.scan._image.size > HUGE_PAGE else None):
            summary = told._summary(form, folder)
            paths = write_set(
                folder, writers | more, summary, inputs=inputs, force=force, digests=True
            )
        if not self._corrected and (folder / CORRECTIONS).is_file():
            losses.append(f"The folder's {CORRECTIONS} was not applied; unbleed review applies it.")
        for message in losses:
            warn(message, stacklevel=3)
        return paths

    def _provenance(self, number: int, form: Form) -> Provenance:
        """Of a side, whose own scan is named first."""
        scans = [side.scan for side in (self.front, self.back)][:: -1 if number else 1]
        outcome = "restored" if (self.front, self.back)[number].changed else "unchanged"
        sources = tuple((scan.name, scan.sha256) for scan in scans)
        return Provenance(outcome, {**self.settings, **asdict(form)}, sources)

    def _summary(self, form: Form, folder: Path) -> dict[str, Any]:
        def seen_from(path: Path | None) -> str | None:
            """So that `unbleed review` finds it."""
            return os.path.relpath(path.resolve(), folder.resolve()) if path else None

        sides = {
            name: {
                "input": side.scan.name,
                "sha256": side.scan.sha256,
                "path": seen_from(side.scan.path),
                "protect": seen_from(mask),
                "blank": side.blank,
                "changed": side.changed,
                "ghost_strength": side.ghost_strength,
                "ghost_left": side.ghost_left,
                "ink_change": side.ink_change,
                "parameters": side.parameters,
                "flags": [asdict(flag) for flag in side.flags],
            }
            for name, side, mask in zip(
                SIDES, (self.front, self.back), self._mask_files, strict=True
            )
        }
        settings = {name: value for name, value in self.settings.items() if name != "seed"}
        return {
            "format": "restore",
            "format_version": RESULT_VERSION,
            "status": self.status,
            "confidence": self.confidence,
            "warnings": self.warnings,
            "alignment": self.alignment,
            **sides,
            "approximations": {"pages": "mean-field", "plugged_in": PLUGGED_IN},
            "diagnostics": self._diagnostics,
            "settings": settings | asdict(form),
            "seed": self.settings["seed"],
        }


def output_paths(
    folder: Path, scans: tuple[Scan, Scan], form: Form, *, layers: bool, sampled: bool
) -> list[Path]:
    """Every file that `Restoration.write` makes."""
    sides = zip(SIDES, scans, strict=True)
    names = [file for name, scan in sides for file in _side_files(name, scan, form, layers)]
    names += ["fit.nc"] * sampled + ["report.html", SUMMARY]
    return [folder / name for name in names]


def _side_files(name: str, scan: Scan, form: Form, layers: bool) -> list[str]:
    extras = [f"_removed{scan.suffix}", "_probability.png", "_pale.png"] * layers
    return [name + ending for ending in (form.suffix(scan), "_ink.png", *extras)]


def _side_writers(side: RestoredSide, form: Form, made: Provenance) -> list[Writer]:
    """In the order of `_side_files`."""
    scan, layer = side.scan, replace(made, outcome="removed layer")
    return [
        lambda path: write_page(path, side._image, scan, form, made),
        lambda path: write_mask(path, side.ink, dpi=scan.dpi),
        lambda path: write_page(path, side._removed(), scan, Form(), layer),
        lambda path: write_grey(path, 1 - side.ink_probability, dpi=scan.dpi),
        lambda path: write_mask(path, side.pale_marks, dpi=scan.dpi),
    ]
