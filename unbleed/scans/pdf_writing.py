"""Put restored pages back into their PDF, keeping its text, bookmarks and page sizes.

pikepdf holds every new stream in memory until it saves, and a book's pages may not fit. So it
saves the document with empty images, and their data is then appended one image at a time, as an
incremental update.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import pikepdf
import pypdfium2 as pdfium
from pikepdf import Dictionary, Name

from unbleed.outputs import atomic_write
from unbleed.scans import png
from unbleed.scans.pdf import open_pdf, open_viewer, own_colours, page_image
from unbleed.scans.raster import quantise, turn_back
from unbleed.scans.reading import read_scan

_ORIENTATION_OF_ROTATION = {0: 1, 90: 6, 180: 3, 270: 8}


def replace_pages(source: Path, target: Path, pictures: Mapping[int, Path]) -> None:
    """Copy `source` to `target`, showing the upright PNG `pictures[n]` on page n, losslessly."""
    with atomic_write(target) as temporary:
        with open_pdf(source) as (_, stored), temporary.open("wb") as file:
            places = {}
            for number in sorted(pictures):
                with open_viewer(source) as shown:  # anew: it keeps every image it has seen
                    places[number] = _place_empty_image(stored, stored.pages[number], shown[number])
            stored.save(
                file,
                deterministic_id=True,
                min_version="1.5",  # for 16-bit images
                object_stream_mode=pikepdf.ObjectStreamMode.disable,  # the update is of this kind
                compress_streams=False,
                stream_decode_level=pikepdf.StreamDecodeLevel.none,
            )
        if not places:
            return
        with pikepdf.open(temporary) as saved, temporary.open("r+b") as file:
            images = (
                _filled(saved.pages[number].Resources.XObject[name], pictures[number], orientation)
                for number, (name, orientation) in places.items()
            )
            _append_update(file, saved.trailer, images)


def _place_empty_image(
    pdf: pikepdf.Pdf, page: pikepdf.Page, view: pdfium.PdfPage
) -> tuple[str, int]:
    """Return the new image's name on the page, and the orientation in which it is drawn."""
    found = page_image(view, page)
    image = pdf.make_stream(b"", Type=Name.XObject, Subtype=Name.Image)
    # Pages may share their resources, so this one gets a copy before it is changed.
    resources = Dictionary(dict(page.resources.items()))
    resources.XObject = Dictionary(dict(resources.get("/XObject", Dictionary()).items()))
    page.obj.Resources = resources
    if found:
        name, orientation = found.name, found.orientation
        if own_colours(found.stream):
            image.ColorSpace = found.stream.ColorSpace
    else:  # a rendered page: cover it, so that its text can still be searched
        names = (f"/Restored{number}" for number in range(len(resources.XObject) + 1))
        name = next(name for name in names if name not in resources.XObject)
        orientation = _ORIENTATION_OF_ROTATION[view.get_rotation()]
        left, bottom, right, top = view.get_bbox()
        place = f"{right - left:.4f} 0 0 {top - bottom:.4f} {left:.4f} {bottom:.4f}"
        page.contents_add(b"q\n", prepend=True)
        page.contents_add(f"\nQ q {place} cm {name} Do Q\n".encode())
    resources.XObject[name] = image
    page.remove_unreferenced_resources()
    return name, orientation


def _filled(empty: pikepdf.Object, picture: Path, orientation: int) -> tuple[int, bytes, bytes]:
    """The object number, dictionary and data that take the place of an empty image."""
    ready = png.stored_rows(picture) if orientation == 1 else None
    if ready is None:
        scan = read_scan(picture)
        samples = quantise(turn_back(scan.pixels, orientation), scan.bit_depth)
        ready = samples.shape, scan.bit_depth, png.compress_rows(samples, scan.bit_depth)
    (height, width, channels), bits, rows = ready
    entries = empty.stream_dict
    entries.Width, entries.Height, entries.BitsPerComponent = width, height, bits
    entries.Filter = Name.FlateDecode
    entries.DecodeParms = Dictionary(
        Predictor=15, Colors=channels, BitsPerComponent=bits, Columns=width
    )
    colours = own_colours(empty)
    if not colours or colours.channels != channels:
        entries.ColorSpace = Name.DeviceRGB if channels == 3 else Name.DeviceGray
    return empty.objgen[0], _unparsed(entries, Length=len(rows)), rows


def _append_update(
    file: BinaryIO, trailer: pikepdf.Object, streams: Iterator[tuple[int, bytes, bytes]]
) -> None:
    """Redefine stream objects at the end of a file (ISO 32000-1, 7.5.6)."""
    file.seek(-40, 2)
    previous_table = int(file.read().rpartition(b"startxref")[2].split()[0])
    offsets = {}
    for number, entries, data in streams:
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
