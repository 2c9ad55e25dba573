"""Put restored pages back into their PDF, keeping its text, bookmarks and page sizes."""

import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

import pikepdf
import pypdfium2 as pdfium
from pikepdf import Dictionary, Name

from unbleed.outputs import atomic_write
from unbleed.scans import png
from unbleed.scans.pdf import open_pdf, own_colours, page_image
from unbleed.scans.raster import quantise, turn_back
from unbleed.scans.reading import read_scan

_BATCH_BYTES = 2**25
_ORIENTATION_OF_ROTATION = {0: 1, 90: 6, 180: 3, 270: 8}


def replace_pages(source: Path, target: Path, pictures: Mapping[int, Path]) -> None:
    """Copy `source` to `target`, showing the upright PNG `pictures[n]` on page n, losslessly."""
    with atomic_write(target) as temporary, open_pdf(source) as (shown, stored), ExitStack() as end:
        scratch = end.enter_context(tempfile.TemporaryDirectory(prefix="unbleed-"))
        waiting = sorted(pictures, reverse=True)
        while waiting:
            # A new stream stays in memory until the save, but one copied from an open file is
            # read only as it is written. So the images go through scratch files, a few at a time.
            batch, path, numbers = pikepdf.new(), Path(scratch, f"{len(waiting)}.pdf"), []
            with batch:
                batch.Root.Images, size = pikepdf.Array(), 0
                while waiting and size < _BATCH_BYTES:
                    numbers.append(number := waiting.pop())
                    with closing(shown[number]) as view:
                        turn = _orientation(view, stored.pages[number])
                    batch.Root.Images.append(_image(batch, pictures[number], turn))
                    size += pictures[number].stat().st_size
                _save(batch, path)
            images = end.enter_context(pikepdf.open(path)).Root.Images
            for number, image in zip(numbers, images, strict=True):
                with closing(shown[number]) as view:
                    _show(stored.copy_foreign(image), view, stored.pages[number])
        _save(stored, temporary)


def _save(pdf: pikepdf.Pdf, path: Path) -> None:
    with path.open("wb") as file:
        pdf.save(
            file,
            deterministic_id=True,
            min_version="1.5",  # for 16-bit images
            compress_streams=False,
            stream_decode_level=pikepdf.StreamDecodeLevel.none,
        )


def _orientation(view: pdfium.PdfPage, page: pikepdf.Page) -> int:
    found = page_image(view, page)
    return found.orientation if found else _ORIENTATION_OF_ROTATION[view.get_rotation()]


def _image(pdf: pikepdf.Pdf, picture: Path, orientation: int) -> pikepdf.Object:
    ready = png.stored_rows(picture) if orientation == 1 else None
    if ready is None:
        scan = read_scan(picture)
        samples = quantise(turn_back(scan.pixels, orientation), scan.bit_depth)
        ready = samples.shape, scan.bit_depth, png.compress_rows(samples, scan.bit_depth)
    (height, width, channels), bits, rows = ready
    return pdf.make_stream(
        rows,
        Type=Name.XObject,
        Subtype=Name.Image,
        Width=width,
        Height=height,
        BitsPerComponent=bits,
        ColorSpace=Name.DeviceRGB if channels == 3 else Name.DeviceGray,
        Filter=Name.FlateDecode,
        DecodeParms=Dictionary(Predictor=15, Colors=channels, BitsPerComponent=bits, Columns=width),
    )


def _show(image: pikepdf.Object, view: pdfium.PdfPage, page: pikepdf.Page) -> None:
    found = page_image(view, page)
    # Pages may share their resources, so this one gets a copy before it is changed.
    resources = Dictionary(dict(page.resources.items()))
    resources.XObject = Dictionary(dict(resources.get("/XObject", Dictionary()).items()))
    page.obj.Resources = resources
    if found:
        colours = own_colours(found.stream)
        if colours and colours.channels == image.DecodeParms.Colors:
            image.ColorSpace = found.stream.ColorSpace
        resources.XObject[found.name] = image
    else:  # a rendered page: cover it, so that its text can still be searched
        names = (f"/Restored{number}" for number in range(len(resources.XObject) + 1))
        name = next(name for name in names if name not in resources.XObject)
        resources.XObject[name] = image
        left, bottom, right, top = view.get_bbox()
        place = f"{right - left:.4f} 0 0 {top - bottom:.4f} {left:.4f} {bottom:.4f}"
        page.contents_add(b"q\n", prepend=True)
        page.contents_add(f"\nQ q {place} cm {name} Do Q\n".encode())
    page.remove_unreferenced_resources()
