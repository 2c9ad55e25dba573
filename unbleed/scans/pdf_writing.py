"""Put restored pages back into their PDF, keeping its text, bookmarks and page sizes.

pikepdf holds every new stream in memory until it saves, and a book's pages may not fit. So it
saves the document with empty images, and their data is then appended one image at a time.
"""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pikepdf
from pikepdf import Dictionary, Name, Object

from unbleed.errors import warn
from unbleed.outputs import atomic_write, one_line
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.metadata.xmp import Packet
from unbleed.scans.pdf import document, standards
from unbleed.scans.pdf.images import colours_of
from unbleed.scans.pdf.layout import Layout, layout_of
from unbleed.scans.pdf.placements import (
    Matrix,
    bounds,
    form_of,
    matrix_of,
    operands_of,
    pixel_grid,
    used_resources,
)
from unbleed.scans.pdf.update import Coded, append_streams, coded

_MARK = "/UnbleedPicture"  # on an empty image: which picture it waits for
_KEPT = ("/OC", "/StructParent", "/Intent", "/Interpolate")  # of an image that is replaced
_CLOSED_BY = {"q": "Q", "BT": "ET", "BMC": "EMC", "BDC": "EMC"}
# By EXIF orientation: from the unit square of an upright picture to that of the stored one.
_TURNS = {1: (1, 0, 0, 1, 0, 0), 2: (-1, 0, 0, 1, 1, 0), 3: (-1, 0, 0, -1, 1, 1)}
_TURNS |= {4: (1, 0, 0, -1, 0, 1), 5: (0, -1, -1, 0, 1, 1), 6: (0, 1, -1, 0, 1, 0)}
_TURNS |= {7: (0, 1, 1, 0, 0, 0), 8: (0, -1, 1, 0, 0, 1)}


def replace_pages(
    source: Path,
    target: Path,
    pictures: Mapping[int, Path],
    made: Provenance | None = None,
    dropped: Collection[int] = (),
) -> None:
    """Copy `source` to `target`, showing the upright `pictures[n]` on page n as it is coded.

    The `dropped` pages are left out.
    """
    with atomic_write(target) as temporary:
        with document.editing(source) as (pdf, pages), temporary.open("wb") as file:
            edits = _Edits(pdf, made)
            for number in sorted(set(pictures).difference(dropped)):
                if not edits.place(pages[number], coded(pictures[number]), number):
                    cause = "no longer has its page's proportions, so the PDF shows the scan there"
                    warn(one_line(f"{pictures[number].name} {cause}."))
            _drop(pdf, dropped)
            pdf.remove_unreferenced_resources()  # pages may share theirs, with the old scans in it
            standards.remove_previews(pdf)
            standards.unsign(pdf, source.name)
            standards.describe(pdf, source.name, made if edits.placed else None, edits.needs_1_5)
            pdf.save(
                file,
                deterministic_id=True,
                min_version="1.5" if edits.needs_1_5 else "",
                fix_metadata_version=False,
                object_stream_mode=pikepdf.ObjectStreamMode.disable,  # the update is of this kind
                compress_streams=False,
                stream_decode_level=pikepdf.StreamDecodeLevel.none,
            )
        if edits.placed:
            with pikepdf.open(temporary) as saved, temporary.open("r+b") as file:
                append_streams(file, saved.trailer, _filled(saved, pictures))


def _drop(pdf: pikepdf.Pdf, numbers: Collection[int]) -> None:
    """The others keep their labels, which a PDF gives by position."""
    labels = [page.label for n, page in enumerate(pdf.pages) if n not in numbers] if numbers else []
    for number in sorted(numbers, reverse=True):
        del pdf.pages[number]
    if labels:
        pairs = [each for at, label in enumerate(labels) for each in (at, Dictionary(P=label))]
        pdf.Root.PageLabels = Dictionary(Nums=pairs)


def _filled(saved: pikepdf.Pdf, pictures: Mapping[int, Path]) -> Iterator[tuple[Object, bytes]]:
    waiting = [each for each in saved.objects if isinstance(each, pikepdf.Stream) and _MARK in each]
    for image in sorted(waiting, key=lambda each: int(each[_MARK])):
        picture = coded(pictures[int(image[_MARK])])
        del image[_MARK]
        for key, value in picture.coding.items():
            image.stream_dict[key] = value
        yield image, picture.data


class _Edits:
    def __init__(self, pdf: pikepdf.Pdf, made: Provenance | None) -> None:
        self.pdf, self.made, self.placed, self.needs_1_5 = pdf, made, 0, False
        self.profiles: dict[bytes, Object] = {}

    def place(self, page: pikepdf.Page, picture: Coded, number: int) -> bool:
        layout = layout_of(self.pdf, page)
        if not layout.suits(picture.shape):
            layout = layout_of(self.pdf, page, whole_page=True)  # as an earlier release read it
            if not layout.is_in_proportion(picture.shape):
                return False
        image = self._empty_image(picture, layout)
        image[_MARK] = number
        turn = matrix_of(_TURNS[layout.orientation])
        scans = [each.image.objgen for each in layout.placements]
        old = layout.pieces[0].placement.image if layout.is_one_image else None
        if old is not None and scans.count(old.objgen) == 1:
            for key in (key for key in _KEPT if key in old):
                image[key] = old[key]
            drawn = image if layout.orientation == 1 else form_of(self.pdf, turn, Scan=image)
            self._replace(page, {old.objgen: drawn})
        else:  # cover it, so that its text can still be searched
            self._replace(page, dict.fromkeys(_covered(layout), form_of(self.pdf, np.eye(3))))
            self._cover(page, image, layout.grid @ np.linalg.inv(pixel_grid(layout.size)) @ turn)
        return True

    def _empty_image(self, picture: Coded, layout: Layout) -> Object:
        image = self.pdf.make_stream(b"", Type=Name.XObject, Subtype=Name.Image)
        image.Height, image.Width, channels = picture.shape
        image.BitsPerComponent = picture.bits
        scan = layout.pieces[0].placement.image if layout.pieces else Dictionary()
        image.ColorSpace = self._space(picture, channels, scan)
        packet = Packet([standards.metadata_of(scan)])
        packet.renew("image/*")
        if self.made:
            packet.add_event(self.made.event())
        if packet:
            standards.set_metadata(self.pdf, image, packet)
        self.placed += 1
        self.needs_1_5 |= picture.bits > 8 or Name.JPXDecode in picture.coding.values()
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
        return standards.plain_space(self.pdf, channels)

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
        # PDF/UA wants all content tagged or marked, and the tags stay on what lies beneath.
        cover = f"\nQ /Artifact BMC q {operands_of(matrix)} cm {name} Do Q EMC\n".encode()
        page.obj.Contents = self.pdf.make_stream(b"q\n" + content + cover)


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
