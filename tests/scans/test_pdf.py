import io
import zlib

import imagecodecs
import numpy as np
import pikepdf
import pypdfium2 as pdfium
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pikepdf import Dictionary, Name
from PIL import Image

from unbleed import UnbleedWarning
from unbleed.scans import read_scan, write_scan
from unbleed.scans.metadata.carried import Provenance
from unbleed.scans.pdf_writing import replace_pages

# 53 x 37 pixels at 144 dpi.
WIDTH, HEIGHT = 26.5, 18.5
UPRIGHT = f"q {WIDTH} 0 0 {HEIGHT} 0 0 cm /Scan Do Q"
MIRRORED = f"q -{WIDTH} 0 0 {HEIGHT} {WIDTH} 0 cm /Scan Do Q"
HIDDEN_TEXT = " BT 3 Tr /Font 4 Tf 2 2 Td (found by OCR) Tj ET"
BLACK_CORNER = " 0 0 5 5 re f"


def make_pdf(path, samples, content=UPRIGHT, *, pages=1, profile=None, image_keys=(), **page_keys):
    pdf = pikepdf.new()
    image = pdf.make_stream(
        zlib.compress(samples.astype(samples.dtype.newbyteorder(">")).tobytes()),
        Subtype=Name.Image,
        Filter=Name.FlateDecode,
        Width=samples.shape[1],
        Height=samples.shape[0],
        BitsPerComponent=8 * samples.itemsize,
        ColorSpace=[Name.ICCBased, pdf.make_stream(profile, N=3)] if profile else Name.DeviceRGB,
        **dict(image_keys),
    )
    font = Dictionary(Type=Name.Font, Subtype=Name.Type1, BaseFont=Name.Helvetica)
    shared = pdf.make_indirect(
        Dictionary(XObject=Dictionary(Scan=image), Font=Dictionary(Font=font))
    )
    for _ in range(pages):
        page = pdf.add_blank_page(page_size=(WIDTH, HEIGHT))
        page.obj.Resources, page.obj.Contents = shared, pdf.make_stream(content.encode())
        for key, value in page_keys.items():
            page.obj[f"/{key}"] = value
    pdf.docinfo["/Title"] = "A journal"
    pdf.save(path)
    return path


def as_a_viewer_shows(path, page=0):
    with pdfium.PdfDocument(path) as pdf:
        return np.asarray(pdf[page].render(scale=2).to_pil().convert("RGB")) / 255


def test_a_scan_keeps_its_depth_profile_and_resolution(tmp_path, deep_picture, profile):
    path = make_pdf(tmp_path / "a", deep_picture, UPRIGHT + HIDDEN_TEXT, profile=profile)
    scan = read_scan(path)
    assert (scan.bit_depth, scan.dpi, scan.icc_profile) == (16, (144, 144), profile)
    assert_allclose(scan.pixels, deep_picture / 65535, atol=1e-7)


LAYOUTS = [
    (UPRIGHT, {}),
    (MIRRORED, {}),
    (UPRIGHT + BLACK_CORNER, {}),
    (UPRIGHT, {"CropBox": [0, 0, 13, HEIGHT]}),
    (UPRIGHT, {"CropBox": [13, 2, WIDTH, HEIGHT]}),
    (UPRIGHT, {"image_keys": {"Decode": [1, 0] * 3}}),
    (f"q 0 {WIDTH} -{HEIGHT} 0 {HEIGHT} 0 cm /Scan Do Q", {"MediaBox": [0, 0, HEIGHT, WIDTH]}),
]


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
@pytest.mark.parametrize(("content", "keys"), LAYOUTS)
def test_pages_read_and_return_as_a_viewer_shows_them(tmp_path, picture, content, keys, rotation):
    source = make_pdf(tmp_path / "a", picture, content + HIDDEN_TEXT, Rotate=rotation, **keys)
    scan = read_scan(source)
    assert_allclose(scan.pixels, as_a_viewer_shows(source), atol=0.005)

    changed = write_scan(tmp_path / "page", 1 - scan.pixels, scan)
    replace_pages(source, tmp_path / "b", {0: changed})
    assert_allclose(as_a_viewer_shows(tmp_path / "b"), 1 - scan.pixels, atol=0.005)
    again = read_scan(tmp_path / "b")
    assert_array_equal(again.pixels, read_scan(changed).pixels)
    assert again.dpi == scan.dpi == (144, 144)
    with pdfium.PdfDocument(tmp_path / "b") as pdf:
        assert "found by OCR" in pdf[0].get_textpage().get_text_range()


@pytest.mark.parametrize(("mode", "bits"), [("1", 1), ("P", 8), ("L", 8), ("CMYK", 8)])
def test_fax_palette_and_cmyk_pages_have_the_right_polarity(tmp_path, mode, bits):
    image = Image.new("RGB", (64, 48), "white")
    image.paste("black", (0, 0, 16, 16))
    image.convert(mode).save(tmp_path / "a.pdf", resolution=144)
    scan = read_scan(tmp_path / "a.pdf")
    assert (scan.pixels.shape[:2], scan.bit_depth) == ((48, 64), bits)
    black = 0.25 if mode == "CMYK" else 0.02  # Pillow mixes it from three inks, which gives grey
    assert scan.pixels[:16, :16].max() < black and scan.pixels[16:].min() > 0.95
    replace_pages(
        tmp_path / "a.pdf", tmp_path / "b", {0: write_scan(tmp_path / "p", scan.pixels, scan)}
    )
    assert_allclose(as_a_viewer_shows(tmp_path / "b").mean(2), scan.pixels.mean(2), atol=0.01)


