"""PDFium, shown one page or one image at a time, so that the rest of a book costs it nothing."""

import io
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import pikepdf
import pypdfium2 as pdfium
from numpy.typing import NDArray
from pikepdf import Dictionary, Name, Object
from pypdfium2 import raw

from unbleed.scans.pdf.annotations import covering
from unbleed.scans.pdf.placements import (
    Matrix,
    form_of,
    matrix_of,
    operands_of,
    placements,
    used_resources,
)

type Colours = Mapping[tuple[int, int], bytes]  # by an image's object number

# PDFium rounds an image's edges outwards, and would stretch it by a pixel. So each is drawn this
# many pixels smaller all round, and the page, for the sake of inline images, that many.
_IMAGE_INSET, _INSET = 0.3, 0.02
_LETTER = (0, 0, 612, 792)


def visible_box(page: pikepdf.Page) -> NDArray[np.float64]:
    """Left, bottom, right and top."""
    boxes = [page.obj.get(name) for name in ("/MediaBox", "/CropBox")]
    valid = [box for box in boxes if isinstance(box, pikepdf.Array) and len(box) == 4]
    corners = [np.sort(np.reshape([float(n) for n in box], (2, 2)), 0) for box in valid]
    corners = [box for box in corners if (box[1] > box[0]).all()] or [np.reshape(_LETTER, (2, 2))]
    low, high = np.max(corners, 0)[0], np.min(corners, 0)[1]
    return np.concatenate((low, high) if (high > low).all() else corners[0]).astype(float)


@contextmanager
def _shown(alone: pikepdf.Pdf) -> Iterator[pdfium.PdfPage]:
    file = io.BytesIO()
    alone.save(file, compress_streams=False, stream_decode_level=pikepdf.StreamDecodeLevel.none)
    with closing(pdfium.PdfDocument(file.getvalue())) as viewer:
        yield viewer[0]


def render(
    pdf: pikepdf.Pdf,
    page: pikepdf.Page,
    clip: Any,
    grid: Matrix,
    size: tuple[int, int],
    flat: Colours | None = None,
) -> NDArray[np.uint8]:
    """The page inside `clip`, as blue, green, red and a spare, on a `grid` of (width, height).

    The images in `flat` are each drawn in one colour.
    """

    extents = {
        each.image.objgen: np.hypot(*np.linalg.solve(grid, each.matrix)[:2, :2])
        for each in placements(page)
    }

    def replaced(image: Object) -> Object:
        x, y = _IMAGE_INSET / np.maximum(extents.get(image.objgen, np.ones(2)), 1)
        shown = (
            _in_one_colour(pdf, image, flat[image.objgen])
            if flat and image.objgen in flat
            else image
        )
        return form_of(pdf, matrix_of((1 - 2 * x, 0, 0, 1 - 2 * y, x, y)), Image=shown)

    width, height = size
    form = pdf.make_stream(
        b"\n".join(stream.read_bytes() for stream in contents_of(page)),
        Subtype=Name.Form,
        BBox=[float(edge) for edge in clip],
        Resources=used_resources(pdf, page, page.obj.get("/Resources"), replaced),
    )
    with pikepdf.new() as alone:
        shared = {
            "/Page": form,
            "/Over": pikepdf.Array(covering(pdf, page)),
            "/Layers": pdf.Root.get("/OCProperties"),
            "/Group": page.obj.get("/Group"),
        }
        kept = Dictionary({name: each for name, each in shared.items() if each is not None})
        copy, sheet = alone.copy_foreign(pdf.make_indirect(kept)), alone.add_blank_page()
        sheet.MediaBox = [-_INSET, -_INSET, width + _INSET, height + _INSET]
        forms = {f"/F{number}": each for number, each in enumerate([copy.Page, *copy.Over])}
        sheet.Resources = Dictionary(XObject=Dictionary(forms))
        to_sheet = np.array([[1, 0, 0], [0, -1, height], [0, 0, 1]]) @ np.linalg.inv(grid)
        drawn = "".join(f" {name} Do" for name in forms)
        sheet.Contents = alone.make_stream(f"{operands_of(to_sheet)} cm{drawn}".encode())
        if "/Layers" in copy:
            alone.Root.OCProperties = copy.Layers
        if "/Group" in copy:
            sheet.Group = copy.Group
        samples = np.full((height, width, 4), 255, np.uint8)
        with _shown(alone) as view:
            bitmap = raw.FPDFBitmap_CreateEx(
                width, height, raw.FPDFBitmap_BGRx, samples.ctypes.data, 4 * width
            )
            raw.FPDF_RenderPageBitmap(bitmap, view, 0, 0, width, height, 0, 0)
            raw.FPDFBitmap_Destroy(bitmap)
    form.write(b"")  # the document outlives this page
    return samples


def _in_one_colour(pdf: pikepdf.Pdf, image: Object, colour: bytes) -> Object:
    entries = {"Width": 1, "Height": 1, "BitsPerComponent": 8, "ColorSpace": Name.DeviceRGB}
    kept = {key: image[f"/{key}"] for key in ("OC", "Mask", "SMask") if f"/{key}" in image}
    return pdf.make_stream(colour[::-1], Subtype=Name.Image, **entries, **kept)


def contents_of(page: pikepdf.Page) -> list[Object]:
    found = page.obj.get("/Contents")
    listed = list(found) if isinstance(found, pikepdf.Array) else [found]
    return [each for each in listed if isinstance(each, pikepdf.Stream)]


def decoded(image: Object, space: Any = None) -> NDArray[np.uint8]:
    """An image as 8-bit grey or RGB, taken to be in another colour `space` if one is given."""
    with pikepdf.new() as alone:
        copy, sheet = alone.copy_foreign(image), alone.add_blank_page()
        if "/OC" in copy:
            del copy.OC
        if space is not None:
            copy.ColorSpace = space
        sheet.Resources = Dictionary(XObject=Dictionary(Scan=copy))
        sheet.Contents = alone.make_stream(b"/Scan Do")
        with _shown(alone) as view:
            return grey_or_rgb(np.atleast_3d(next(view.get_objects()).get_bitmap().to_numpy()))


def grey_or_rgb(rendered: NDArray[np.uint8]) -> NDArray[np.uint8]:
    samples = rendered[..., :3][..., ::-1]
    return (samples if (samples != samples[..., :1]).any() else samples[..., :1]).copy()
