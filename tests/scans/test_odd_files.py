"""Files that viewers open, and in which it is easy to read the wrong thing."""

import io
import struct
import time
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from unbleed import InputError, UnbleedWarning
from unbleed.scans import page_count, read_scan

LARGE, OTHER = np.random.default_rng(0).integers(0, 256, (2, 128, 96, 3), np.uint8)


def levels(image, *factors):
    return [np.asarray(Image.fromarray(image).reduce(factor)) for factor in factors]


@pytest.mark.parametrize(
    ("images", "heights"),
    [
        (levels(LARGE, 1, 2, 4), [128]),
        (levels(LARGE, 1, 4) + levels(OTHER, 1, 4), [128, 128]),
        (levels(LARGE, 8, 1), [128]),
        (levels(LARGE, 1) + levels(OTHER, 2), [128, 64]),  # a page at half the resolution
        (levels(LARGE, 1, 1), [128, 128]),
    ],
)
def test_unflagged_reductions_are_not_pages(tmp_path, images, heights):
    with tifffile.TiffWriter(tmp_path / "a") as file:
        for image in images:
            file.write(image, tile=(16, 16), subfiletype=2, metadata=None)
    found = [len(read_scan(tmp_path / "a", n).pixels) for n in range(page_count(tmp_path / "a"))]
    assert found == heights


@pytest.mark.parametrize("raw", [False, True])
def test_the_picture_below_a_thumbnail(tmp_path, raw):
    pattern = [(33421, "H", 2, (2, 2), True), (33422, "B", 4, (0, 1, 1, 2), True)]
    with tifffile.TiffWriter(tmp_path / "a") as file:
        file.write(LARGE[::8, ::8], subfiletype=1, subifds=1, metadata=None)
        mosaic = {"photometric": "cfa", "extratags": pattern} if raw else {}
        file.write(LARGE[..., 0], metadata=None, **mosaic)
    if raw:
        with pytest.raises(InputError, match="camera raw"):
            read_scan(tmp_path / "a")
    else:
        assert_allclose(read_scan(tmp_path / "a").pixels, LARGE[..., :1] / 255, atol=1e-6)


def test_planar_jpeg_as_libtiff_writes_it(tmp_path):
    red = np.full((40, 32, 3), (200, 40, 30), np.uint8)
    strips = []
    for plane in np.moveaxis(red, 2, 0):
        Image.fromarray(plane).save(tmp_path / "grey", "TIFF", compression="jpeg")
        with tifffile.TiffFile(tmp_path / "grey") as file:
            page = file.pages[0]
            strips.append(
                (tmp_path / "grey").read_bytes()[page.dataoffsets[0] :][: page.databytecounts[0]]
            )
    layout = {"shape": (3, 40, 32), "dtype": "u1", "planarconfig": "separate", "rowsperstrip": 40}
    tifffile.imwrite(
        tmp_path / "a",
        iter(strips),
        compression="jpeg",
        photometric="rgb",
        jpegtables=page.jpegtables,
        **layout,
    )
    assert_allclose(read_scan(tmp_path / "a").pixels * 255, red, atol=4)


