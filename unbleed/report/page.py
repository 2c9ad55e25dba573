"""Fill the templates."""

import math
import os
from base64 import b64encode
from collections.abc import Iterator
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unbleed import __version__
from unbleed.outputs import atomic_write
from unbleed.report.description import Report, Table

if TYPE_CHECKING:
    import jinja2


def write_report(path: str | os.PathLike[str], report: Report) -> Path:
    """Write `report` atomically as one HTML file that needs no other file and no network.

    Only the links of a report `in_book` lead to other files.

    Returns
    -------
    Path
    """
    return write_page(Path(path), "report.html", report=report)


def write_page(path: Path, template: str, **content: Any) -> Path:
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        file.writelines(rendered(template, **content))
    return path


def rendered(template: str, **content: Any) -> Iterator[bytes]:
    """In pieces, so that only one panel's encoded images are in memory at a time."""
    pieces = _environment().get_template(template).generate(**content)
    return (piece.encode(errors="backslashreplace") for piece in pieces)


@cache
def _environment() -> "jinja2.Environment":
    import jinja2
    from markupsafe import Markup

    from unbleed.report import images

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(version=__version__, review=None)
    environment.filters.update(
        cell=_cell,
        numeric_columns=_numeric_columns,
        # Base 64 holds nothing to escape, and there are megabytes of it.
        embed=lambda data, kind: Markup(f"data:image/{kind};base64,{b64encode(data).decode()}"),
        reduction=images.reduction,
        pictures=images.pictures_of,
    )
    return environment


def _numeric_columns(table: Table) -> set[int]:
    return {n for row in table.rows for n, value in enumerate(row) if isinstance(value, Real)}


def _cell(value: Any) -> str:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "\N{EN DASH}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
    return str(value)
