"""Keeping a document's claims true, and its history up to date."""

from typing import Any

import pikepdf
from pikepdf import Dictionary, Name, Object

from unbleed.errors import warn
from unbleed.outputs import one_line
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.metadata.xmp import Packet, graph_in
from unbleed.scans.pdf.images import DEVICE_SPACES

_PDF_A = "http://www.aiim.org/pdfa/ns/id/"
_PDF_X = ("http://www.npes.org/pdfx/ns/id/", "http://ns.adobe.com/pdfx/1.3/}GTS_PDFX")
_D65 = [0.9505, 1, 1.089]
_SRGB = [0.4124, 0.2126, 0.0193, 0.3576, 0.7152, 0.1192, 0.1805, 0.0722, 0.9505]
_CALIBRATED: dict[int, tuple[Name, dict[str, Any]]] = {
    1: (Name.CalGray, {"/WhitePoint": _D65, "/Gamma": 2.2}),
    3: (Name.CalRGB, {"/WhitePoint": _D65, "/Gamma": [2.2] * 3, "/Matrix": _SRGB}),
}


def metadata_of(owner: Object) -> bytes:
    stream = owner.get("/Metadata")
    return stream.read_bytes() if isinstance(stream, pikepdf.Stream) else b""


def set_metadata(pdf: pikepdf.Pdf, owner: Object, packet: Packet) -> None:
    owner.Metadata = pdf.make_stream(bytes(packet), Type=Name.Metadata, Subtype=Name.XML)


def _claimed_part(pdf: pikepdf.Pdf) -> str | None:
    return Packet([metadata_of(pdf.Root)]).value(f"{{{_PDF_A}}}part")


def plain_space(pdf: pikepdf.Pdf, channels: int) -> Any:
    """For grey or RGB with no profile. PDF/A allows a device's only if the file says which."""
    intents = [each.get("/DestOutputProfile") for each in pdf.Root.get("/OutputIntents", [])]
    stated = any(each is not None and channels in (1, each.get("/N")) for each in intents)
    if stated or not _claimed_part(pdf):
        return DEVICE_SPACES[channels]
    name, entries = _CALIBRATED[channels]
    return [name, Dictionary(entries)]


def describe(pdf: pikepdf.Pdf, name: str, made: Provenance | None, needs_1_5: bool) -> None:
    """Only in XMP's history, as PDF/A allows no properties that it doesn't know."""
    old = metadata_of(pdf.Root)
    packet, withdrawn = Packet([old]), needs_1_5 and _claimed_part(pdf) == "1"
    if withdrawn:
        packet.remove(_PDF_A)
        cause = "PDF/A-1 allows neither 16 bits nor JPEG 2000"
        warn(one_line(f"{name}: {cause}, so the restored copy does not claim it."))
    if made:
        _withdraw_pdf_x(pdf, packet)
        packet.add_event(made.event())
    is_damaged = old and graph_in(old) is None  # and so is better left as it is
    if (withdrawn or made) and not is_damaged:
        set_metadata(pdf, pdf.Root, packet)


def _withdraw_pdf_x(pdf: pikepdf.Pdf, packet: Packet) -> None:
    """It vouches for colours that are ready for one press, and pages in CMYK come back in RGB."""
    for names in _PDF_X:
        packet.remove(names)
    if isinstance(information := pdf.trailer.get("/Info"), Dictionary):
        for key in [key for key in information.keys() if key.startswith("/GTS_PDFX")]:  # noqa: SIM118
            del information[key]


def unsign(pdf: pikepdf.Pdf, name: str) -> None:
    """A signature is of the file's bytes. Left in a copy, it would show as tampered with."""
    dictionaries = [each for each in pdf.objects if isinstance(each, Dictionary)]
    form = pdf.Root.get("/AcroForm")
    fields = form.get("/Fields") if isinstance(form, Dictionary) else None
    signed = False
    for field in [*dictionaries, *(fields if isinstance(fields, pikepdf.Array) else ())]:
        value = field.get("/V") if isinstance(field, Dictionary) else None
        if isinstance(value, Dictionary) and "/ByteRange" in value:
            del field.V
            signed = True
    for owner, key in ((pdf.Root, "/Perms"), (pdf.Root, "/DSS"), (form, "/SigFlags")):
        if isinstance(owner, Dictionary) and key in owner:
            del owner[key]
    if signed:
        warn(one_line(f"{name} is signed. No signature holds for a copy, so the copy has none."))


def remove_previews(pdf: pikepdf.Pdf) -> None:
    """A thumbnail shows its page as it was, perhaps before something on it was hidden."""
    for owner in (pdf.Root, *(page.obj for page in pdf.pages)):
        if "/Thumb" in owner:
            del owner.Thumb
        if b"/xap/1.0/g/img/" in (old := metadata_of(owner)) and graph_in(old) is not None:
            (packet := Packet([old])).remove_previews()
            set_metadata(pdf, owner, packet)
