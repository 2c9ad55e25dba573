import struct
import subprocess
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from unbleed import InputError
from unbleed.scans import Scan, page_count, read_scan

EXACT = {"atol": 1e-7, "rtol": 0}


def exif_with(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    return exif


@pytest.mark.parametrize(
    ("saved_as", "known_as"),
    [("TIFF",) * 2, ("PNG",) * 2, ("JPEG2000", "JPEG 2000"), ("WEBP", "WebP"), ("PPM", "PNM")],
)
def test_content_decides_the_format_not_the_name(tmp_path, picture, saved_as, known_as):
    path = tmp_path / "Fólio 1 RECTO.JPG"
    Image.fromarray(picture).save(path, saved_as, lossless=True)
    scan = read_scan(path)
    assert (scan.format, scan.name, scan.bit_depth) == (known_as, path.name, 8)
    assert (scan.dpi, scan.icc_profile, scan.alpha) == (None, None, None)
    assert scan.pixels.dtype == np.float32 and scan.pixels.flags.c_contiguous
    assert_allclose(scan.pixels, picture / 255, **EXACT)


@pytest.mark.parametrize("kind", ["BMP", "PNG", "TIFF"])
@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
def test_modes_look_as_pillow_shows_them(tmp_path, picture, kind, mode):
    image = Image.fromarray(picture).convert(mode)
    image.save(tmp_path / "a", kind, dpi=(300, 150))
    scan = read_scan(tmp_path / "a")
    expected = np.atleast_3d(image.convert("RGB" if mode in ("P", "RGB") else "L")) / 255
    assert_allclose(scan.pixels, expected, **EXACT)
    assert (scan.dpi, scan.bit_depth) == ((300, 150), 1 if mode == "1" else 8)


def test_a_grey_palette_in_any_order_gives_grey(tmp_path):
    image = Image.fromarray(np.array([[0, 1, 2]], np.uint8)).convert("P")
    image.putpalette([200] * 3 + [10] * 3 + [90] * 3)
    image.save(tmp_path / "a.png")
    assert_allclose(read_scan(tmp_path / "a.png").pixels * 255, [[[200], [10], [90]]], atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"tile": (16, 16)}, {"compression": "lzw"}, {"byteorder": ">"}, {"bigtiff": True}],
)
@pytest.mark.parametrize("planar", [False, True])
def test_16_bit_tiff_layouts(tmp_path, deep_picture, options, planar):
    data = np.moveaxis(deep_picture, 2, 0) if planar else deep_picture
    layout = "separate" if planar else "contig"
    tifffile.imwrite(tmp_path / "a", data, photometric="rgb", planarconfig=layout, **options)
    assert_allclose(read_scan(tmp_path / "a").pixels, deep_picture / 65535, **EXACT)


@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_jpeg_compressed_tiff_has_its_colours(tmp_path, planar):
    red = np.full((32, 32, 3), (200, 40, 30), np.uint8)
    data = red if planar == "contig" else np.moveaxis(red, 2, 0)
    tifffile.imwrite(tmp_path / "a", data, photometric="rgb", planarconfig=planar, compression=7)
    assert_allclose(read_scan(tmp_path / "a").pixels * 255, red, atol=3)


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 65535), ("f4", 1), ("?", 1)])
def test_white_is_zero(tmp_path, dtype, white):
    tifffile.imwrite(tmp_path / "a", np.array([[0, white]], dtype), photometric="miniswhite")
    assert_array_equal(read_scan(tmp_path / "a").pixels.ravel(), [1, 0])


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
def test_fax_pages(tmp_path, picture, compression):
    first, second = (Image.fromarray(picture[..., channel] > 127) for channel in (0, 1))
    first.save(tmp_path / "a.tif", compression=compression, save_all=True, append_images=[second])
    assert_array_equal(read_scan(tmp_path / "a.tif", 1).pixels[..., 0], np.asarray(second))


@pytest.mark.parametrize("white", [1, 255, 65535])
def test_floats_on_the_usual_scales(tmp_path, white):
    tifffile.imwrite(tmp_path / "a", np.array([[-0.01, 0.25, 0.9]], "f4") * white)
    assert_allclose(read_scan(tmp_path / "a").pixels.ravel(), [0, 0.25, 0.9], atol=0.004)


@pytest.mark.parametrize("orientation", range(10))
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF"])
def test_orientation_is_applied_once(tmp_path, picture, kind, orientation):
    if kind == "TIFF":
        tifffile.imwrite(tmp_path / "a", picture, extratags=[(274, "H", 1, orientation, True)])
        stored = Image.fromarray(picture)
    else:
        Image.fromarray(picture).save(tmp_path / "a", kind, exif=exif_with(orientation))
        with Image.open(tmp_path / "a") as saved:
            stored = Image.fromarray(np.asarray(saved))
    stored.info["exif"] = exif_with(orientation).tobytes()
    expected = np.asarray(ImageOps.exif_transpose(stored)) / 255
    assert_allclose(read_scan(tmp_path / "a").pixels, expected, **EXACT)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_of_what_libtiff_decodes(tmp_path, picture, orientation):
    grey = picture[..., 0]
    ycbcr = np.dstack([grey, np.full_like(grey, 128), np.full_like(grey, 128)])
    tags = [(274, "H", 1, orientation, True)]
    tifffile.imwrite(tmp_path / "a", ycbcr, photometric="ycbcr", subsampling=(1, 1), extratags=tags)
    tifffile.imwrite(tmp_path / "b", grey, extratags=tags)
    first, second = (read_scan(tmp_path / name).pixels[..., 0] for name in "ab")
    assert_allclose(first, second, atol=0.005)


