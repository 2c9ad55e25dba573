"""A separation as the files of `unbleed separate`."""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from unbleed.analysis.fit import mean_values
from unbleed.inference.result import Result
from unbleed.models.linear.mixing import mix
from unbleed.report import Figure, Layer, Panel, Report, Table, write_report
from unbleed.result_sets import Writer, write_set
from unbleed.scans import Scan, write_grey
from unbleed.scans.forms import Form
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.writing import write_page

RESULT_VERSION = 1


def output_paths(folder: Path, sources: int, suffix: str) -> list[Path]:
    images = [(f"source_{n}{suffix}", f"labels_{n}.png") for n in range(1, sources + 1)]
    names = [*np.ravel(images), "posterior.nc", "report.html", "result.json"]
    return [folder / name for name in names]


def appearance(result: Result, source: int) -> np.ndarray:
    """A source (y, x, channel) as its anchor mixture would show it, were the others blank.

    The paper's brightness is shared out among the sources, so one alone is too dark.
    """
    values, anchors = mean_values(result), result.spec.anchors or ()
    commonest = result.label_probability.values.sum((2, 3)).argmax(1)
    others = values["class_mean"][np.arange(len(commonest)), commonest]
    others[source] = 0
    level = mix(values["mixing"], others[..., None, None])[anchors[source], :, 0, 0]
    if "background" in result.fields:
        level = level + result.fields.background.values[anchors[source]]
    return result._family("a page").as_data(result.sources.values[source] + np.float32(level))


def write_separation(
    result: Result, folder: Path, scans: Sequence[Scan], mirrored: Collection[int], force: bool
) -> None:
    """Images take the first scan's format, and are flipped back if their mixture was mirrored."""
    writers: dict[str, Writer] = {"posterior.nc": result.save}
    panels, settings = [], {**result.settings, "mirror": sorted(mirrored)}
    chosen = {**settings, "engine": result.engine, "spec": result.spec.to_dict()}
    for source, anchor in enumerate(result.spec.anchors or ()):
        own = (slice(None), slice(None, None, -1 if anchor + 1 in mirrored else 1))
        image, darkest = appearance(result, source)[own], result.spec.class_counts[source] - 1
        labels = 1 - result.labels.values[source][own] / np.float32(max(darkest, 1))
        scan = scans[anchor % len(scans)]
        like = scan if scan.suffix == scans[0].suffix else scans[0]
        pixels = _with_channels_of(like, image)
        sources = dict.fromkeys((each.name, each.sha256) for each in (scan, *scans))
        made = Provenance("separated", chosen, tuple(sources))
        page = partial(write_page, pixels=pixels, like=like, form=Form(), made=made)
        writers[f"source_{source + 1}{like.suffix}"] = page
        writers[f"labels_{source + 1}.png"] = partial(write_grey, image=labels, dpi=like.dpi)
        mixture = result.mixtures.values[anchor][own]
        doubt = 1 - result.label_probability.values[source].max(0)[own]
        layers = [
            Layer("Removed", image - mixture, limits=(0.5, 0)),
            Layer("Labels", labels, caption="White is the lightest class."),
            Layer(
                "Uncertainty", doubt, limits=(0.5, 0), caption="Dark where the label is in doubt."
            ),
        ]
        caption = f"Strongest in mixture {anchor + 1}: {scan.name}"
        panels.append(Panel(f"Source {source + 1}", mixture, image, layers=layers, caption=caption))
    status = "interrupted" if result.interrupted else "separated"
    said = [*(message for scan in scans for message in scan.warnings), *result.warnings]
    report = _report(result, status, panels, said)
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
        "verdict": {k: getattr(verdict, k) for k in ("status", "message", "advice", "notes")},
        "approximations": result.approximations,
        "parameters": mean_values(result),
        "warnings": said,
    }
    write_set(folder, writers, content, inputs=[scan.path for scan in scans], force=force)


def _with_channels_of(like: Scan, image: np.ndarray) -> np.ndarray:
    """Grey that came stored as colour goes back so, with its profile; lone bands stay grey."""
    grey_as_colour = like.pixels.shape[2] == 3 and not np.ptp(like.pixels, axis=2).any()
    return (
        np.broadcast_to(image, like.pixels.shape)
        if grey_as_colour and image.shape[2] == 1
        else image
    )


def _report(result: Result, status: str, panels: Sequence[Panel], warnings: list[str]) -> Report:
    summary = result.summary()
    summary = summary[~summary.fixed].drop(columns="fixed")
    rows = list(summary.itertuples(name=None))
    figures = []
    if result.engine == "gibbs" and len(result.verdict.table):
        from unbleed.analysis.plots import plot_trace, png_bytes

        caption = "For each parameter, the entry that mixes worst. The chains should overlap."
        figures.append(Figure("Traces", png_bytes(plot_trace(result)), caption=caption))
    said = [str(result.verdict), *result.verdict.notes, *result.approximations]
    return Report(
        "Separation",
        status=status,
        messages=[line for line in said if line not in result.warnings],
        warnings=warnings,
        panels=panels,
        tables=[Table("Parameters", ["", *summary.columns], rows, caption=repr(result.spec))],
        figures=figures,
    )
