import io
import struct
import tracemalloc

import numpy as np
import pikepdf
import pytest
import tifffile
from PIL import Image

from unbleed import InputError
from unbleed.scans import page_count, read_scan

KINDS = ["TIFF", "PNG", "JPEG", "JPEG2000", "WEBP", "BMP", "PPM", "PDF"]


def encoded(picture, kind, **options):
    file = io.BytesIO()
    Image.fromarray(picture).save(file, kind, **options)
    return file.getvalue()


def refusal(path, page=0):
    with pytest.raises(InputError) as caught:
        read_scan(path, page)
    message = str(caught.value)
    assert message.startswith(str(path)) and "\n" not in message
    return message


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such file"), (b"", "empty"), (b"BMW service notes, 1998", "not an image")],
)
def test_files_that_are_no_images(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "scan.tif").write_bytes(content)
    assert cause in refusal(tmp_path / "scan.tif").removeprefix(str(tmp_path))


def test_a_folder_and_a_name_with_a_line_break(tmp_path):
    assert "a folder" in refusal(tmp_path)
    with pytest.raises(InputError, match=r"two\\nlines: no such file"):
        read_scan(tmp_path / "two\nlines")


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_cut_anywhere_is_refused_without_noise(tmp_path, picture, kind, capfd):
    data = encoded(picture, kind)
    for length in [*range(1, 40, 3), *np.linspace(40, len(data) - 8, 25, dtype=int)]:
        (tmp_path / "a").write_bytes(data[:length])
        message = refusal(tmp_path / "a").removeprefix(str(tmp_path))
        assert length < 40 or "truncated" in message
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", KINDS)
def test_damage_gives_a_picture_or_an_input_error(tmp_path, picture, kind, capfd):
    rng = np.random.default_rng(0)
    whole, refused = encoded(picture, kind), 0
    for _ in range(60):
        data = np.frombuffer(whole, np.uint8).copy()
        data[rng.integers(0, 200, 3)] = rng.integers(0, 256, 3)
        data.tofile(tmp_path / "a")
        try:
            pixels = read_scan(tmp_path / "a").pixels
        except InputError:
            refused += 1
        else:
            assert pixels.ndim == 3 and 0 <= pixels.min() <= pixels.max() <= 1
    assert refused
    assert capfd.readouterr() == ("", "")


def test_a_tiff_that_lost_its_last_pages_is_not_a_shorter_book(tmp_path, picture):
    more = [Image.fromarray(picture)] * 3
    data = encoded(picture, "TIFF", save_all=True, append_images=more)
    (tmp_path / "a").write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError, match="is truncated"):
        page_count(tmp_path / "a")


def claiming_20000_squared(picture, kind):
    data = bytearray(encoded(picture, kind))
    if kind == "PPM":
        return data.replace(b"53 37", b"20000 20000", 1)
    if kind == "PDF":
        return data.replace(b"/Width 53\n/Height 37", b"/Width 20000/Height 20000")
    if kind == "TIFF":
        for tag, size in ((256, 53), (257, 37)):
            entry = struct.pack("<HHI", tag, 4, 1)
            data = data.replace(entry + struct.pack("<I", size), entry + struct.pack("<I", 20000))
        return data
    layout, offset = {
        "PNG": (">II", 16),
        "BMP": ("<II", 18),
        "JPEG": (">HH", data.find(b"\xff\xc0") + 5),
        "JPEG2000": (">II", data.find(b"\xff\x4f\xff\x51") + 8),
    }[kind]
    struct.pack_into(layout, data, offset, 20000, 20000)
    return data


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "WEBP"])
def test_too_many_pixels_are_refused_from_the_header(tmp_path, picture, kind):
    (tmp_path / "a").write_bytes(claiming_20000_squared(picture, kind))
    refusal(tmp_path / "a")  # load the decoder before measuring
    tracemalloc.start()
    message = refusal(tmp_path / "a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "20000 x 20000 pixels is over the limit of 250 megapixels" in message
    assert peak < 2_000_000


def test_pillows_lower_limit_applies_only_to_webp(tmp_path, picture, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    for kind in ("JPEG", "BMP"):
        (tmp_path / "a").write_bytes(encoded(picture, kind))
        assert read_scan(tmp_path / "a").pixels.shape == picture.shape
    (tmp_path / "a").write_bytes(encoded(picture, "WEBP"))
    assert "limit for WebP" in refusal(tmp_path / "a")


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "JPEG2000", "PDF"])
def test_an_interrupted_copy_that_was_padded_with_zeros(tmp_path, picture, kind):
    data = encoded(np.tile(picture, (4, 4, 1)), kind)
    (tmp_path / "a").write_bytes(data[: len(data) // 2].ljust(len(data), b"\0"))
    assert "truncated" in refusal(tmp_path / "a").removeprefix(str(tmp_path))


@pytest.mark.parametrize(
    ("samples", "photometric", "cause"),
    [
        (np.zeros((2, 2, 33), "u1"), "minisblack", "33 bands is over the limit of 32"),
        (np.full((2, 2, 3), np.nan, "f4"), "rgb", "NaN"),
        (np.zeros((2, 2, 3), "u1"), "cielab", "CIELAB is not supported"),
    ],
)
def test_unusable_tiffs(tmp_path, samples, photometric, cause):
    tifffile.imwrite(tmp_path / "a", samples, photometric=photometric, planarconfig="contig")
    assert cause in refusal(tmp_path / "a")


@pytest.mark.parametrize("kind", ["TIFF", "PNG", "PDF"])
@pytest.mark.parametrize("page", [-1, 1])
def test_a_page_that_is_not_there(tmp_path, picture, kind, page):
    (tmp_path / "a").write_bytes(encoded(picture, kind))
    assert "the file has 1" in refusal(tmp_path / "a", page)


def test_a_locked_pdf(tmp_path, picture):
    with pikepdf.open(io.BytesIO(encoded(picture, "PDF"))) as pdf:
        pdf.save(tmp_path / "a", encryption=pikepdf.Encryption(user="x", owner="x"))
    assert "needs a password" in refusal(tmp_path / "a")


@pytest.mark.parametrize(
    "content", [b"P2 1 1 9 \xff1", b"P2 1 1 9 " + b"9" * 30, b"P2 " + b"9" * 5000 + b" 1 9 1"]
)
def test_what_fuzzing_found(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    assert "is damaged" in refusal(tmp_path / "a")