def test_a_quarter_turn_swaps_the_resolutions(tmp_path, picture):
    Image.fromarray(picture).save(tmp_path / "a.jpg", dpi=(200, 100), exif=exif_with(6))
    assert read_scan(tmp_path / "a.jpg").dpi == (100, 200)


def test_a_jpeg_whose_exif_states_no_resolution_has_none(tmp_path, picture):
    Image.fromarray(picture).save(tmp_path / "a.jpg", exif=exif_with(1))
    assert read_scan(tmp_path / "a.jpg").dpi is None


def test_damaged_exif_does_not_cost_the_picture(tmp_path, picture):
    Image.fromarray(picture).save(tmp_path / "a.jpg", exif=b"Exif\0\0nonsense")
    assert read_scan(tmp_path / "a.jpg").pixels.shape == picture.shape


def test_transparent_parts_look_white_but_an_unused_alpha_hides_nothing(tmp_path):
    Image.fromarray(np.array([[[0, 0], [0, 51], [0, 255]]], np.uint8)).save(tmp_path / "a.png")
    scan = read_scan(tmp_path / "a.png")
    assert_allclose(scan.pixels.ravel(), [1, 0.8, 0], atol=1e-6)
    assert_allclose(scan.alpha, [[0, 0.2, 1]], atol=1e-6)
    Image.new("LA", (2, 2), (0, 0)).save(tmp_path / "b.png")
    assert not read_scan(tmp_path / "b.png").pixels.any()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P1\n# a comment\n3 1\n010", [1, 0, 1]),
        (b"P2 3 1 #x\n 15\n0 5 15", [0, 1 / 3, 1]),
        (b"P3 1 1 65535 0 257 65535\n", [0, 1 / 255, 1]),
        (b"P4 3 1\n\x40", [1, 0, 1]),
        (b"P5 2 1 1023\n\x03\xff\x01\x55", [1, 1 / 3]),
        (b"P5 2 1 255\n\n ", [10 / 255, 32 / 255]),
    ],
)
def test_pnm_kinds(tmp_path, content, expected):
    (tmp_path / "a").write_bytes(content)
    assert_allclose(read_scan(tmp_path / "a").pixels.ravel(), expected, atol=1e-6)


def box(kind, *parts):
    body = b"".join(parts)
    return struct.pack(">I4s", len(body) + 8, kind) + body


def test_jpeg_2000_with_48_bits_a_profile_and_a_resolution(tmp_path, deep_picture, profile):
    header = box(b"ihdr", struct.pack(">IIH4B", 37, 53, 3, 15, 7, 0, 0))
    resolution = box(b"res ", box(b"resc", struct.pack(">4H2b", 200, 254, 400, 254, 4, 4)))
    (tmp_path / "a").write_bytes(
        box(b"jP  ", b"\r\n\x87\n")
        + box(b"ftyp", b"jp2 \0\0\0\0jp2 ")
        + box(b"jp2h", header, box(b"colr", b"\2\0\0", profile), resolution)
        + box(b"jp2c", imagecodecs.jpeg2k_encode(deep_picture, codecformat="j2k"))
    )
    scan = read_scan(tmp_path / "a")
    assert (scan.bit_depth, scan.dpi, scan.icc_profile) == (16, (400, 200), profile)
    assert_allclose(scan.pixels, deep_picture / 65535, **EXACT)


def test_12_bit_jpeg_2000_reaches_white(tmp_path):
    samples = np.array([[0, 4095]], np.uint16)
    (tmp_path / "a").write_bytes(imagecodecs.jpeg2k_encode(samples, bitspersample=12))
    assert_array_equal(read_scan(tmp_path / "a").pixels.ravel(), [0, 1])


def test_a_thumbnail_is_not_a_page(tmp_path, picture):
    with tifffile.TiffWriter(tmp_path / "leaf.tif") as file:
        file.write(picture[::4, ::4], subfiletype=1)
        file.write(picture)
        file.write(picture[..., 0])
    assert page_count(tmp_path / "leaf.tif") == 2
    back = read_scan(tmp_path / "leaf.tif", 1)
    assert (back.name, back.pixels.shape) == ("leaf.tif, page 2", (37, 53, 1))


def test_arrays(picture, deep_picture):
    assert_allclose(Scan.from_array(picture).pixels, picture / 255, **EXACT)
    assert Scan.from_array(deep_picture, dpi=300).dpi == (300, 300)
    assert_array_equal(Scan.from_array([[-0.1, 0.5, 1.1]]).pixels.ravel(), [0, 0.5, 1])
    assert_array_equal(Scan.from_array([[True, False]]).pixels.ravel(), [1, 0])


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros(5), "shape"),
        (np.zeros((0, 5)), "no pixels"),
        (np.full((2, 2), np.nan), "NaN"),
        (np.full((2, 2), 200.0), r"\[0, 1\]"),
        (np.zeros((2, 2), int), "uint8"),
    ],
)
def test_unusable_arrays(array, cause):
    with pytest.raises(InputError, match=f"^front: .*{cause}"):
        Scan.from_array(array, name="front")


def test_reading_a_scan_loads_no_model(tmp_path, picture):
    Image.fromarray(picture).save(tmp_path / "a.png")
    code = "import sys, unbleed; unbleed.read_scan('a.png'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert "unbleed.scans" in loaded and not {"pymc", "numba", "cv2"} & set(loaded)
