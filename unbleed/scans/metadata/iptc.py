"""IPTC records, and the Photoshop resources that usually wrap them."""

import struct
from collections.abc import Iterator

_RESOURCE, _IS_COPYRIGHTED, _RIGHTS_URL = 0x0404, 0x040A, 0x040B
_PREVIEW = {(2, 125), (2, 200), (2, 201), (2, 202)}


def records(data: bytes) -> bytes:
    """Without wrapping, padding or a preview."""
    if data.startswith(b"8BIM"):
        data = b"".join(body for number, body in _resources(data) if number == _RESOURCE)
    kept, at = [], 0
    while data[at : at + 1] == b"\x1c" and at + 5 <= len(data):
        record, dataset, length = struct.unpack_from(">BBH", data, at + 1)
        start = at + 5 + (length & 0x7FFF if length >= 0x8000 else 0)
        end = start + (int.from_bytes(data[at + 5 : start]) if length >= 0x8000 else length)
        if end <= len(data) and (record, dataset) not in _PREVIEW:
            kept.append(data[at:end])
        at = end
    return b"".join(kept)


def rights(data: bytes) -> Iterator[tuple[str, bytes]]:
    """What Photoshop's other resources say of them."""
    for number, body in _resources(data) if data.startswith(b"8BIM") else ():
        if number == _IS_COPYRIGHTED and body.strip(b"\0"):
            yield "Copyrighted", b"True"
        elif number == _RIGHTS_URL:
            yield "Rights URL", body


def _resources(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + 12 <= len(data):
        start = at + 6 + (data[at + 6] + 2) // 2 * 2 + 4  # past a name of even length, and a size
        size = int.from_bytes(data[start - 4 : start])
        yield int.from_bytes(data[at + 4 : at + 6]), data[start : start + size]
        at = start + size + size % 2


def wrapped(data: bytes) -> bytes:
    return b"8BIM" + struct.pack(">HHI", _RESOURCE, 0, len(data)) + data + bytes(len(data) % 2)
