"""Scans that sit in a page in other ways than alone, against PDFium and Poppler."""

import shutil
import subprocess
import time
import warnings
import zlib

import numpy as np
import pikepdf
import pypdfium2 as pdfium
import pytest
from numpy.testing import assert_array_equal
from pikepdf import Dictionary, Name
from PIL import Image

from unbleed import UnbleedWarning
from unbleed.scans import read_scan, write_scan
from unbleed.scans.pdf_writing import replace_pages

SCAN = np.random.default_rng(0).integers(0, 65536, (200, 160, 3), np.uint16)
POINTS = 72 / 300  # in a pixel
FOOTER = " BT /F 3 Tf 2 1 Td (Digitised) Tj ET"


def draw(name, left=0, bottom=0, width=160, height=200):
    return (
        " q {2:.4f} 0 0 {3:.4f} {0:.4f} {1:.4f} cm".format(
            *np.multiply((left, bottom, width, height), POINTS)
        )
        + f" /{name} Do Q"
    )


class Document:
    def __init__(self, folder, profile):
        self.pdf, self.path = pikepdf.new(), folder / "in.pdf"
        self.space = [Name.ICCBased, self.pdf.make_stream(profile, N=3)]
        self.hidden = self.pdf.make_indirect(Dictionary(Type=Name.OCG, Name="UV"))
        self.pdf.Root.OCProperties = Dictionary(OCGs=[self.hidden], D=Dictionary(OFF=[self.hidden]))

    def image(self, samples=SCAN, **keys):
        data = np.packbits(samples, axis=1) if samples.dtype == bool else samples
        if "ImageMask" not in keys:
            space = self.space if samples.ndim == 3 else Name.DeviceGray
            keys = {"ColorSpace": space, "BitsPerComponent": 8 * samples.itemsize} | keys
        return self.pdf.make_stream(
            zlib.compress(data.astype(data.dtype.newbyteorder(">")).tobytes()),
            **{"Subtype": Name.Image, "Filter": Name.FlateDecode} | keys,
            Width=samples.shape[1],
            Height=samples.shape[0],
        )

    def form(self, content, matrix=(1, 0, 0, 1, 0, 0), **objects):
        keys = {"Resources": Dictionary(XObject=Dictionary(**objects))} if objects else {}
        return self.pdf.make_stream(
            content.encode(), Subtype=Name.Form, BBox=[-99, -99, 99, 99], Matrix=matrix, **keys
        )

    def save(self, content, size=(160, 200), pages=1, keys=(), **objects):
        font = Dictionary(Type=Name.Font, Subtype=Name.Type1, BaseFont=Name.Helvetica)
        states = Dictionary(Multiply=Dictionary(BM=Name.Multiply), Faint=Dictionary(ca=0.2))
        resources = Dictionary(
            XObject=Dictionary(**objects), Font=Dictionary(F=font), ExtGState=states
        )
        for _ in range(pages):
            page = self.pdf.add_blank_page(page_size=np.multiply(size, POINTS).tolist())
            page.Resources, page.Contents = resources, self.pdf.make_stream(content.encode())
            for key, value in dict(keys).items():
                page.obj[f"/{key}"] = value
        self.pdf.save(self.path)
        return self.path


@pytest.fixture
def document(tmp_path, profile):
    return Document(tmp_path, profile)


def strips(d, rows=7):
    tops = range(0, 200, rows)
    parts = {f"S{top}": SCAN[top : top + rows] for top in tops}
    content = "".join(
        draw(n, 0, 200 - top - len(p), 160, len(p))
        for top, (n, p) in zip(tops, parts.items(), strict=True)
    )
    return d.save(content, **{name: d.image(part) for name, part in parts.items()})


LOGO = np.full((40, 40), 60, np.uint8)
ALL, ABOVE_THE_FOOT = np.s_[:, :], np.s_[:-30, :]

