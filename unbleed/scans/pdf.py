"""Scanned PDF. A page that is one image gives that image's own samples; any other is rendered."""

import io
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pikepdf
import pypdfium2 as pdfium
from numpy.typing import NDArray
from pypdfium2 import raw

from unbleed.errors import InputError
from unbleed.scans import jpeg2000, pictures
from unbleed.scans.limits import check_page, check_size, cut_short
from unbleed.scans.raster import Dpi, Raster, stated_dpi

_POINTS_PER_INCH = 72
_DPI_WITHOUT_A_SCAN = 300
_ONE_AT_A_TIME = threading.RLock()  # PDFium is not thread-safe
_LOSSLESS = {"/FlateDecode", "/LZWDecode", "/RunLengthDecode", "/ASCII85Decode", "/ASCIIHexDecode"}
_CHANNELS = {"/DeviceGray": 1, "/CalGray": 1, "/DeviceRGB": 3, "/CalRGB": 3}
# EXIF orientation by where an image's x and y axes point on the page, whose y runs upwards.
_ORIENTATIONS = {
    (1, 0, 0, 1): 1,
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, -1, -1, 0): 5,
    (0, -1, 1, 0): 6,
    (0, 1, 1, 0): 7,
    (0, 1, -1, 0): 8,
}


@dataclass(frozen=True)
class PageImage:
    """The one image that a page shows."""

    name: str
    stream: pikepdf.Object
    drawn: pdfium.PdfImage
    orientation: int
    dpi: Dpi | None


class Colours(NamedTuple):
    channels: int
    profile: bytes | None
    coding: str


@contextmanager
def open_pdf(path: Path) -> Iterator[tuple[pdfium.PdfDocument, pikepdf.Pdf]]:
    """Open a file in both libraries: PDFium knows what a page shows, pikepdf how it is stored."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2**14))
        if b"%%EOF" not in file.read():  # both would quietly salvage some of the pages
            raise cut_short()
        try:
            stored = pikepdf.open(file)
        except pikepdf.PasswordError:
            raise InputError("the PDF needs a password") from None
        with stored, open_viewer(path) as shown:
            if len(shown) != len(stored.pages):
                raise InputError("the PDF's list of pages is damaged")
            yield shown, stored


@contextmanager
def open_viewer(path: Path) -> Iterator[pdfium.PdfDocument]:
    with _ONE_AT_A_TIME, path.open("rb") as file, closing(pdfium.PdfDocument(file)) as shown:
        yield shown


def count(path: Path) -> int:
    with open_pdf(path) as (shown, _):
        return len(shown)


def read(path: Path, page: int) -> Raster:
    with open_pdf(path) as (shown, stored):
        check_page(page, len(shown))
        view = shown[page]
        for image in view.get_objects([raw.FPDF_PAGEOBJ_IMAGE]):
            check_size(*image.get_px_size())
        if found := page_image(view, stored.pages[page]):
            raster = _own_samples(found.stream) or _converted_samples(found)
            # Viewers ignore a JPEG's own orientation and resolution, so they don't count here.
            raster = replace(raster, orientation=found.orientation, dpi=found.dpi)
        else:
            raster = _render(view)
        return replace(raster, pages=len(shown))


def page_image(view: pdfium.PdfPage, page: pikepdf.Page) -> PageImage | None:
    """Find the image that is all there is to see, apart from margins and hidden OCR text."""
    visible = [item for item in view.get_objects() if _is_visible(item)]
    if not visible or visible[-1].type != raw.FPDF_PAGEOBJ_IMAGE or visible[-1].level:
        return None
    drawn = visible[-1]
    box = np.array(view.get_bbox())
    margins = (np.array(drawn.get_bounds()) - box) * (1, 1, -1, -1) / np.tile(box[2:] - box[:2], 2)
    if margins.min() < -0.005 or (len(visible) > 1 and margins.max() > 0.005):
        return None  # it is cropped, or other things may show beside it
    axes = np.array(drawn.get_matrix().rotate(view.get_rotation()).get()[:4])
    directions = np.sign(axes) * (abs(axes) > 1e-4 * abs(axes).max())
    orientation = _ORIENTATIONS.get(tuple(directions.astype(int)))
    objects = page.resources.get("/XObject", pikepdf.Dictionary())
    names = [str(step.operands[0]) for step in pikepdf.parse_content_stream(page, "Do")]
    names = [name for name in names if name in objects and objects[name].Subtype == "/Image"]
    if not orientation or not names:
        return None
    stream = objects[names[-1]]
    masked = "/SMask" in stream or "/Mask" in stream or stream.get("/ImageMask", False)
    if masked or (stream.Width, stream.Height) != drawn.get_px_size():
        return None
    return PageImage(names[-1], stream, drawn, orientation, stated_dpi(*_resolution(drawn)))


def _is_visible(item: pdfium.PdfObject) -> bool:
    if item.type == raw.FPDF_PAGEOBJ_TEXT:
        return bool(raw.FPDFTextObj_GetTextRenderMode(item) != raw.FPDF_TEXTRENDERMODE_INVISIBLE)
    return bool(item.type != raw.FPDF_PAGEOBJ_FORM)  # a form's content is listed after it


def _extent(image: pdfium.PdfImage) -> NDArray[Any]:
    """The lengths of an image's two edges on the page, in points."""
    matrix, container = image.get_matrix(), image.container
    while container is not None:
        matrix, container = matrix.multiply(container.get_matrix()), container.container
    return np.hypot([matrix.a, matrix.c], [matrix.b, matrix.d]).clip(1e-6)


