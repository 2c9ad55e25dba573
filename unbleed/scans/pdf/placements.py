"""Where a page draws its images, inside forms too, and how to put others in their place."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pikepdf
from numpy.typing import NDArray
from pikepdf import Dictionary, Name, Object

from unbleed.errors import InputError

type Matrix = NDArray[np.float64]  # 3 x 3, on columns (x, y, 1)

_DEEPEST, _MOST_DRAWN = 24, 100_000
_OF_THE_CODING = ("/Length", "/Filter", "/DecodeParms", "/DL")


def matrix_of(numbers: Any) -> Matrix:
    return np.vstack([np.reshape([float(each) for each in numbers], (3, 2)).T, (0, 0, 1)])


def operands_of(matrix: Matrix) -> str:
    return " ".join(f"{number:.8f}" for number in matrix[:2].T.ravel())


def pixel_grid(size: Any) -> Matrix:
    """From the pixels of an image (width, height), counted from its top, to its unit square."""
    return np.array([[1 / size[0], 0, 0], [0, -1 / size[1], 1], [0, 0, 1]])


def bounds(matrix: Matrix, box: Any = (0, 0, 1, 1)) -> NDArray[np.float64]:
    """The least x and y, and the greatest, of where a box goes."""
    corners = matrix[:2] @ [[box[0], box[2]] * 2, [box[1]] * 2 + [box[3]] * 2, [1] * 4]
    return np.concatenate([corners.min(1), corners.max(1)])


@dataclass(frozen=True, eq=False)
class Placement:
    """`image` is a stream, or an inline image's dictionary. `matrix` places the unit square."""

    image: Object
    matrix: Matrix

    @property
    def size(self) -> NDArray[np.int64]:
        return size_of(self.image)

    @property
    def grid(self) -> Matrix:
        """From its pixels to the page."""
        return self.matrix @ pixel_grid(self.size)

    @property
    def is_picture(self) -> bool:
        """Whether it is a stream whose samples have no say in where it shows."""
        keyed = isinstance(self.image.get("/Mask"), pikepdf.Array)
        stencil = self.image.get("/ImageMask") or self.image.get("/SMaskInData")
        return isinstance(self.image, pikepdf.Stream) and not (keyed or stencil)

    def layers(self) -> Iterator["Placement"]:
        """The image and its mask, which may be finer."""
        yield self
        for mask in map(self.image.get, ("/Mask", "/SMask")):
            if isinstance(mask, pikepdf.Stream) and size_of(mask).min() > 0:
                yield Placement(mask, self.matrix)

    @property
    def is_masked(self) -> bool:
        return len([*self.layers()]) > 1

    @property
    def is_bitonal(self) -> bool:
        return self.image.get("/ImageMask") is True or self.image.get("/BitsPerComponent") == 1


def size_of(image: Object) -> NDArray[np.int64]:
    return np.array([int(image.get(key, 0)) for key in ("/Width", "/Height")])


def objects_in(resources: Any) -> Any:
    found = resources.get("/XObject") if isinstance(resources, Dictionary) else None
    return found if isinstance(found, Dictionary) else Dictionary()


def placements(page: pikepdf.Page) -> list[Placement]:
    """In the order in which they are drawn."""
    found, drawn = [], 0

    def walk(content: Any, resources: Any, matrix: Matrix, inside: tuple[Any, ...]) -> None:
        nonlocal drawn
        saved, objects = [], objects_in(resources)
        for step in pikepdf.parse_content_stream(content, "q Q cm Do BI ID EI"):
            operator, operands = str(step.operator), step.operands
            if isinstance(step, pikepdf.ContentStreamInlineImage):
                found.append(Placement(step.iimage.obj, matrix))
            elif operator == "q":
                saved.append(matrix)
            elif operator == "Q" and saved:
                matrix = saved.pop()
            elif operator == "cm" and len(operands) >= 6:
                matrix = matrix @ matrix_of(list(operands)[-6:])
            elif operator == "Do" and len(operands):
                if (drawn := drawn + 1) > _MOST_DRAWN or len(inside) > _DEEPEST:
                    raise InputError("the page draws too many objects to be a scan")
                target = objects.get(str(operands[-1]))
                kind = target.get("/Subtype") if isinstance(target, pikepdf.Stream) else None
                if kind == Name.Image:
                    found.append(Placement(target, matrix))
                elif kind == Name.Form and target.objgen not in inside:
                    placed = matrix @ matrix_of(target.get("/Matrix", (1, 0, 0, 1, 0, 0)))
                    own = target.get("/Resources", resources)
                    walk(target, own, placed, (*inside, target.objgen))

    walk(page, page.obj.get("/Resources"), np.eye(3), ())
    return [each for each in found if each.size.min() > 0 and np.linalg.det(each.matrix)]


def used_resources(
    pdf: pikepdf.Pdf,
    content: Any,
    resources: Any,
    replaced: Callable[[Object], Object],
    inside: tuple[Any, ...] = (),
) -> Dictionary:
    """A copy with only the images and forms that `content` draws, and each image `replaced`.

    Pages may share their resources and their forms, so nothing is changed where it is.
    """
    copy = Dictionary(dict(resources.items()) if isinstance(resources, Dictionary) else {})
    objects, copy.XObject = objects_in(resources), Dictionary()
    steps = pikepdf.parse_content_stream(content, "Do")
    for name in dict.fromkeys(str(step.operands[-1]) for step in steps if len(step.operands)):
        if not isinstance(target := objects.get(name), pikepdf.Stream) or target.objgen in inside:
            continue
        if target.get("/Subtype") == Name.Form:
            own = target.get("/Resources", resources)
            entries = {k: v for k, v in target.items() if k not in _OF_THE_CODING}
            used = used_resources(pdf, target, own, replaced, (*inside, target.objgen))
            target = pdf.make_stream(target.read_bytes(), entries | {"/Resources": used})
        else:
            target = replaced(target)
        copy.XObject[name] = target
    return copy


def form_of(pdf: pikepdf.Pdf, matrix: Matrix, **images: Object) -> Object:
    """A form that can stand for an image, and draws another, or none."""
    return pdf.make_stream(
        "".join(f"{operands_of(matrix)} cm /{name} Do" for name in images).encode(),
        Type=Name.XObject,
        Subtype=Name.Form,
        BBox=[-1, -1, 2, 2],
        Resources=Dictionary(
            XObject=Dictionary({f"/{name}": each for name, each in images.items()})
        ),
    )
