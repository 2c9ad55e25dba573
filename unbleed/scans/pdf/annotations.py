"""The annotations that can hide part of a scan, such as a black box over a name."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pikepdf
from pikepdf import Dictionary, Name, Object

from unbleed.scans.pdf.placements import bounds, matrix_of, operands_of

_UNSEEN = 2 | 32  # the flags Hidden and NoView
_HIDE_NOTHING = {"/Link", "/Popup", "/Text", "/FileAttachment", "/Sound", "/Caret"}
_HIDE_NOTHING |= {"/Underline", "/Squiggly", "/StrikeOut"}
_FILL = {1: "g", 3: "rg", 4: "k"}


def covering(pdf: pikepdf.Pdf, page: pikepdf.Page) -> Iterator[Object]:
    """Each as a form in the page's own space (ISO 32000-1, 12.5.5)."""
    listed = page.obj.get("/Annots")
    for each in list(listed) if isinstance(listed, pikepdf.Array) else ():
        if not isinstance(each, Dictionary) or len(corners := _numbers(each.get("/Rect"))) != 4:
            continue
        kind, box = str(each.get("/Subtype")), bounds(np.eye(3), corners)
        colour = _numbers(each.get("/C" if kind == "/Highlight" else "/IC"))
        is_light = kind == "/Highlight" and not _is_dark(colour)
        if kind in _HIDE_NOTHING or is_light or int(each.get("/F", 0)) & _UNSEEN:
            continue
        look = pikepdf.Annotation(each).get_appearance_stream(Name.N)
        if isinstance(look, pikepdf.Stream) and len(own := _numbers(look.get("/BBox"))) == 4:
            look.Subtype = Name.Form  # which an appearance may leave out
            drawn = bounds(matrix_of(look.get("/Matrix", (1, 0, 0, 1, 0, 0))), own)
            scale = (box[2:] - box[:2]) / np.maximum(drawn[2:] - drawn[:2], 1e-6)
            placed = matrix_of((scale[0], 0, 0, scale[1], *(box[:2] - scale * drawn[:2])))
            content, objects = f"{operands_of(placed)} cm /Look Do", Dictionary(Look=look)
        elif len(colour) in _FILL:  # viewers make up an appearance
            fill = " ".join(f"{n:.4f}" for n in colour) + f" {_FILL[len(colour)]}"
            area = " ".join(f"{n:.4f}" for n in (*box[:2], *(box[2:] - box[:2])))
            content, objects = f"{fill} {area} re f", Dictionary()
        else:
            continue
        layer = {"OC": each.OC} if "/OC" in each else {}
        resources = Dictionary(XObject=objects)
        yield pdf.make_stream(
            content.encode(), Subtype=Name.Form, BBox=box.tolist(), Resources=resources, **layer
        )


def _numbers(array: Any) -> list[float]:
    return [float(each) for each in array] if isinstance(array, pikepdf.Array) else []


def _is_dark(colour: list[float]) -> bool:
    return bool(colour) and (colour[3] > 0.5 if len(colour) == 4 else max(colour) < 0.5)
