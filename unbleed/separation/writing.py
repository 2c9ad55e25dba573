"""A separation as the files of `unbleed separate`."""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unbleed.analysis.fit import mean_values
from unbleed.inference.linear.inputs import is_grey, scan_pixels
from unbleed.inference.result import Result
from unbleed.report import Layer, Panel, write_report
from unbleed.report.description import LazyLayers
from unbleed.result_sets import Writer, write_set
from unbleed.scans import Scan, write_grey
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.writing import Form, write_page
from unbleed.separation.assessment import Assessment, assess
from unbleed.separation.pages import page_of
from unbleed.separation.reporting import describe

RESULT_VERSION = 1
_REMOVED = (
    "What was taken out of the image, as if on white paper. You should see only the other sources. "
    "If this source's own writing shows here, it has been lightened."
)
_LABELS = (
    "Black is what was taken for this source's ink, and white for its paper. Look for strokes that "
    "are missing, and for stains or another source's writing that were kept."
)
_UNCERTAINTY = (
    "Dark where it was hard to tell ink from paper. Thin outlines round letters are normal. Where "
    "whole strokes or patches are dark, check the result against the image."
)


def output_paths(folder: Path, sources: int, suffix: str) -> list[Path]:
    images = [(f"source_{n}{suffix}", f"labels_{n}.png") for n in range(1, sources + 1)]
    names = [*np.ravel(images), "posterior.nc", "report.html", "result.json"]
    return [folder / name for name in names]


def _layers(
    result: Result, source: int, before: np.ndarray, after: np.ndarray, own: Any
) -> LazyLayers:
    def uncertainty() -> np.ndarray:
        return 1 - result.label_probability.values[source].max(0)[own]

    return LazyLayers(
        [
            lambda: Layer("Removed", after - before, limits=(0.5, 0), caption=_REMOVED),
            lambda: Layer("Labels", _grey_labels(result, source)[own], caption=_LABELS),
            lambda: Layer("Uncertainty", uncertainty(), limits=(0.5, 0), caption=_UNCERTAINTY),
        ]
    )


def _grey_labels(result: Result, source: int) -> np.ndarray:
    darkest = max(result.spec.class_counts[source] - 1, 1)
    return 1 - result.labels.values[source] / np.float32(darkest)


def write_separation(
    result: Result, folder: Path, scans: Sequence[Scan], mirrored: Collection[int], force: bool
) -> Assessment | None:
    """Images take the first scan's format, and are flipped back if their mixture was mirrored.

    Returns what the report says of the fit; None if that was interrupted.
    """
    writers: dict[str, Writer] = {"posterior.nc": result.save}
    panels, settings = [], {**result.settings, "mirror": sorted(mirrored)}
    chosen = {**settings, "engine": result.engine, "spec": result.spec.to_dict()}
    for source, anchor in enumerate(result.spec.anchors or ()):
        own = (slice(None), slice(None, None, -1 if anchor + 1 in mirrored else 1))
        image, labels = page_of(result, source)[own], _grey_labels(result, source)[own]
        mixture = result.mixtures.values[anchor][own]
        scanned = scan_pixels(scans)[anchor].reshape(mixture.shape)
        if (border := (mixture != scanned).any(2, keepdims=True)).any():  # left out, or filled
            image, mixture = np.where(border, scanned, image), scanned
        del scanned
        scan = scans[anchor % len(scans)]
        like = scan if scan.suffix == scans[0].suffix else scans[0]
        pixels = _with_channels_of(like, image)
        sources = dict.fromkeys((each.name, each.sha256) for each in (scan, *scans))
        made = Provenance("separated", chosen, tuple(sources))
        page = partial(write_page, pixels=pixels, like=like, form=Form(), made=made)
        writers[f"source_{source + 1}{like.suffix}"] = page
        writers[f"labels_{source + 1}.png"] = partial(write_grey, image=labels, dpi=like.dpi)
        layers = _layers(result, source, mixture, image, own)
        caption = f"Strongest in image {anchor + 1}: {scan.name}"
        panels.append(Panel(f"Source {source + 1}", mixture, image, layers=layers, caption=caption))
    status = "interrupted" if result.interrupted else "separated"
    said = [*(message for scan in scans for message in scan.warnings), *result.warnings]
    assessment = None if result.interrupted else assess(result, mirrored)
    report = describe(result, [scan.name for scan in scans], assessment, panels, said)
    if assessment and assessment.outcome != "separated":
        said.append(str(assessment))
    writers["report.html"] = lambda path: write_report(path, report)
    verdict = result.verdict
    content = {
        "format": "separate",
        "format_version": RESULT_VERSION,
        "status": status,
        "inputs": [scan.name for scan in scans],
        "sha256": [scan.sha256 for scan in scans],
        "engine": result.engine,
        "seed": result.settings.get("seed"),
        "settings": settings,
        "spec": result.spec.to_dict(),
        "verdict": {k: getattr(verdict, k) for k in ("status", "message", "advice", "notes")}
        | {"misfits": verdict.misfits},
        "assessment": assessment and assessment.to_dict(),
        "approximations": result.approximations,
        "parameters": mean_values(result),
        "warnings": said,
    }
    write_set(folder, writers, content, inputs=[scan.path for scan in scans], force=force)
    return assessment


def _with_channels_of(like: Scan, image: np.ndarray) -> np.ndarray:
    """Grey that came stored as colour goes back so, with its profile; lone bands stay grey."""
    grey_as_colour = image.shape[2] == 1 and like._image.shape[2] == 3 and is_grey(like.pixels)
    return np.broadcast_to(image, like._image.shape) if grey_as_colour else image