def test_the_pages_of_a_tiff_are_listed_once_until_it_changes(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a", np.stack([LARGE, OTHER]))
    time.sleep(0.05)  # or its time could be that of a later write
    read_scan(tmp_path / "a")
    with monkeypatch.context() as patch:
        patch.setattr("unbleed.scans.tiff.find_pages", None)
        assert_allclose(read_scan(tmp_path / "a", 1).pixels * 255, OTHER, atol=1e-3)
    tifffile.imwrite(tmp_path / "a", LARGE)
    assert page_count(tmp_path / "a") == 1


@pytest.mark.parametrize("stated", [0, 400, 65535])
@pytest.mark.parametrize("kind", ["JPEG", "PDF"])
def test_a_feeders_jpeg_has_the_height_that_it_states_last(tmp_path, stated, kind):
    import pikepdf

    Image.fromarray(LARGE).save(file := io.BytesIO(), "JPEG")
    data = bytearray(file.getvalue())
    struct.pack_into(">H", data, data.index(b"\xff\xc0") + 5, stated)
    data = bytes(data[:-2] + b"\xff\xdc\0\4\0\x80\xff\xd9")
    (tmp_path / "a").write_bytes(data)
    if kind == "PDF":
        Image.fromarray(LARGE).save(tmp_path / "b.pdf")
        with pikepdf.open(tmp_path / "b.pdf") as pdf:
            pdf.pages[0].Resources.XObject.image.write(data, filter=pikepdf.Name.DCTDecode)
            pdf.save(tmp_path / "a")
    assert_array_equal(np.rint(read_scan(tmp_path / "a").pixels * 255), Image.open(file))


def box(kind, *parts):
    return struct.pack(">I4s", sum(map(len, parts)) + 8, kind) + b"".join(parts)


def jp2(path, samples, colour, more=b""):
    head = box(b"ihdr", struct.pack(">IIH4B", 8, 8, len(samples), 7, 7, 0, 0))
    flat = np.full((8, 8, len(samples)), samples, "u1")
    stream = imagecodecs.jpeg2k_encode(flat, codecformat="j2k", mct=False, planar=False)
    start = box(b"jP  ", b"\r\n\x87\n") + box(b"ftyp", b"jp2 \0\0\0\0jp2 ")
    path.write_bytes(start + box(b"jp2h", head, box(b"colr", colour), more) + box(b"jp2c", stream))
    return path


def test_jpeg_2000_channel_maps_palettes_and_ycc_give_the_right_colour(tmp_path, profile):
    bgr = box(b"cdef", struct.pack(">10H", 3, 0, 0, 3, 1, 0, 2, 2, 0, 1))
    palette = box(b"pclr", struct.pack(">HB", 2, 3), bytes([7, 7, 7, 0, 0, 0, 255, 0, 0]))
    palette += box(b"cmap", *(struct.pack(">HBB", 0, 1, n) for n in range(3)))
    for samples, colour, more in (
        ((0, 0, 255), b"\2\0\0" + profile, bgr),
        ((1,), b"\2\0\0" + profile, palette),
        ((76, 85, 255), b"\1\0\0\0\0\0\x12", b""),
    ):
        scan = read_scan(jp2(tmp_path / "a", samples, colour, more))
        assert_allclose(scan.pixels[0, 0], (1, 0, 0), atol=0.02)
        assert scan.icc_profile == (profile if more else None)


def test_jpeg_2000_in_other_colours_is_refused(tmp_path, profile):
    inks = b"\3\0\0" + profile[:12] + b"prtrCMYK" + profile[20:]
    for samples, colour, name in (((0,) * 4, inks, "CMYK"), ((0,) * 3, b"\1\0\0\0\0\0\x0e", "Lab")):
        with pytest.raises(InputError, match=f"in {name} is not supported"):
            read_scan(jp2(tmp_path / "a", samples, colour))


@pytest.mark.parametrize("kind", ["TIFF", "PNG", "JPEG", "JPEG2000", "WEBP", "BMP", "PPM"])
def test_padding_after_the_end_is_no_damage(tmp_path, kind):
    Image.fromarray(LARGE).save(tmp_path / "a", kind, no_jp2=True)
    (tmp_path / "b").write_bytes((tmp_path / "a").read_bytes() + bytes(40000))
    assert_array_equal(read_scan(tmp_path / "b").pixels, read_scan(tmp_path / "a").pixels)


@pytest.mark.parametrize(("kind", "lost"), [(b"iCCP", "colour profile"), (b"zTXt", "text")])
def test_a_fault_in_a_lesser_png_chunk_does_not_cost_the_picture(tmp_path, kind, lost):
    data, body = imagecodecs.png_encode(LARGE), b"name\0\0 not deflated"
    chunk = struct.pack(">I", len(body)) + kind + body + zlib.crc32(kind + body).to_bytes(4)
    (tmp_path / "a").write_bytes(data[:33] + chunk + data[33:])
    with pytest.warns(UnbleedWarning, match=f"its {lost} is damaged"):
        assert_allclose(read_scan(tmp_path / "a").pixels * 255, LARGE, atol=1e-3)


def test_reading_leaves_the_warning_filters_alone(tmp_path, monkeypatch):
    """Changing them for a moment is enough to lose warnings, when two threads do it."""
    paths = [tmp_path / name for name in ("a.jpg", "b.png", "c.webp")]
    for path in paths:
        Image.fromarray(LARGE).save(path, exif=b"Exif\0\0II*\0\x08\0\0\0\x09\0")
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(warnings, "catch_warnings", None)
        patch.setattr(warnings, "warn", lambda *_, **__: None)
        assert all(scan.pixels.shape == LARGE.shape for scan in pool.map(read_scan, paths))


def test_a_jpeg_that_lacks_only_its_end_marker_is_whole(tmp_path):
    Image.fromarray(LARGE).save(tmp_path / "a", "JPEG")
    (tmp_path / "b").write_bytes((tmp_path / "a").read_bytes()[:-2])
    assert_array_equal(read_scan(tmp_path / "b").pixels, read_scan(tmp_path / "a").pixels)


def test_jpeg_2000_is_turned_upright(tmp_path):
    (tags := Image.Exif())[274] = 6
    Image.fromarray(LARGE).save(tmp_path / "a", "JPEG2000")
    with (tmp_path / "a").open("ab") as file:
        file.write(box(b"uuid", b"JpgTiffExif->JP2", tags.tobytes()[6:]))
    assert_allclose(read_scan(tmp_path / "a").pixels * 255, np.rot90(LARGE, -1), atol=1e-3)


def test_tiff_tiles_whose_colours_are_a_guess_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a", LARGE, compression=33004, tile=(32, 32))
    with pytest.raises(InputError, match="RGB or YCbCr"):
        read_scan(tmp_path / "a")
