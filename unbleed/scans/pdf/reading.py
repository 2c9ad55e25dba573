"""A page of a PDF: the scan's own samples wherever they show, and elsewhere what is drawn."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pikepdf

from unbleed.scans.limits import check_page
from unbleed.scans.metadata.carried import Metadata
from unbleed.scans.pdf import document, images
from unbleed.scans.pdf.layout import Layout, Piece, layout_of
from unbleed.scans.pdf.rendering import grey_or_rgb, render
from unbleed.scans.raster import Raster, widen

_MOST_OVERLAID = 0.1  # of the scan, without a warning: a footer or a logo covers less
_INFORMATION = {"/Title": "Title", "/Author": "Author", "/Subject": "Description"}
_INFORMATION |= {"/Keywords": "Keywords", "/Copyright": "Copyright"}


def count(path: Path) -> int:
    with document.reading(path) as (_, pages):
        return len(pages)


def read(path: Path, number: int) -> Raster:
    with document.reading(path) as (pdf, pages):
        check_page(number, len(pages))
        layout = layout_of(pdf, page := pages[number])
        raster = _picture(pdf, page, layout)
        described = [*(piece.placement.image for piece in layout.pieces[:1]), page.obj, pdf.Root]
        metadata = raster.metadata.before(_metadata(pdf, described))
        # Viewers ignore a JPEG's own orientation and resolution, so they don't count here.
        placed = {"orientation": layout.orientation, "dpi": layout.dpi, "metadata": metadata}
        return replace(raster, pages=len(pages), **placed)  # type: ignore[arg-type]


def _picture(pdf: pikepdf.Pdf, page: pikepdf.Page, layout: Layout) -> Raster:
    parts, overlaid = _parts(layout)
    if parts and layout.is_one_image:
        return parts[0][1]
    if not parts:
        samples = grey_or_rgb(render(pdf, page, layout.clip, layout.grid, layout.size))
        return Raster.of(samples, warnings=(_rendered("it", layout),))
    drawn = np.zeros((0, 1), np.uint8)
    if overlaid.any():
        whole = render(pdf, page, layout.clip, layout.grid, layout.size)
        drawn = grey_or_rgb(whole[overlaid][None])[0]
    samples, bits = _assembled(parts, overlaid, drawn)
    first, said = parts[0][1], [message for _, part in parts for message in part.warnings][:1]
    if (share := overlaid.mean()) > _MOST_OVERLAID and drawn.min() < 255:
        said.append(_rendered(f"{share:.0%} of it", layout))
    profile = first.icc_profile if first.colours == samples.shape[2] else None
    return Raster.of(
        samples, bits, icc_profile=profile, metadata=first.metadata, warnings=tuple(said)
    )


def _parts(layout: Layout) -> tuple[list[tuple[Piece, Raster]], np.ndarray]:
    """The pieces that have the profile of the largest, with their samples. And where none shows."""
    parts = [(piece, images.raster_of(piece.placement.image)) for piece in layout.pieces]
    largest = max(parts, key=lambda each: np.count_nonzero(each[0].pure), default=None)
    kept, overlaid = [], ~layout.pure
    for piece, part in parts:
        fits = part.samples.shape[1::-1] == tuple(piece.placement.size)
        if fits and largest and part.icc_profile == largest[1].icc_profile:
            kept.append((piece, part))
        else:
            overlaid[piece.window] |= piece.pure
    return kept, overlaid


def _assembled(
    parts: list[tuple[Piece, Raster]], overlaid: np.ndarray, drawn: np.ndarray
) -> tuple[np.ndarray, int]:
    """The samples and their bits, with the pixels `drawn` where the parts are `overlaid`."""
    channels = max(drawn.shape[1], *(part.colours for _, part in parts))
    bitonal = channels == 1 and np.isin(drawn, (0, 255)).all()
    bits = max(1 if bitonal else 8, *(part.bits for _, part in parts))
    samples = np.zeros((*overlaid.shape, channels), np.uint16 if bits > 8 else np.uint8)
    own = [(piece, _at_depth(part.samples[piece.own], part.bits, bits)) for piece, part in parts]
    for piece, values in own:
        samples[piece.window] = values
    for piece, values in own[:-1]:  # a later one may be clipped
        np.copyto(samples[piece.window], values, where=piece.pure[..., None])
    samples[overlaid] = _at_depth(drawn, 8, bits)
    return samples, bits


def _at_depth(samples: np.ndarray, bits: int, wanted: int) -> np.ndarray:
    if bits == wanted:
        return samples
    eight = widen(samples, 2**bits - 1)
    return eight // 255 if wanted == 1 else eight * np.uint16(257) if wanted == 16 else eight


def _rendered(part: str, layout: Layout) -> str:
    resolution = f" at {max(layout.dpi):.0f} dpi" if layout.dpi else ""
    return f"{part} shows more than a plain scan, so it was rendered in 8 bits{resolution}"


def _metadata(pdf: pikepdf.Pdf, described: list[pikepdf.Object]) -> Metadata:
    packets = []
    for stream in (each.get("/Metadata") for each in described):
        try:
            packets += [stream.read_bytes()] if isinstance(stream, pikepdf.Stream) else []
        except pikepdf.PdfError:
            packets.append(b"damaged")
    information = pdf.trailer.get("/Info")
    entries = information.items() if isinstance(information, pikepdf.Dictionary) else ()
    texts = [(_INFORMATION[key], str(text)) for key, text in entries if key in _INFORMATION]
    return Metadata.of(xmp=packets, texts=sorted(texts))
