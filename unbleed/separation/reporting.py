"""A separation in plain words, tables and plots."""

import re
from collections.abc import Sequence
from typing import Literal

from unbleed.inference.result import Result
from unbleed.report import Figure, Panel, Report, Table
from unbleed.separation.assessment import Assessment
from unbleed.separation.row_names import row_names, spec_in_words, unit_of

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
        said.append(f"A dark border, {border:.1%} of the image, was not fitted and is as scanned.")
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