LAYOUTS = {
    "nested forms": lambda d: d.save(
        "0.5 0 0 0.5 0 0 cm /A Do",
        A=d.form("/B Do", (2, 0, 0, 2, 0, 0), B=d.form(draw("S"), S=d.image())),
    ),
    "a form without resources": lambda d: d.save("/A Do", A=d.form(draw("S")), S=d.image()),
    "strips": strips,
    "tiles": lambda d: d.save(
        draw("L", width=61) + draw("R", 61, width=99),
        L=d.image(SCAN[:, :61]),
        R=d.image(SCAN[:, 61:]),
    ),
    "over a preview": lambda d: d.save(draw("P") + draw("S"), P=d.image(LOGO), S=d.image()),
    "under a hidden layer": lambda d: d.save(
        draw("S") + draw("H"), S=d.image(), H=d.image(np.zeros((400, 320), "u1"), OC=d.hidden)
    ),
    "an opaque mask": lambda d: d.save(
        draw("S"), S=d.image(SMask=d.image(np.full((200, 160), 255, "u1")))
    ),
    "inverted": lambda d: d.save(draw("S"), S=d.image(~SCAN, Decode=[1, 0] * 3)),
    "a footer in the margin": lambda d: d.save(
        draw("S", 0, 30.4) + FOOTER, (160, 231), S=d.image()
    ),
    "small, with a footer": lambda d: d.save(draw("S", 0, 300) + FOOTER, (160, 500), S=d.image()),
    "a stray Q": lambda d: d.save(
        "2 0 0 2 0 0 cm Q" + draw("S", 0, 0, 80, 100) + FOOTER, S=d.image()
    ),
    "an open q": lambda d: d.save(
        "2 0 0 2 0 0 cm q q" + draw("S", 0, 0, 80, 100) + FOOTER, S=d.image()
    ),
    "a footer": lambda d: d.save(draw("S") + FOOTER, S=d.image()),
    "a finer logo": lambda d: d.save(
        draw("S") + draw("L", 5, 1, 20, 20), S=d.image(), L=d.image(LOGO)
    ),
    "a finer stamp": lambda d: d.save(
        draw("S") + draw("L", 5, 1, 20, 20), S=d.image(), L=d.image(LOGO < 0, ImageMask=True)
    ),
}
COVERED = ("a stray Q", "an open q", "a footer", "a finer logo", "a finer stamp")


def by_pdfium(path):
    with pdfium.PdfDocument(path) as pdf:
        return pdf[0].render(scale=1 / POINTS).to_pil()


def by_poppler(path):
    subprocess.run(["pdftoppm", "-r", "300", "-cropbox", "-singlefile", path, path], check=True)
    return Image.open(f"{path}.ppm")


def coarse(image):
    return np.asarray(image.convert("RGB").resize((6, 6), Image.Resampling.BOX), float)


def as_image(pixels):
    return Image.fromarray(np.uint8(255 * pixels.squeeze() + 0.5))


def require_rewritten_as_given(source, rows=slice(None), format=None):
    """With a picture that shows any turn, shift or change of scale."""
    with warnings.catch_warnings(action="ignore", category=UnbleedWarning):
        scan = read_scan(source)
        y, x = np.indices(scan.pixels.shape[:2]) / np.reshape(scan.pixels.shape[:2], (2, 1, 1))
        new = np.float32(np.dstack([0.7 * y + 0.2 * x, x, 0 * x])[..., : scan.pixels.shape[2]])
        picture = write_scan(source.with_name("page"), new, scan, format=format)
        replace_pages(source, target := source.with_name("out.pdf"), {0: picture})
        assert_array_equal(read_scan(target).pixels, read_scan(picture).pixels)
    for viewer in (by_pdfium, *[by_poppler] * bool(shutil.which("pdftoppm"))):
        shown = Image.fromarray(np.asarray(viewer(target))[rows])
        assert abs(coarse(shown) - coarse(as_image(new))).max() < 8, viewer.__name__
    with pikepdf.open(target, attempt_recovery=False) as pdf:
        assert pdf.check_pdf_syntax() == []
    return target


