"""Fuzz the parsers of file headers that are ours, from files made here.

Usage: headers.py png|jp2|jpeg|exif [SECONDS]. A finding is written to the working folder.
Each parser may give a result or an `InputError`, within 5 seconds and 1 GB. What it has read must
then be written as a PNG and as a JPEG.
"""

import io
import struct
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
from PIL import Image

with atheris.instrument_imports(include=["unbleed.scans"]):
    from unbleed import InputError
    from unbleed.scans import Scan, jpeg, jpeg2000, png, write_scan
    from unbleed.scans.metadata import exif
    from unbleed.scans.metadata.carried import Metadata, Outgoing
    from unbleed.scans.raster import Raster

FOLDER = Path(tempfile.mkdtemp())
DOT = Raster.of(np.zeros((1, 1), np.uint8))
XMP = b"""<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description
xmlns:tiff="http://ns.adobe.com/tiff/1.0/" tiff:Orientation="6"><tiff:Make>A</tiff:Make>
</rdf:Description></rdf:RDF>"""


def in_png(data: bytes) -> Metadata:
    chunks = [(kind, bytes(chunk[8:-4])) for kind, chunk in png.chunks_in(data)]
    return png.details_in(chunks)["metadata"]


def in_jp2(data: bytes) -> Metadata:
    boxes = jpeg2000.header_of(data).boxes
    jpeg2000.dpi_in(boxes.get(b"resc"))
    return jpeg2000.metadata_in(boxes)[1]


def in_jpeg(data: bytes) -> Metadata:
    segments, _ = jpeg.split(data)
    jpeg.size_in(segments)
    return jpeg.metadata_in(segments)[1]


PARSERS: dict[str, Callable[[bytes], Metadata]] = {
    "png": in_png,
    "jp2": in_jp2,
    "jpeg": in_jpeg,
    "exif": lambda data: Metadata.of(exif.parsed(data)),
}


def seeds(kind: str) -> list[bytes]:
    tags = Image.Exif()
    tags.update({274: 6, 315: "Artist", 282: 300.0, 700: XMP, 33723: b"\x1c\2\x6e\0\1A"})
    tags.get_ifd(exif.EXIF).update({37510: b"UNICODE\0\0A", 40962: 3})
    if kind == "exif":
        return [tags.tobytes()[6:], exif.block(exif.parsed(tags.tobytes())[0])]
    Image.new("RGB", (3, 2)).save(file := io.BytesIO(), "JPEG", exif=tags, comment="c", dpi=(9, 9))
    read = jpeg.decode(file.getvalue())
    scan = Scan(pixels=read.to_pixels(), bit_depth=8, dpi=read.dpi, _metadata=read.metadata)
    made = write_scan(FOLDER / "seed", scan.pixels, scan, format=kind).read_bytes()
    body = b"iCCP" + b"a\0\0" + zlib.compress(b"profile")
    more = {"png": made[:33] + struct.pack(">I", len(body) - 4) + body + bytes(4) + made[33:]}
    return [made, more.get(kind, made[:-2] + b"\xff\xdc\0\4\0\2\xff\xd9")]


def attempt(parse: Callable[[bytes], Metadata], data: bytes) -> None:
    with suppress(InputError):
        metadata = parse(data)
        if metadata.tags or metadata.xmp or metadata.iptc or metadata.texts:
            png.write(FOLDER / "out", DOT, Outgoing.of(metadata, (1, 1), "image/png", None))
            jpeg.write(FOLDER / "out", DOT, Outgoing.of(metadata, (1, 1), "image/jpeg", None), 50)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    kind, seconds = sys.argv[1], (sys.argv[2:] or ["60"])[0]
    (corpus := FOLDER / "corpus").mkdir()
    for number, seed in enumerate(seeds(kind)):
        (corpus / str(number)).write_bytes(seed)
    caps = [f"-max_total_time={seconds}", "-timeout=5", "-rss_limit_mb=1024", "-max_len=32768"]
    atheris.Setup([sys.argv[0], *caps, str(corpus)], lambda data: attempt(PARSERS[kind], data))
    atheris.Fuzz()