def _resolution(image: pdfium.PdfImage) -> Dpi:
    x, y = _POINTS_PER_INCH * np.array(image.get_px_size()) / _extent(image)
    return float(x), float(y)


def own_colours(stream: pikepdf.Object) -> Colours | None:
    """Describe an image whose samples are plain grey or RGB, and so need no conversion."""
    space, profile = stream.get("/ColorSpace"), None
    family = str(space[0] if isinstance(space, pikepdf.Array) else space)
    channels = _CHANNELS.get(family)
    if family == "/ICCBased" and space is not None and space[1].N in (1, 3):
        channels, profile = int(space[1].N), space[1].read_bytes()
    if not channels or list(stream.get("/Decode", [])) not in ([], [0, 1] * channels):
        return None
    listed = stream.get("/Filter", pikepdf.Array())
    filters = [str(name) for name in (listed if isinstance(listed, pikepdf.Array) else [listed])]
    if _LOSSLESS.issuperset(filters) and stream.get("/BitsPerComponent") in (8, 16):
        return Colours(channels, profile, "raw")
    if filters == ["/JPXDecode"] or (filters == ["/DCTDecode"] and not stream.get("/DecodeParms")):
        return Colours(channels, profile, filters[0])
    return None


def _own_samples(stream: pikepdf.Object) -> Raster | None:
    """Decode grey and RGB images without touching their depth or colours."""
    if not (colours := own_colours(stream)):
        return None
    if colours.coding == "/JPXDecode":
        raster = jpeg2000.decode(stream.read_raw_bytes())
    elif colours.coding == "/DCTDecode":
        raster = pictures.decode(io.BytesIO(stream.read_raw_bytes()))
    else:
        shape = int(stream.Height), int(stream.Width), colours.channels
        dtype = np.dtype(">u2" if stream.BitsPerComponent == 16 else "u1")
        data = stream.read_bytes(pikepdf.StreamDecodeLevel.specialized)
        samples = np.frombuffer(data, dtype, int(np.prod(shape))).reshape(shape)
        raster = Raster.of(samples.astype(dtype.newbyteorder("="), copy=False))
    if raster.samples.shape[2] != colours.channels:
        return None
    return replace(raster, icc_profile=colours.profile or raster.icc_profile)


def _converted_samples(image: PageImage) -> Raster:
    """Let PDFium decode the rest (fax, JBIG2, palettes, CMYK) to 8-bit grey or RGB."""
    with closing(image.drawn.get_bitmap()) as bitmap:
        samples = _grey_or_rgb(bitmap)
    one_bit = image.stream.get("/BitsPerComponent") == 1 and samples.shape[2] == 1
    if one_bit and ((samples == 0) | (samples == 255)).all():
        return Raster.of(samples // 255, 1)
    return Raster.of(samples)


def _render(view: pdfium.PdfPage) -> Raster:
    """Draw the page at the resolution of its finest large image."""
    size = view.get_size()
    images = view.get_objects([raw.FPDF_PAGEOBJ_IMAGE])
    large = [image for image in images if _extent(image).prod() > 0.02 * size[0] * size[1]]
    dpi = max((max(_resolution(image)) for image in large), default=_DPI_WITHOUT_A_SCAN)
    width, height = (max(1, round(points * dpi / _POINTS_PER_INCH)) for points in size)
    check_size(width, height)
    with closing(pdfium.PdfBitmap.new_native(width, height, raw.FPDFBitmap_BGR)) as bitmap:
        bitmap.fill_rect((255, 255, 255, 255), 0, 0, width, height)
        raw.FPDF_RenderPageBitmap(bitmap, view, 0, 0, width, height, 0, 0)
        return Raster.of(_grey_or_rgb(bitmap), dpi=stated_dpi(dpi, dpi))


def _grey_or_rgb(bitmap: pdfium.PdfBitmap) -> NDArray[np.uint8]:
    samples = np.atleast_3d(bitmap.to_numpy())[..., :3][..., ::-1]
    return (samples if (samples != samples[..., :1]).any() else samples[..., :1]).copy()