def test_only_the_given_pages_change_and_always_in_the_same_way(tmp_path, deep_picture, profile):
    source = make_pdf(tmp_path / "a", deep_picture, pages=3, profile=profile)
    scan = read_scan(source)
    pictures = {n: write_scan(tmp_path / str(n), scan.pixels / (n + 2), scan) for n in (0, 2)}
    for name in "bc":
        replace_pages(source, tmp_path / name, pictures)
    assert (tmp_path / "b").read_bytes() == (tmp_path / "c").read_bytes()
    for number, divisor in enumerate((2, 1, 4)):
        page = read_scan(tmp_path / "b", number)
        assert_allclose(page.pixels, scan.pixels / divisor, atol=1e-5)
        assert page.icc_profile == profile
    with pikepdf.open(tmp_path / "b", attempt_recovery=False) as pdf:
        assert pdf.docinfo["/Title"] == "A journal" and pdf.check_pdf_syntax() == []


@pytest.mark.parametrize(
    "options",
    [
        {"object_stream_mode": pikepdf.ObjectStreamMode.generate, "linearize": True},
        {"encryption": pikepdf.Encryption(user="", owner="restricted, but open to all")},
    ],
)
def test_other_ways_to_store_a_pdf(tmp_path, picture, options):
    with pikepdf.open(make_pdf(tmp_path / "plain", picture, pages=2)) as pdf:
        pdf.save(tmp_path / "a", **options)
    scan = read_scan(tmp_path / "a", 1)
    changed = write_scan(tmp_path / "p", 1 - scan.pixels, scan)
    replace_pages(tmp_path / "a", tmp_path / "b", {1: changed})
    assert_allclose(as_a_viewer_shows(tmp_path / "b", 0), picture / 255)
    assert_allclose(as_a_viewer_shows(tmp_path / "b", 1), 1 - picture / 255)


def test_a_book_with_nothing_restored_is_copied(tmp_path, picture):
    replace_pages(make_pdf(tmp_path / "a", picture), tmp_path / "b", {})
    assert_array_equal(read_scan(tmp_path / "b").pixels, read_scan(tmp_path / "a").pixels)


def test_the_replaced_scan_is_not_carried_along(tmp_path, picture):
    source = make_pdf(tmp_path / "a", picture)
    scan = read_scan(source)
    replace_pages(source, tmp_path / "b", {0: write_scan(tmp_path / "p", scan.pixels * 0, scan)})
    assert (tmp_path / "b").stat().st_size < source.stat().st_size - picture.size / 2


def with_a_jpeg(folder, picture, data):
    with pikepdf.open(make_pdf(folder / "plain", picture)) as pdf:
        pdf.pages[0].Resources.XObject.Scan.write(data, filter=Name.DCTDecode)
        pdf.save(folder / "a")
    return folder / "a"


def jpeg_of(picture, **options):
    Image.fromarray(picture).save(file := io.BytesIO(), "JPEG", subsampling=0, **options)
    return file.getvalue()


@pytest.mark.parametrize("stated", [0, 400, 65535])
def test_a_jpeg_has_the_height_that_the_pdf_states(tmp_path, picture, stated):
    data = jpeg_of(picture)
    at = data.index(b"\xff\xc0") + 5
    scan = read_scan(
        with_a_jpeg(tmp_path, picture, data[:at] + stated.to_bytes(2) + data[at + 2 :])
    )
    assert_allclose(scan.pixels * 255, Image.open(io.BytesIO(data)), atol=1e-3)


def test_a_profile_that_viewers_ignore_stays_ignored(tmp_path, picture):
    data = jpeg_of(picture, icc_profile=imagecodecs.cms_profile("adobergb"))
    scan = read_scan(source := with_a_jpeg(tmp_path, picture, data))
    replace_pages(source, tmp_path / "b", {0: write_scan(tmp_path / "p", scan.pixels, scan)})
    assert_allclose(as_a_viewer_shows(tmp_path / "b"), as_a_viewer_shows(source), atol=0.01)


def test_a_copy_makes_no_false_claim(tmp_path, picture):
    content = f"/Artifact BMC {UPRIGHT}{BLACK_CORNER} EMC"
    with pikepdf.open(make_pdf(tmp_path / "plain", picture, content)) as pdf:
        value = pdf.make_indirect(Dictionary(ByteRange=[0, 9, 20, 9], Contents=b"certificate"))
        field = pdf.make_indirect(Dictionary(FT=Name.Sig, V=value))
        pdf.Root.AcroForm = Dictionary(Fields=[Dictionary(Kids=[field])], SigFlags=3)
        pdf.Root.Perms, pdf.docinfo["/GTS_PDFXVersion"] = Dictionary(DocMDP=value), "PDF/X-1:2001"
        pdf.save(tmp_path / "a")
    scan, made = read_scan(tmp_path / "a"), Provenance("restored", {}, (("a", None),))
    page = write_scan(tmp_path / "p", scan.pixels, scan)
    with pytest.warns(UnbleedWarning, match="a is signed"):
        replace_pages(tmp_path / "a", tmp_path / "b", {0: page}, made)
    data = (tmp_path / "b").read_bytes()
    assert not [word for word in (b"ByteRange", b"DocMDP", b"SigFlags", b"PDFX") if word in data]
    with pikepdf.open(tmp_path / "b") as pdf:
        steps = [str(step.operator) for step in pikepdf.parse_content_stream(pdf.pages[0])]
    assert [s for s in steps if s in ("BMC", "Do", "EMC")] == ["BMC", "Do", "EMC"] * 2
