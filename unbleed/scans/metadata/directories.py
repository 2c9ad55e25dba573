"""The directories of tags in TIFF and EXIF, with each value's bytes as they are.

Pillow would rewrite text that is not ASCII, and tifffile can't write an EXIF directory.
"""

import struct
from collections.abc import Collection, Iterator, Mapping
from typing import IO, NamedTuple, Self

import numpy as np

BYTE, ASCII, SHORT, LONG, FRACTION, LONG8, UTF8 = 1, 2, 3, 4, 5, 16, 129
# By type: the bytes in a value, and in each number of it.
_SIZES = {1: (1, 1), 2: (1, 1), 3: (2, 2), 4: (4, 4), 5: (8, 4), 6: (1, 1), 7: (1, 1), 8: (2, 2)}
_SIZES |= {9: (4, 4), 10: (8, 4), 11: (4, 4), 12: (8, 8), 13: (4, 4), 16: (8, 8), 17: (8, 8)}
_SIZES |= {18: (8, 8), 129: (1, 1)}
EXIF, GPS, INTEROPERABILITY = 34665, 34853, 40965
_LEADS_TO = {0: (EXIF, GPS), EXIF: (INTEROPERABILITY,)}
_USER_COMMENT, _IPTC = 37510, 33723
_MOST_TAGS, _MOST_BYTES = 4096, 2**26


class Value(NamedTuple):
    """`data` is little-endian."""

    kind: int
    data: bytes

    @classmethod
    def text(cls, text: str) -> Self:
        return cls(ASCII, text.encode(errors="replace") + b"\0")

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.data) // _SIZES[self.kind][0]

    @property
    def number(self) -> float:
        """The first, of whole numbers or fractions."""
        whole, each = _SIZES[self.kind]
        first, last = (int.from_bytes(self.data[at:][:each], "little") for at in (0, each))
        return first if whole == each else first / last if last else 0


type Directory = Mapping[int, Value | Directory]


class TiffLayout(NamedTuple):
    order: str = "<"
    big: bool = False

    @classmethod
    def of(cls, start: bytes) -> Self:
        if start[:4] not in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            raise ValueError("it is not laid out as TIFF")
        return cls("<" if start[:2] == b"II" else ">", b"+" in start[2:4])

    @property
    def offset(self) -> struct.Struct:
        """The first directory's lies as far into the file as it is long."""
        return struct.Struct(self.order + "IQ"[self.big])

    @property
    def tags(self) -> struct.Struct:
        return struct.Struct(self.order + "HQ"[self.big])

    @property
    def entry(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHI4s", "HHQ8s")[self.big])


def entries(
    file: IO[bytes], layout: TiffLayout, offset: int
) -> Iterator[tuple[int, int, int, bytes]]:
    """Each tag, with its type, its count, and its value or the offset of that."""
    file.seek(offset)
    (count,) = layout.tags.unpack(file.read(layout.tags.size))
    return layout.entry.iter_unpack(file.read(min(count, _MOST_TAGS) * layout.entry.size))


def read(
    file: IO[bytes], offset: int | None = None, skipped: Collection[int] = ()
) -> tuple[Directory, bool]:
    """The directory at `offset`, or the first, with those that it leads to. And if it is whole."""
    size, room, whole = file.seek(0, 2), _MOST_BYTES, True
    file.seek(0)
    layout = TiffLayout.of(start := file.read(16))

    def value(tag: int, kind: int, count: int, held: bytes) -> Value:
        nonlocal room
        length, at = count * _SIZES[kind][0], layout.offset.unpack(held)[0]
        if length > len(held):
            if at + length > size or length > room:
                raise ValueError
            file.seek(at)
            held, room = file.read(length), room - length
        return _swapped(tag, Value(kind, held[:length]), layout)

    def directory(at: int, own: int) -> Directory:
        nonlocal whole
        found: dict[int, Value | Directory] = {}
        leads = list(_LEADS_TO.get(own, ()))
        for tag, kind, count, held in entries(file, layout, at):
            try:
                if tag in leads:
                    leads.remove(tag)
                    found[tag] = directory(int(value(tag, kind, count, held).number), tag)
                elif tag not in (EXIF, GPS, INTEROPERABILITY) and tag not in skipped and count:
                    found[tag] = value(tag, kind, count, held)
            except (ValueError, KeyError, OverflowError, OSError, struct.error):
                whole = False
        return found

    first = layout.offset.unpack_from(start, layout.offset.size)[0] if offset is None else offset
    return directory(first, 0), whole


def _swapped(tag: int, value: Value, layout: TiffLayout) -> Value:
    if layout.order == "<" or tag == _IPTC:  # which is bytes, whatever type it is given
        return value
    data, each, start = value.data, _SIZES[value.kind][1], 0
    if tag == _USER_COMMENT and data.startswith(b"UNICODE\0"):
        data, each, start = data[: len(data) // 2 * 2], 2, 8
    turned = np.frombuffer(data[start:], f"u{each}").byteswap().tobytes()
    return Value(value.kind, data[:start] + turned)


def packed(directory: Directory, offset: int, big: bool = False) -> bytes:
    """A little-endian directory and its values, to be placed at an even `offset`."""
    layout = TiffLayout(big=big)
    head, tail = [layout.tags.pack(len(directory))], bytearray()
    start = offset + layout.tags.size + len(directory) * layout.entry.size + layout.offset.size
    for tag, value in sorted(directory.items()):
        here = layout.offset.pack(start + len(tail))
        if not isinstance(value, Value):
            tail += packed(value, start + len(tail), big)
            value = Value(LONG8 if big else LONG, here)
        if outside := len(value.data) > len(here):
            tail += value.data + bytes(len(value.data) % 2)
        head.append(
            layout.entry.pack(tag, value.kind, value.count, here if outside else value.data)
        )
    return b"".join([*head, bytes(layout.offset.size), tail])


def add_to_file(file: IO[bytes], added: Directory) -> None:
    """Give a little-endian TIFF of one page a new directory at its end, with the `added` tags."""
    own, _ = read(file)
    file.seek(0)
    layout = TiffLayout.of(file.read(4))
    end = file.seek(0, 2)
    file.write(bytes(end % 2) + packed({**added, **own}, end + end % 2, layout.big))
    file.seek(layout.offset.size)
    file.write(layout.offset.pack(end + end % 2))
