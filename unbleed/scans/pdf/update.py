"""Streams added to the end of a saved PDF, one at a time (ISO 32000-1, 7.5.6)."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import pikepdf
from pikepdf import Dictionary


def append_streams(
    file: BinaryIO, trailer: pikepdf.Object, streams: Iterator[tuple[pikepdf.Object, bytes]]
) -> None:
    """Give each stream object, with its dictionary as it now is, new data."""
    file.seek(-40, 2)
    previous_table = int(file.read().rpartition(b"startxref")[2].split()[0])
    offsets = {}
    for stream, data in streams:
        number, entries = stream.objgen[0], _unparsed(stream.stream_dict, Length=len(data))
        offsets[number] = file.tell()
        file.writelines(
            [b"%d 0 obj\n%b\nstream\n" % (number, entries), data, b"\nendstream\nendobj\n"]
        )
    table = file.tell()
    file.write(b"xref\n0 1\n0000000000 65535 f \n")
    file.writelines(b"%d 1\n%010d 00000 n \n" % entry for entry in sorted(offsets.items()))
    ending = _unparsed(trailer, Prev=previous_table)
    file.write(b"trailer\n%b\nstartxref\n%d\n%%%%EOF\n" % (ending, table))


def _unparsed(dictionary: pikepdf.Object, **changes: Any) -> bytes:
    entries = dict(dictionary.items()) | {f"/{key}": value for key, value in changes.items()}
    return Dictionary(entries).unparse()
