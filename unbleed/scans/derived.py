"""Images that are computed a part at a time. A page of floats is four times the size of its file's
samples, and a restoration would hold six."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, cast

import numpy as np


class Derived:
    """`function` of each pixel of some images (y, x, ...). Indexed by place, it gives arrays."""

    def __init__(self, function: Callable[..., np.ndarray], *images: "Image") -> None:
        self.function, self.images = function, images
        corner = self[:1, :1]
        self.shape: tuple[int, ...] = (*images[0].shape[:2], *corner.shape[2:])
        self.dtype, self.ndim, self.size = corner.dtype, corner.ndim, math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, window: Any) -> np.ndarray:
        return self.function(*(image[window] for image in self.images))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        whole = np.empty(self.shape, dtype or self.dtype)
        for rows in row_bands(self):
            whole[rows] = self[rows]
        return whole

    @cached_property
    def kept(self) -> np.ndarray:
        """One array for all who hold this."""
        return np.asarray(self)


type Image = np.ndarray | Derived


def row_bands(image: Image, multiple: int = 1) -> Iterator[slice]:
    """Bands of rows that fit the processor's cache, so no page-sized temporary is needed."""
    step = multiple * max(1, 2**17 // max(multiple * math.prod(image.shape[1:]), 1))
    return (slice(top, top + step) for top in range(0, len(image), step))


def as_shares(samples: np.ndarray, white: float) -> Derived:
    """Integers as float32 shares of `white`."""
    return Derived(partial(_share, white), samples)


def _share(white: float, samples: np.ndarray) -> np.ndarray:
    shares = samples.astype(np.float32)  # NumPy's own casting inside an operator is slower
    shares /= np.float32(white)
    return shares


class _Expanding:
    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, owner: Any, kind: type | None = None) -> Any:
        if owner is None:
            return self
        value = vars(owner)[self.name]
        return value.kept if isinstance(value, Derived) else value

    def __set__(self, owner: Any, value: Any) -> None:
        vars(owner)[self.name] = value


def expanding[T](*names: str) -> Callable[[type[T]], type[T]]:
    """Let these fields of a dataclass be given as `Derived`. They become arrays once read."""

    def decorate(kind: type[T]) -> type[T]:
        for name in names:
            setattr(kind, name, _Expanding(name))
        return kind

    return decorate


def deferred(image: Image) -> np.ndarray:
    """For such a field, whose type is what its readers get."""
    return cast(np.ndarray, image)


def held(owner: Any, name: str) -> Any:
    """Such a field, without making an array of it."""
    value = vars(owner)[name]
    return vars(value).get("kept", value) if isinstance(value, Derived) else value
