"""Options that `separate` and `compare` share, and how their text becomes values."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from unbleed.errors import InputError
from unbleed.models.linear.spec import ModelSpec

Images = Annotated[
    list[Path],
    typer.Argument(help="Registered images, or one file whose pages or bands are the mixtures."),
]
Mirror = Annotated[
    list[int] | None,
    typer.Option(help="Flip this image, counted from 1, left to right first. May be repeated."),
]
Chains = Annotated[int | None, typer.Option(min=1, help="Chains to run.", show_default="4")]
Draws = Annotated[
    int | None,
    typer.Option(min=1, help="Draws to keep in each chain.  [default: 400, or more if needed]"),
]
Tune = Annotated[
    int | None, typer.Option(min=0, help="Sweeps to discard first.", show_default="60")
]
PresetName = Literal["default", "paper", "real-paper"]
Preset = Annotated[
    PresetName,
    typer.Option(help="The settings that the other options change. real-paper suits scans."),
]
PRESETS: dict[str, Callable[..., ModelSpec]] = {
    "default": ModelSpec,
    "paper": ModelSpec.paper,
    "real-paper": ModelSpec.real_paper,
}


def value_of(text: str) -> Any:
    """A whole number, a decimal, none, true, false or a word; a tuple if `text` has commas."""
    if "," in text:
        return tuple(map(value_of, text.split(",")))
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"none": None, "true": True, "false": False}.get(text.strip().lower(), text.strip())


def assignments(option: str, texts: list[str] | None) -> dict[str, Any]:
    """Repeated NAME=VALUE options, where a name may have hyphens for underscores."""
    found = {}
    for text in texts or ():
        name, _, value = text.partition("=")
        if not value:
            raise InputError(f"{option} takes NAME=VALUE, not {text!r}")
        found[name.strip().replace("-", "_")] = value_of(value)
    return found


def draw_off_screen() -> None:
    """Plots go into files, and must not need or open a display."""
    os.environ["MPLBACKEND"] = "Agg"
