"""What a report says, apart from how it looks. All text is shown as text, never as markup.

An image is a (y, x) or (y, x, channel) array: floats in [0, 1] (clipped), uint8, or a bool mask
that is black where true. Three channels are RGB; any other number is shown as their mean.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

from numpy.typing import NDArray

from unbleed.scans.derived import Image, expanding, held


@expanding("image")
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


class LazyLayers(Sequence[Layer]):
    """Each layer is made when it is asked for, so that only one need be in memory."""

    def __init__(self, makers: Sequence[Callable[[], Layer]]) -> None:
        self._makers = makers

    def __len__(self) -> int:
        return len(self._makers)

    def __iter__(self) -> Iterator[Layer]:
        return (make() for make in self._makers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._makers[index]
        return LazyLayers(chosen) if isinstance(index, slice) else chosen()


class Place(NamedTuple):
    """Somewhere to look. `box` is (left, top, width, height) in the panel's pixels."""

    box: tuple[int, int, int, int]
    reason: str


@expanding("before", "after")
@dataclass(frozen=True, eq=False)
class Panel:
    """One side or source: a slider between `before` and `after`, or `before` and a layer.

    If `after` is `before` itself, the picture is shown once, with no slider. `notes` say what was
    done to it, and `places` are listed and drawn on it.
    """

    title: str
    before: NDArray[Any]
    after: NDArray[Any]
    _: KW_ONLY
    layers: Sequence[Layer] = ()
    caption: str = ""
    notes: Sequence[str] = ()
    places: Sequence[Place] = ()

    @property
    def _images(self) -> tuple[Image, Image]:
        return held(self, "before"), held(self, "after")

    @property
    def _is_unchanged(self) -> bool:
        return operator.is_(*self._images)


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
    """The whole page. `status` is a word or two; it is marked as doubtful if there are warnings.

    `tone` colours it otherwise. `verdict` is a sentence that stands above all else, and `advice`
    lists what to try. A report `in_book` lies one folder below the book's overview, and links to
    that and to its neighbours. One that is `correctable` says how to start `unbleed review`.
    """

    title: str
    _: KW_ONLY
    status: str = ""
    messages: Sequence[str] = ()
    warnings: Sequence[str] = ()
    panels: Sequence[Panel] = ()
    tables: Sequence[Table] = ()
    figures: Sequence[Figure] = ()
    tone: Literal["good", "plain", "doubtful", "failed"] | None = None
    verdict: str = ""
    advice: Sequence[str] = ()
    in_book: bool = False
    correctable: bool = False