@pytest.mark.filterwarnings("error::unbleed.UnbleedWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_scans_own_samples_are_read_and_replaced(document, profile, layout):
    scan = read_scan(source := LAYOUTS[layout](document))
    assert (scan.bit_depth, scan.icc_profile, scan.dpi) == (16, profile, (300, 300))
    samples, own = np.rint(scan.pixels * 65535), ABOVE_THE_FOOT if layout in COVERED else ALL
    assert_array_equal(samples[own], SCAN[own])
    assert (samples != SCAN).any() == (layout in COVERED)
    target = require_rewritten_as_given(source, slice(200))
    assert target.stat().st_size < source.stat().st_size  # the noise is gone


@pytest.mark.parametrize("rotation", [0, 90])
@pytest.mark.parametrize("format", [None, "tiff", "jpeg", "jp2"])
def test_a_cropped_scan_gives_the_samples_that_show(document, rotation, format):
    box = (np.array([20.3, 10, 120.3, 170]) * POINTS).tolist()
    source = document.save(draw("S"), keys={"CropBox": box, "Rotate": rotation}, S=document.image())
    expected = np.rot90(SCAN[30:190, 20:120], -rotation // 90)
    assert_array_equal(np.rint(read_scan(source).pixels * 65535), expected)
    require_rewritten_as_given(source, format=format)


def test_a_scan_that_was_straightened_by_its_matrix_is_not_resampled(document):
    source = document.save("1 0.01 -0.01 1 3 3 cm" + draw("S"), (190, 230), S=document.image())
    assert_array_equal(np.rint(read_scan(source).pixels * 65535), SCAN)


@pytest.mark.parametrize("state", ["/Multiply gs", "/Faint gs", "0 0 20 30 re W n"])
def test_what_lies_over_much_of_a_scan_is_rendered_and_said_to_be(document, state):
    top = document.image(np.uint8(255 * (np.indices((200, 160))[1] > 50)))
    source = document.save(draw("S") + f" {state}" + draw("T"), S=document.image(), T=top)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        scan = read_scan(source)
    assert abs(coarse(as_image(scan.pixels)) - coarse(by_pdfium(source))).max() < 10
    assert any("rendered" in str(each.message) for each in seen)
    require_rewritten_as_given(source)


@pytest.mark.parametrize("rows", [200, 12])
@pytest.mark.parametrize("kind", ["stencil", "Mask", "SMask"])
def test_layered_text_is_rendered_sharp_at_its_own_resolution(document, kind, rows):
    text, d = SCAN[:rows, :, 0] < 20000, document
    layer = d.image(~text, ImageMask=True)
    if kind != "stencil":
        mask = layer if kind == "Mask" else d.image(text, BitsPerComponent=1)
        layer = d.image(np.zeros((rows // 4, 40), "u1"), **{kind: mask})
    content = draw("B") + draw("T", 0, 200 - rows, 160, rows)
    with pytest.warns(UnbleedWarning, match="rendered in 8 bits at 300 dpi"):
        scan = read_scan(d.save(content, B=d.image(np.full((50, 40), 230, "u1")), T=layer))
    assert_array_equal(np.rint(scan.pixels[:rows, :, 0] * 255), 230 * ~text)
    require_rewritten_as_given(d.path)


def test_a_form_that_pages_share_changes_on_one_alone(document):
    source = document.save("/A Do", pages=2, A=document.form(draw("S"), S=document.image()))
    assert_array_equal(
        read_scan(require_rewritten_as_given(source), 1).pixels, read_scan(source).pixels
    )


def test_oversize_pages_have_their_true_resolution(document):
    assert read_scan(document.save(draw("S"), keys={"UserUnit": 2}, S=document.image())).dpi == (
        150,
        150,
    )


@pytest.mark.parametrize("padding", [b"\0", b" ", b"\xff", b"\x1a"])
def test_padding_after_the_end_is_no_damage(document, padding):
    source = document.save(draw("S"), S=document.image())
    source.write_bytes(source.read_bytes() + padding * 50000)
    require_rewritten_as_given(source)


@pytest.mark.parametrize(("part", "format", "kept"), [("2", None, "2B"), ("1", "jp2", "")])
def test_a_claim_to_pdf_a_stays_true_or_goes(document, part, format, kept):
    with document.pdf.open_metadata() as xmp:
        xmp["pdfaid:part"], xmp["pdfaid:conformance"] = part, "B"
    lab = [Name.Lab, Dictionary(WhitePoint=[0.96, 1, 0.82])]
    source = document.save(draw("S"), S=document.image(SCAN.astype("u1"), ColorSpace=lab))
    scan = read_scan(source)
    picture = write_scan(source.with_name("page"), scan.pixels, scan, format=format)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        replace_pages(source, source.with_name("out.pdf"), {0: picture})
    with pikepdf.open(source.with_name("out.pdf")) as pdf:
        assert pdf.open_metadata().pdfa_status == kept and bool(seen) != bool(kept)
        assert pdf.pages[0].Resources.XObject.S.ColorSpace[0] == Name.CalRGB


def test_a_long_pdf_is_parsed_once(document, monkeypatch):
    source = document.save(draw("S"), pages=3, S=document.image())
    time.sleep(0.05)  # or its time could be that of a later write
    read_scan(source)
    monkeypatch.setattr(pikepdf, "open", None)
    assert read_scan(source, 2).page == 2


@pytest.mark.parametrize("rows", [7, 13])
def test_strips_whose_places_are_rounded_lose_no_row(document, rows):
    tops, step = range(0, 200, rows), 72 / 350
    parts = {f"S{top}": SCAN[top : top + rows] for top in tops}
    content = "".join(
        f"q {160 * step:.1f} 0 0 {len(part) * step:.1f} 0 {(200 - top - len(part)) * step:.1f} cm "
        f"/{name} Do Q "
        for top, (name, part) in zip(tops, parts.items(), strict=True)
    )
    source = document.save(content, **{name: document.image(part) for name, part in parts.items()})
    assert_array_equal(np.rint(read_scan(source).pixels * 65535), SCAN)


def test_a_picture_that_was_cropped_is_not_stretched_over_the_page(document):
    scan = read_scan(source := document.save(draw("S"), S=document.image()))
    picture = write_scan(source.with_name("page"), scan.pixels[:100], scan)
    with pytest.warns(UnbleedWarning, match="proportions"):
        replace_pages(source, source.with_name("out.pdf"), {0: picture})
    assert_array_equal(read_scan(source.with_name("out.pdf")).pixels, scan.pixels)


ACROSS = np.multiply((38, 100, 122, 100), POINTS).tolist()


def annotated(document, kind, with_look=False, **keys):
    """Over the pixels [90:110, 40:120]."""
    if with_look:
        look = document.pdf.make_stream(b"0 g 0 0 9 9 re f", BBox=[0, 0, 9, 9])
        keys["AP"] = Dictionary(N=look)
    box = np.multiply((38, 88, 122, 112), POINTS).tolist()
    marks = [Dictionary(Subtype=Name(f"/{kind}"), Rect=box, **keys)]
    return document.save(draw("Scan"), keys={"Annots": marks}, Scan=document.image())


@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("Square", {"with_look": True}),
        ("Stamp", {"with_look": True}),
        ("Square", {"IC": [1, 1, 1]}),
        ("Highlight", {"C": [0, 0, 0]}),
        ("Highlight", {"C": [1, 1, 1], "with_look": True}),
        ("StrikeOut", {"with_look": True}),
        ("FreeText", {"C": [0]}),
        ("Widget", {"MK": Dictionary(BG=[0])}),
        ("Line", {"L": ACROSS, "BS": Dictionary(W=24 * POINTS)}),
        ("Ink", {"InkList": [ACROSS], "Border": [0, 0, 24 * POINTS]}),
    ],
)
def test_what_an_annotation_hides_stays_hidden(document, kind, keys, tmp_path):
    scan = read_scan(annotated(document, kind, **keys))
    assert not np.ptp(scan.pixels[90:110, 40:120])
    assert_array_equal(np.rint(65535 * scan.pixels[:80]), SCAN[:80])


@pytest.mark.parametrize(
    ("kind", "keys"),
    [("Square", {"with_look": True, "F": 2}), ("Highlight", {"C": [1, 1, 0]}), ("Link", {})],
)
def test_an_annotation_that_hides_nothing_is_not_drawn_in(document, kind, keys):
    assert_array_equal(np.rint(65535 * read_scan(annotated(document, kind, **keys)).pixels), SCAN)


def test_a_circle_hides_no_corner_of_its_box(document):
    pixels = np.rint(65535 * read_scan(annotated(document, "Circle", IC=[0])).pixels)
    assert not pixels[95:105, 60:100].any()
    assert_array_equal(pixels[88:91, 38:44], SCAN[88:91, 38:44])


def test_no_thumbnail_outlives_what_it_showed(document, tmp_path):
    packet = b"""<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description
    xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:g="http://ns.adobe.com/xap/1.0/g/img/"
    xmp:Label="kept"><xmp:Thumbnails><g:image>secret</g:image></xmp:Thumbnails>
    </rdf:Description></rdf:RDF>"""
    keys = {"Thumb": b"secret", "Metadata": packet}
    document.pdf.Root.Metadata = document.pdf.make_stream(packet)
    keys = {key: document.pdf.make_stream(data) for key, data in keys.items()}
    source = document.save(draw("Scan"), keys=keys, Scan=document.image())
    replace_pages(source, tmp_path / "out.pdf", {})
    with pikepdf.open(tmp_path / "out.pdf") as pdf:
        left = b"".join(s.read_bytes() for s in pdf.objects if isinstance(s, pikepdf.Stream))
    assert b"secret" not in left and left.count(b"kept") == 2


def test_a_replaced_scan_does_not_stay_in_resources_that_other_pages_share(document, tmp_path):
    old = document.image()
    secret = old.read_raw_bytes()
    document.save(draw("Old"), pages=2, Old=old, Other=document.image(SCAN[::-1]))
    document.pdf.pages[1].Contents = document.pdf.make_stream(draw("Other").encode())
    document.pdf.save(document.path)
    scan = read_scan(document.path)
    page = write_scan(tmp_path / "page", 1 - scan.pixels, scan)
    replace_pages(document.path, tmp_path / "out.pdf", {0: page})
    assert secret in document.path.read_bytes()
    assert secret not in (tmp_path / "out.pdf").read_bytes()
