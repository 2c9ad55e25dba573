"""What a report says, apart from how it looks. All text is shown as text, never as markup.

An image is a (y, x) or (y, x, channel) array: floats in [0, 1] (clipped), uint8, or a bool mask
that is black where true. Three channels are RGB; any other number is shown as their mean.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Layer:
    """Another view of a panel, such as the removed layer, the ink mask or the uncertainty.

    `limits` are the values shown as black and as white: `(0.5, 0)` shows 0 as white and 0.5 as
    black, without a copy of the image. A layer may be smaller than its panel; it is stretched.
    """

    name: str
    image: NDArray[Any]
    _: KW_ONLY
    caption: str = ""
    limits: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    """One side or source: a slider between `before` and `after`, or `before` and a layer."""

    title: str
    before: NDArray[Any]
    after: NDArray[Any]
    _: KW_ONLY
    layers: Sequence[Layer] = ()
    caption: str = ""


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers. Floats get four significant digits; None and NaN get a dash."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    _: KW_ONLY
    caption: str = ""


@dataclass(frozen=True)
class Figure:
    """A finished plot, as the bytes of a PNG file."""

    title: str
    png: bytes
    _: KW_ONLY
    caption: str = ""


@dataclass(frozen=True, eq=False)
class Report:
    """The whole page. `status` is a word or two; it is marked as doubtful if there are warnings."""

    title: str
    _: KW_ONLY
    status: str = ""
    messages: Sequence[str] = ()
    warnings: Sequence[str] = ()
    panels: Sequence[Panel] = ()
    tables: Sequence[Table] = ()
    figures: Sequence[Figure] = ()
