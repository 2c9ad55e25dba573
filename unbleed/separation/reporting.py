"""A separation in plain words, tables and plots."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from unbleed.errors import counted
from unbleed.inference.result import Result
from unbleed.models.linear.spec import ModelSpec
from unbleed.report import Figure, Panel, Report, Table
from unbleed.separation.assessment import Assessment

_TONES: dict[str, Literal["doubtful", "failed"]] = {
    "doubtful": "doubtful",
    "not separated": "failed",
}
_STATISTICS = {
    "variance": "How far the images are from the fit",
    "skewness": "Whether they stray more to the dark or to the light",
    "kurtosis": "Whether a few pixels stray very far",
    "neighbour correlation": "Grain, strokes or shapes that are left over",
    "channel correlation": "Whether the colours stray together",
    "mixture correlation": "Whether the images stray together",
    "distant correlation": "Stains and uneven light that are left over",
    "median deviation": "How far most pixels are from the fit",
    "tail ratio": "How much further the worst pixels are",
    "sign correlation": "Whether neighbours stray the same way",
}
_COLUMNS = {"r_hat": "R-hat", "ess_bulk": "Bulk ESS", "ess_tail": "Tail ESS", "mcse_mean": "MCSE"}


def describe(
    result: Result,
    inputs: Sequence[str],
    assessment: Assessment | None,
    panels: Sequence[Panel],
    warnings: Sequence[str],
) -> Report:
    """An interrupted fit has no `assessment`."""
    names = row_names(result)

    def in_words(line: str) -> str:
        return re.sub(r"\w+\[[\d, ]+\]", lambda entry: _quoted(names, entry[0]), line)

    said = [
        str(result.verdict),
        spec_in_words(result.spec),
        *result.verdict.notes,
        *result.approximations,
    ]
    if border := float(result.mixtures.isnull().mean()):
        said.append(f"A border, {border:.1%} of the image, was not fitted and is as scanned.")
    said = [line for line in said if line not in result.warnings]
    figures = []
    if result.engine == "gibbs" and len(result.verdict.table):
        from unbleed.analysis.plots import plot_trace, png_bytes

        caption = "For each parameter, the entry that mixes worst. The chains should overlap."
        traces = plot_trace(result)
        for ax in traces.axes:
            ax.set(xlabel=names.get(ax.get_xlabel(), ax.get_xlabel()), ylabel="")
        figures.append(Figure("Traces", png_bytes(traces), caption=caption))
    checks = [_check_table(assessment)] if assessment else []
    return Report(
        f"Separation of {_listed(inputs)}",
        status=assessment.outcome if assessment else "interrupted",
        tone=_TONES.get(assessment.outcome) if assessment else "doubtful",
        verdict=str(assessment or ""),
        advice=assessment.advice if assessment else (),
        messages=[
            in_words(line.replace("Not assessed:", "Convergence not assessed:")) for line in said
        ],
        warnings=[in_words(line) for line in warnings],
        panels=panels,
        tables=[*checks, _parameter_table(result, names)],
        figures=figures,
    )


def _listed(names: Sequence[str]) -> str:
    return " and ".join(names) if len(names) < 3 else f"{names[0]} to {names[-1]}"


def _quoted(names: dict[str, str], entry: str) -> str:
    return f'"{names[entry]}"' if entry in names else entry


def _check_table(assessment: Assessment) -> Table:
    table = assessment.check.table[["observed", "5%", "95%", "flagged"]]
    rows = [
        (name.capitalize(), seen, f"{low:z.2f} to {high:z.2f}", differs, _STATISTICS[name])
        for name, seen, low, high, differs in table.round(2).itertuples()
    ]
    return Table(
        "Predictive check",
        ["Of what the fit leaves over", "Your images", "Simulated", "Differs", "What it measures"],
        rows,
        caption="Your images beside images that were simulated from the fit, nine in ten of which "
        "lie in the range. Real paper always differs in some of these; only a large gap changes "
        "the verdict.",
    )


def _parameter_table(result: Result, names: dict[str, str]) -> Table:
    summary = result.summary()
    summary = summary[~summary.fixed].drop(columns="fixed")
    return Table(
        "Parameters",
        ["Parameter", "Unit", *(_COLUMNS.get(name, name.capitalize()) for name in summary.columns)],
        [
            (names[entry], unit_of(entry, result.spec), *figures)
            for entry, *figures in summary.itertuples(name=None)
        ],
        caption=repr(result.spec),
    )


_SUBJECTS = {
    "mixing": "Weight of {source} in {mixture}",
    "class_mean": "Level of {source}",
    "class_var": "Variance of {source}",
    "class_cov": "Covariance of {source}",
    "smooth_var": "Variance between neighbours in {source}",
    "noise_var": "Noise variance of {mixture}",
    "noise_cov": "Noise covariance of {mixture}",
    "beta": "Coupling of neighbouring labels in {source}",
}
_COLOURS = ("red", "green", "blue")


def spec_in_words(spec: ModelSpec) -> str:
    classes = " and ".join(map(str, dict.fromkeys(spec.class_counts)))
    variants = {
        "mix in optical density": spec.density,
        f"lie on paper whose tone can change over {spec.background} pixels": spec.background,
        "have strokes with pale edges": spec.edges,
        "cast a blurred ghost": spec.ghost_blur,
        "may have marks of any hue": spec.stray_hue,
        "are smooth inside each region": spec.source_prior == "smooth",
        "have labels for each channel": spec.channel_labels == "independent",
        "vary by another amount in each class": spec.class_variance == "free",
    }
    sources = ", and ".join(words for words, chosen in variants.items() if chosen)
    noise = f"Student-t with {spec.tails:g} degrees of freedom" if spec.tails else "normal"
    return (
        f"The model has {counted(spec.sources, 'source')} of {classes} classes, which "
        f"{sources or 'mix linearly under even light'}. The noise is {noise}."
    )


def unit_of(entry: str, spec: ModelSpec) -> str:
    level = "log of the light" if spec.density else "share of white"
    units = {"mixing": "ratio", "beta": "log odds an edge", "class_mean": level}
    return units.get(entry.partition("[")[0], f"{level}, squared")


def row_names(result: Result) -> dict[str, str]:
    """By the names in `result.summary()`, such as "class_mean[1, 0, 2]"."""
    names = {}
    for variable, draws in result.tree["posterior"].dataset.items():
        one = draws.isel(chain=0, draw=0)
        for index in np.ndindex(one.shape):
            entry = f"{variable}{list(index) if index else ''}"
            at = dict(zip(map(str, one.dims), index, strict=True))
            names[entry] = _name(str(variable), _without_planes(at, result), result)
    return names


def _without_planes(at: dict[str, int], result: Result) -> dict[str, int]:
    """A plane is one channel of one mixture."""
    if "plane" not in at:
        return at
    channels = result.mixtures.sizes["channel"]
    indices = *divmod(at["plane"], channels), *divmod(at["other_plane"], channels)
    return dict(zip(("mixture", "channel", "other_mixture", "other_channel"), indices, strict=True))


def _name(variable: str, at: Mapping[str, int], result: Result) -> str:
    subject = _SUBJECTS.get(variable, variable.replace("_", " ").capitalize())
    words = {dim: _word(dim, at, result) for dim in at}
    # The second index of a covariance, and a source's own channel, are set against the first.
    rest = [dim for dim in at if f"{{{dim}}}" not in subject and words[dim]]
    others = [dim for dim in rest if dim.startswith("other_") or dim == "source_channel"]
    first = [subject.format_map(words), *(words[dim] for dim in rest if dim not in others)]
    link = " from " if "source_channel" in at else " with "
    return link.join(filter(None, (", ".join(first), ", ".join(words[dim] for dim in others))))


def _word(dim: str, at: Mapping[str, int], result: Result) -> str:
    index, channels = at[dim], result.mixtures.sizes["channel"]
    if dim.endswith("channel"):
        return {1: "", 3: _COLOURS[index % 3]}.get(channels, f"channel {index + 1}")
    if dim == "class_id":
        several = result.spec.class_counts[at["source"]] > 2
        return "paper" if index == 0 else f"ink {index}" if several else "ink"
    return f"{'image' if dim.endswith('mixture') else dim.replace('_', ' ')} {index + 1}"
