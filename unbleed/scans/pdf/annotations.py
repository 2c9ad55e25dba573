"""The annotations that can hide part of a scan, such as a black box over a name."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pikepdf
from pikepdf import Dictionary, Name, Object

from unbleed.scans.pdf.placements import bounds, matrix_of, operands_of

_UNSEEN = 2 | 32  # the flags Hidden and NoView
_HIDE_NOTHING = {"/Popup", "/Text", "/FileAttachment", "/Sound", "/Caret"}
_HIDE_NOTHING |= {"/Underline", "/Squiggly"}
_FILL = {1: "g", 3: "rg", 4: "k"}
_FILLED_BY = {"/Highlight": "/C", "/FreeText": "/C"}  # others have /IC, and a form's field /MK /BG


def covering(pdf: pikepdf.Pdf, page: pikepdf.Page) -> Iterator[Object]:
    """Each as a form in the page's own space (ISO 32000-1, 12.5.5)."""
    listed = page.obj.get("/Annots")
    for each in list(listed) if isinstance(listed, pikepdf.Array) else ():
        if not isinstance(each, Dictionary) or len(corners := _numbers(each.get("/Rect"))) != 4:
            continue
        kind, box = str(each.get("/Subtype")), bounds(np.eye(3), corners)
        look = pikepdf.Annotation(each).get_appearance_stream(Name.N)
        if kind in _HIDE_NOTHING or int(each.get("/F", 0)) & _UNSEEN:
            continue
        if kind == "/Highlight" and not _is_dark(_numbers(each.get("/C"))) and _tints(each, look):
            continue
        if isinstance(look, pikepdf.Stream) and len(own := _numbers(look.get("/BBox"))) == 4:
            look.Subtype = Name.Form  # which an appearance may leave out
            drawn = bounds(matrix_of(look.get("/Matrix", (1, 0, 0, 1, 0, 0))), own)
            scale = (box[2:] - box[:2]) / np.maximum(drawn[2:] - drawn[:2], 1e-6)
            placed = matrix_of((scale[0], 0, 0, scale[1], *(box[:2] - scale * drawn[:2])))
            content, objects = f"{operands_of(placed)} cm /Look Do", Dictionary(Look=look)
        elif content := _made_up(each, kind, box):
            objects = Dictionary()
        else:
            continue
        layer = {"OC": each.OC} if "/OC" in each else {}
        resources = Dictionary(XObject=objects)
        yield pdf.make_stream(
            content.encode(), Subtype=Name.Form, BBox=box.tolist(), Resources=resources, **layer
        )


def _made_up(annotation: Object, kind: str, box: np.ndarray) -> str:
    """An appearance, as viewers make one for an annotation that has none: its fill and strokes."""
    content, field = [], _entry(annotation, "/MK", "/BG")
    if len(fill := _numbers(annotation.get(_FILLED_BY.get(kind, "/IC"), field))) in _FILL:
        content += [*fill, _FILL[len(fill)], *_path(_outline(annotation, kind, box)), "f"]
    listed = annotation.get("/InkList")
    paths = [annotation.get("/L"), annotation.get("/Vertices")]
    paths += list(listed) if isinstance(listed, pikepdf.Array) else []
    colour = _numbers(annotation.get("/C")) or [0]
    width = _entry(annotation, "/BS", "/W") or [*_numbers(annotation.get("/Border")), 1, 1, 1][2]
    for path in (path for path in map(_numbers, paths) if len(path) > 3 and len(colour) in _FILL):
        content += [*colour, _FILL[len(colour)].upper(), width, "w 1 J 1 j", *_path(path), "S"]
    return " ".join(word if isinstance(word, str) else f"{word:.4f}" for word in content)


def _outline(annotation: Object, kind: str, box: np.ndarray) -> list[float]:
    if kind == "/Circle":
        turn = np.linspace(0, 2 * np.pi, 64)
        unit = (1 + np.column_stack([np.cos(turn), np.sin(turn)])) / 2
        return (box[:2] + unit * (box[2:] - box[:2])).ravel().tolist()
    if kind in ("/Line", "/PolyLine"):  # their fill is that of their arrowheads
        return []
    return _numbers(annotation.get("/Vertices")) or box[[0, 1, 2, 1, 2, 3, 0, 3]].tolist()


def _path(points: list[float]) -> list[Any]:
    steps = ((*points[at : at + 2], "l" if at else "m") for at in range(0, len(points) - 1, 2))
    return [word for step in steps for word in step]


def _tints(annotation: Object, look: Any) -> bool:
    """Whether a highlight lets the page show, as one without an appearance of its own does."""
    if not isinstance(look, pikepdf.Stream) or "/BM" in annotation:
        return True
    states, forms = (_entry(look, "/Resources", key) or {} for key in ("/ExtGState", "/XObject"))
    return bool(states or forms)  # without either, it can only paint over


def _entry(owner: Object, first: str, second: str) -> Any:
    inner = owner.get(first)
    return inner.get(second) if isinstance(inner, Dictionary) else None


def _numbers(array: Any) -> list[float]:
    listed = array if isinstance(array, pikepdf.Array) else ()
    return [float(each) for each in listed if isinstance(each, int | Decimal)]


def _is_dark(colour: list[float]) -> bool:
    return bool(colour) and (colour[3] > 0.5 if len(colour) == 4 else max(colour) < 0.5)
