"""How a fit shows itself in a notebook."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape

from unbleed.analysis.fit import Fit
from unbleed.analysis.plots import plot_fields, png_bytes
from unbleed.analysis.summary import summary


def fit_html(fit: Fit, lines: Sequence[str]) -> str:
    picture = b64encode(png_bytes(plot_fields(fit))).decode()
    table = summary(fit).to_html(float_format="{:.4g}".format, na_rep="")
    return (
        f"<p>{'<br>'.join(map(escape, lines))}</p>"
        f'<img src="data:image/png;base64,{picture}" style="max-width:100%" '
        'alt="Mixtures, sources, labels and their uncertainty">'
        f"<details><summary>Parameters</summary>{table}</details>"
    )
