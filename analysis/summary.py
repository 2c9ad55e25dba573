"""A fit in brief: its table of parameters, and how it shows itself in a notebook."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd

from unbleed.analysis.diagnostics import COLUMNS, diagnose
from unbleed.analysis.draws import entries
from unbleed.analysis.fit import Fit
from unbleed.errors import InputError


def summary(fit: Fit, prob: float = 0.9) -> pd.DataFrame:
    """Mean, standard deviation and equal-tailed interval of each parameter, with diagnostics.

    Entries that the model fixes are marked. A mean-field fit has only its estimates.
    """
    if not 0 < prob < 1:
        raise InputError(f"prob must lie between 0 and 1, not {prob}")
    listed = entries(fit.trace["posterior"].to_dataset())
    values = listed.values.reshape(
        len(listed.names), listed.values.shape[1] * listed.values.shape[2]
    )
    if fit.engine != "gibbs":
        return pd.DataFrame({"estimate": values[:, 0], "fixed": listed.fixed}, listed.names)
    columns = {"mean": np.nanmean(values, 1), "sd": np.nanstd(values, 1)}
    for tail in ((1 - prob) / 2, (1 + prob) / 2):
        columns[f"{100 * tail:g}%"] = np.nanquantile(values, tail, axis=1)
    figures = diagnose(fit).table.reindex(listed.names, columns=COLUMNS)
    return pd.DataFrame(columns, listed.names).join(figures).assign(fixed=listed.fixed)


def fit_html(fit: Fit, lines: Sequence[str]) -> str:
    from unbleed.analysis.plots import plot_fields, png_bytes  # Matplotlib is slow to import

    picture = b64encode(png_bytes(plot_fields(fit))).decode()
    table = summary(fit).to_html(float_format="{:.4g}".format, na_rep="")
    return (
        f"<p>{'<br>'.join(map(escape, lines))}</p>"
        f'<img src="data:image/png;base64,{picture}" style="max-width:100%" '
        'alt="Mixtures, sources, labels and their uncertainty">'
        f"<details><summary>Parameters</summary>{table}</details>"
    )
