"""Put restored pages back into their PDF, keeping its text, bookmarks and page sizes.

pikepdf holds every new stream in memory until it saves, and a book's pages may not fit. So it
saves the document with empty images, and their data is then appended one image at a time.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pikepdf
from pikepdf import Dictionary, Name, Object

from unbleed.errors import warn
from unbleed.outputs import atomic_write, one_line
from unbleed.scans.likeness import same_proportions
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.metadata.xmp import Packet, graph_in
from unbleed.scans.pdf import document
from unbleed.scans.pdf.images import DEVICE_SPACES, colours_of
from unbleed.scans.pdf.layout import Layout, layout_of
from unbleed.scans.pdf.pictures import Coded, coded
from unbleed.scans.pdf.placements import (
    Matrix,
    bounds,
    form_of,
    matrix_of,
    operands_of,
    pixel_grid,
    used_resources,
)
from unbleed.scans.pdf.update import append_streams

_PDF_A = "http://www.aiim.org/pdfa/ns/id/"
_MARK = "/UnbleedPicture"  # on an empty image: which picture it waits for
_KEPT = ("/OC", "/StructParent", "/Intent", "/Interpolate")  # of an image that is replaced
_CLOSED_BY = {"q": "Q", "BT": "ET", "BMC": "EMC", "BDC": "EMC"}
_D65, _SRGB = (
    [0.9505, 1, 1.089],
    [0.4124, 0.2126, 0.0193, 0.3576, 0.7152, 0.1192, 0.1805, 0.0722, 0.9505],
)
_CALIBRATED: dict[int, tuple[Name, dict[str, Any]]] = {
    1: (Name.CalGray, {"/WhitePoint": _D65, "/Gamma": 2.2}),
    3: (Name.CalRGB, {"/WhitePoint": _D65, "/Gamma": [2.2] * 3, "/Matrix": _SRGB}),
}
# By EXIF orientation: from the unit square of an upright picture to that of the stored one.
_TURNS = {1: (1, 0, 0, 1, 0, 0), 2: (-1, 0, 0, 1, 1, 0), 3: (-1, 0, 0, -1, 1, 1)}
_TURNS |= {4: (1, 0, 0, -1, 0, 1), 5: (0, -1, -1, 0, 1, 1), 6: (0, 1, -1, 0, 1, 0)}
_TURNS |= {7: (0, 1, 1, 0, 0, 0), 8: (0, -1, 1, 0, 0, 1)}


def replace_pages(
    source: Path, target: Path, pictures: Mapping[int, Path], made: Provenance | None = None
) -> None:
    """Copy `source` to `target`, showing the upright `pictures[n]` on page n as it is coded."""
    with atomic_write(target) as temporary:
        with document.editing(source) as (pdf, pages), temporary.open("wb") as file:
            edits = _Edits(pdf, made)
            for number in sorted(pictures):
                edits.place(pages[number], coded(pictures[number]))
            edits.describe(source.name)
            pdf.save(
                file,
                deterministic_id=True,
                min_version="1.5" if edits.beyond_pdf_a_1 else "",
                fix_metadata_version=False,
                object_stream_mode=pikepdf.ObjectStreamMode.disable,  # the update is of this kind
                compress_streams=False,
                stream_decode_level=pikepdf.StreamDecodeLevel.none,
            )
        if pictures:
            with pikepdf.open(temporary) as saved, temporary.open("r+b") as file:
                append_streams(file, saved.trailer, _filled(saved, pictures))


def _filled(saved: pikepdf.Pdf, pictures: Mapping[int, Path]) -> Iterator[tuple[Object, bytes]]:
    waiting = [each for each in saved.objects if isinstance(each, pikepdf.Stream) and _MARK in each]
    numbers = sorted(pictures)
    for image in sorted(waiting, key=lambda each: int(each[_MARK])):
        picture = coded(pictures[numbers[int(image[_MARK])]])
        del image[_MARK]
        for key, value in picture.coding.items():
            image.stream_dict[key] = value
        yield image, picture.data


class _Edits:
    def __init__(self, pdf: pikepdf.Pdf, made: Provenance | None) -> None:
        self.pdf, self.made, self.placed, self.beyond_pdf_a_1 = pdf, made, 0, False
        stream = pdf.Root.get("/Metadata")
        self.xmp = stream.read_bytes() if isinstance(stream, pikepdf.Stream) else b""
        self.claim = Packet([self.xmp]).value(f"{{{_PDF_A}}}part")
        self.profiles: dict[bytes, Object] = {}

    def place(self, page: pikepdf.Page, picture: Coded) -> None:
        layout = layout_of(self.pdf, page)
        upright = layout.size[:: 1 if layout.orientation > 4 else -1]
        if not same_proportions(picture.shape, upright):
            layout = layout_of(self.pdf, page, whole_page=True)  # as an earlier release read it
        image = self._empty_image(picture, layout)
        turn = matrix_of(_TURNS[layout.orientation])
        scans = [each.image.objgen for each in layout.placements]
        if (
            layout.is_one_image
            and scans.count((old := layout.pieces[0].placement.image).objgen) == 1
        ):
            for key in (key for key in _KEPT if key in old):
                image[key] = old[key]
            drawn = image if layout.orientation == 1 else form_of(self.pdf, turn, Scan=image)
            self._replace(page, {old.objgen: drawn})
        else:  # cover it, so that its text can still be searched
            self._replace(page, dict.fromkeys(_covered(layout), form_of(self.pdf, np.eye(3))))
            self._cover(page, image, layout.grid @ np.linalg.inv(pixel_grid(layout.size)) @ turn)
        if "/Thumb" in page.obj:
            del page.obj.Thumb

    def _empty_image(self, picture: Coded, layout: Layout) -> Object:
        image = self.pdf.make_stream(b"", Type=Name.XObject, Subtype=Name.Image)
        image.Height, image.Width, channels = picture.shape
        image.BitsPerComponent, image[_MARK] = picture.bits, self.placed
        scan = layout.pieces[0].placement.image if layout.pieces else Dictionary()
        image.ColorSpace = self._space(picture, channels, scan)
        old = scan.get("/Metadata")
        packet = Packet([old.read_bytes()] if isinstance(old, pikepdf.Stream) else [])
        packet.renew("image/*")
        if self.made:
            packet.add_event(self.made.event())
        if packet:
            image.Metadata = self._metadata(packet)
        self.placed += 1
        self.beyond_pdf_a_1 |= picture.bits > 8 or Name.JPXDecode in picture.coding.values()
        return image

    def _space(self, picture: Coded, channels: int, scan: Object) -> Any:
        colours = colours_of(scan)
        own = colours and colours.channels == channels
        if colours and own and (colours.profile or not picture.profile):
            return colours.space
        if profile := picture.profile:
            if profile not in self.profiles:
                self.profiles[profile] = self.pdf.make_stream(profile, N=channels)
            return [Name.ICCBased, self.profiles[profile]]
        # PDF/A allows a device's colours only if the file says which device.
        intents = [
            each.get("/DestOutputProfile") for each in self.pdf.Root.get("/OutputIntents", [])
        ]
        stated = any(each is not None and channels in (1, each.get("/N")) for each in intents)
        name, entries = _CALIBRATED[channels]
        return [name, Dictionary(entries)] if self.claim and not stated else DEVICE_SPACES[channels]

    def _replace(self, page: pikepdf.Page, images: Mapping[tuple[int, int], Object]) -> None:
        resources = page.obj.get("/Resources")
        page.obj.Resources = used_resources(
            self.pdf, page, resources, lambda old: images.get(old.objgen, old)
        )

    def _cover(self, page: pikepdf.Page, image: Object, matrix: Matrix) -> None:
        objects = page.obj.Resources.XObject
        names = (f"/Restored{number}" for number in range(len(objects) + 1))
        objects[name := next(name for name in names if name not in objects)] = image
        content = pikepdf.unparse_content_stream([*_balanced(pikepdf.parse_content_stream(page))])
        cover = f"\nQ q {operands_of(matrix)} cm {name} Do Q\n".encode()
        page.obj.Contents = self.pdf.make_stream(b"q\n" + content + cover)

    def _metadata(self, packet: Packet) -> Object:
        return self.pdf.make_stream(bytes(packet), Type=Name.Metadata, Subtype=Name.XML)

    def describe(self, name: str) -> None:
        """Only in XMP's history, as PDF/A allows no properties that it doesn't know."""
        packet, withdrawn = Packet([self.xmp]), self.claim == "1" and self.beyond_pdf_a_1
        if withdrawn:
            packet.remove(_PDF_A)
            cause = "PDF/A-1 allows neither 16 bits nor JPEG 2000"
            warn(one_line(f"{name}: {cause}, so the restored copy does not claim it."))
        if self.made and self.placed:
            packet.add_event(self.made.event())
        if (withdrawn or (self.made and self.placed)) and (
            not self.xmp or graph_in(self.xmp) is not None
        ):
            self.pdf.Root.Metadata = self._metadata(packet)


def _covered(layout: Layout) -> set[tuple[int, int]]:
    """The images that the new picture holds whole. Hidden and cropped ones are not lost."""
    shown, to_grid = {piece.placement for piece in layout.pieces}, np.linalg.inv(layout.grid)
    verdicts: dict[tuple[int, int], bool] = {}
    for each in layout.placements:
        edges, on_page = bounds(to_grid @ each.matrix), bounds(each.matrix)
        slack = abs(layout.grid[:2, :2]).max()
        inside = (edges[:2] > -1).all() and (edges[2:] < np.add(layout.size, 1)).all()
        inside = inside and ((on_page - layout.clip) * (-1, -1, 1, 1) < slack).all()
        held = bool(inside) and each in shown
        verdicts[each.image.objgen] = held and verdicts.get(each.image.objgen, True)
    return {number for number, held in verdicts.items() if held}


def _balanced(steps: list[Any]) -> Iterator[Any]:
    """Without an end that nothing began, which viewers ignore, and with those that are missing."""
    due: list[str] = []
    for step in steps:
        operator = str(step.operator)
        if operator in _CLOSED_BY:
            due.insert(0, _CLOSED_BY[operator])
        elif operator in due:
            due.remove(operator)
        elif operator in _CLOSED_BY.values():
            continue
        yield step
    yield from (([], pikepdf.Operator(operator)) for operator in due)
