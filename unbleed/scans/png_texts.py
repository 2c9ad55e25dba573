"""PNG's metadata: its text chunks, and the EXIF, XMP and IPTC that they can hold."""

import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from unbleed.scans.metadata import exif, iptc
from unbleed.scans.metadata.carried import Metadata, Outgoing, decoded
from unbleed.scans.metadata.directories import Directory

_XMP, _PROFILE = "XML:com.adobe.xmp", "Raw profile type "
_MOST_TEXT = 2**26
# ImageMagick's copies of the file's times and of EXIF's figures, which would be stale.
_OF_THE_OLD_FILE = ("date:", "exif:", "tiff:", "Thumb::")


def inflated(data: bytes, most: int) -> bytes:
    stream = zlib.decompressobj()
    found = stream.decompress(data, max(most, 1))
    if not stream.eof:
        raise zlib.error("it is cut short or too long")
    return found


def metadata_in(chunks: Sequence[tuple[str, bytes]]) -> tuple[Directory, Metadata]:
    texts, profiles, room, damaged = [], {}, _MOST_TEXT, False
    for kind, body in chunks:
        if kind in ("tEXt", "zTXt", "iTXt"):
            try:
                keyword, text = _text(kind, body, room)
            except (zlib.error, IndexError):
                damaged, room = True, room // 2
                continue
            room -= len(text)
            if keyword.startswith(_PROFILE):
                profiles[keyword.removeprefix(_PROFILE).lower()] = _from_hex(text)
            elif keyword == _XMP:
                profiles["xmp"] = text
            elif not keyword.startswith(_OF_THE_OLD_FILE):
                texts.append((keyword, decoded(text)))
    block = dict(chunks).get("eXIf") or profiles.get("exif") or profiles.get("app1")
    tags = exif.parsed(block) if block else ({}, True)
    records = profiles.get("iptc") or profiles.get("8bim", b"")
    found = Metadata.of(tags, [profiles.get("xmp", b"")], records, texts)
    return tags[0], replace(found, damaged=found.damaged + ("text",) * damaged)


def _text(kind: str, body: bytes, most: int) -> tuple[str, bytes]:
    keyword, _, text = body.partition(b"\0")
    if kind == "iTXt":
        packed, text = text[0], text[2:].split(b"\0", 2)[2]
    else:
        packed, text = kind == "zTXt", text[kind == "zTXt" :]
    return keyword.decode("latin-1"), inflated(text, most) if packed else text


def _from_hex(text: bytes) -> bytes:
    """After an empty line, a name and a length."""
    with suppress(ValueError, IndexError):
        return bytes.fromhex(text.split(b"\n", 3)[3].decode())
    return b""


def chunks_of(metadata: Outgoing) -> Iterator[tuple[str, bytes]]:
    if metadata.tags:
        yield "eXIf", exif.block(metadata.tags)
    if metadata.xmp:
        yield "iTXt", _XMP.encode() + bytes(5) + bytes(metadata.xmp)
    if metadata.iptc:
        records = iptc.wrapped(metadata.iptc)
        text = f"\nIPTC profile\n{len(records):8}\n{records.hex('\n', -36)}\n"
        yield "zTXt", f"{_PROFILE}iptc\0\0".encode() + zlib.compress(text.encode())
    for keyword, text in metadata.texts:
        name = re.sub("[^ -~\xa1-\xff]", "?", keyword)[:79].strip().encode("latin-1") or b"Comment"
        yield "iTXt", name + bytes(5) + text.encode(errors="replace")
