import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin

from unbleed.scans import Scan, read_scan, write_grey, write_mask, write_scan

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)
edges = st.sampled_from([1, 1, 2, 3, 4, 7, 8, 9, 33])
resolutions = st.none() | st.tuples(st.integers(30, 4800), st.integers(30, 4800))
# Photometric interpretation, samples in a pixel, and what the extra ones are.
TIFF_COLOURS = [
    ("minisblack", 1, None),
    ("minisblack", 2, ["unassalpha"]),
    ("minisblack", 5, ["unspecified"] * 4),
    ("rgb", 3, None),
    ("rgb", 4, ["unassalpha"]),
    ("rgb", 4, ["assocalpha"]),
    ("rgb", 4, ["unspecified"]),
    ("separated", 4, None),
]


def noise(shape, dtype, seed=0):
    rng = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return rng.uniform(-0.05, 1.3, shape).astype(dtype)
    return rng.integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def rewritten(path, change=lambda pixels: pixels):
    scan = read_scan(path)
    return write_scan(path.with_name("out.v2"), change(scan.pixels), scan)


@seeded
@given(
    edges,
    edges,
    st.sampled_from(TIFF_COLOURS),
    st.sampled_from(["u1", "u2", "u4", "i2", "f2", "f4", "f8"]),
    st.sampled_from([None, "lzw", "zlib"]),
    resolutions,
)
def test_any_tiff_comes_back_as_it_was(tmp_path_factory, height, width, colours, dtype, codec, dpi):
    photometric, count, extras = colours
    samples = noise((height, width, count)[: 2 + (count > 1)], dtype)
    path = tmp_path_factory.mktemp("tiff") / "in"
    layout = {"photometric": photometric, "planarconfig": "contig" if count > 1 else None}
    tifffile.imwrite(
        path, samples, extrasamples=extras, compression=codec, resolution=dpi, **layout
    )
    pixels = read_scan(path).pixels
    assert pixels.min() >= 0 and pixels.max() <= 1
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(rewritten(path)) as after:
        old, new = before.pages[0], after.pages[0]
        assert after.filename == "out.v2.tif"
        assert_array_equal(new.asarray(), old.asarray(), strict=True)
        for name in ("photometric", "extrasamples", "resolution", "resolutionunit", "iccprofile"):
            assert getattr(new, name) == getattr(old, name)


@seeded
@given(edges, edges, st.integers(1, 4), st.sampled_from(["u1", "u2"]), resolutions)
def test_any_array_survives_png(tmp_path_factory, height, width, count, dtype, dpi):
    samples = noise((height, width, count), dtype)
    scan = Scan.from_array(samples, dpi=dpi)
    path = write_scan(tmp_path_factory.mktemp("png") / "out", scan.pixels, scan)
    assert_array_equal(np.atleast_3d(imagecodecs.imread(path)), samples, strict=True)
    again = read_scan(path)
    assert_array_equal(again.pixels, scan.pixels, strict=True)
    assert (again.dpi, again.icc_profile) == (dpi, None)


@seeded
@given(edges, edges, st.sampled_from([1, 2, 4, 12]), st.sampled_from(["PNG", "TIFF"]))
def test_odd_depths(tmp_path_factory, height, width, bits, kind):
    bits = 16 if (bits, kind) == (12, "PNG") else bits
    pixels = (noise((height, width, 1), "u4") % 2**bits / (2**bits - 1)).astype("f4")
    like = Scan(pixels=pixels, format=kind, bit_depth=bits)
    again = read_scan(write_scan(tmp_path_factory.mktemp("odd") / "out", pixels, like))
    assert again.bit_depth == bits
    assert_array_equal(again.pixels, pixels)


def test_a_16_bit_400_dpi_tiff_with_a_profile_comes_back_as_one(tmp_path, deep_picture, profile):
    credit = [(33432, "s", 0, "© Bibliothèque".encode(), True)]
    path = tmp_path / "in.tif"
    tifffile.imwrite(
        path, deep_picture, resolution=(400, 400), iccprofile=profile, extratags=credit
    )
    with tifffile.TiffFile(rewritten(path, lambda pixels: 1 - pixels)) as file:
        page = file.pages[0]
        assert_array_equal(page.asarray(), 65535 - deep_picture, strict=True)
        assert (page.resolution, page.resolutionunit, page.iccprofile) == ((400, 400), 2, profile)
        assert page.tags.valueof("Copyright") == "© Bibliothèque"


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
def test_other_formats_give_an_upright_png_with_their_profile(tmp_path, picture, profile, kind):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(picture).save(
        tmp_path / "in", kind, dpi=(400, 400), icc_profile=profile, exif=exif
    )
    with Image.open(rewritten(tmp_path / "in")) as image:
        assert (image.format, image.size, dict(image.getexif())) == ("PNG", (37, 53), {})
        assert image.info["icc_profile"] == profile
        assert_allclose(image.info["dpi"], 400, atol=0.01)


def test_a_png_keeps_its_gamma(tmp_path, picture):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (100_000).to_bytes(4))
    Image.fromarray(picture).save(tmp_path / "in.png", pnginfo=chunks)
    with Image.open(rewritten(tmp_path / "in.png")) as image:
        assert image.info == {"gamma": 1.0}


@pytest.mark.parametrize(("photometric", "count", "extras"), TIFF_COLOURS[1:])
def test_changed_pixels_are_stored_and_the_rest_untouched(tmp_path, photometric, count, extras):
    samples = noise((6, 9, count), "u2")
    if extras == ["assocalpha"]:
        samples[..., :3] = np.minimum(samples[..., :3], samples[..., 3:])
    path = tmp_path / "in"
    tifffile.imwrite(path, samples, photometric=photometric, planarconfig=1, extrasamples=extras)
    lighter = read_scan(path).pixels
    lighter[:3] += (1 - lighter[:3]) / 2
    output = rewritten(path, lambda _: lighter)
    assert_allclose(read_scan(output).pixels, lighter, atol=3e-5)
    assert_array_equal(tifffile.imread(output)[3:], samples[3:])
    assert_array_equal(read_scan(output).alpha, read_scan(path).alpha)


def test_a_profile_is_not_put_on_other_colours(tmp_path, picture, profile):
    Image.fromarray(picture).convert("CMYK").save(tmp_path / "cmyk.jpg", icc_profile=b"for inks")
    assert read_scan(rewritten(tmp_path / "cmyk.jpg")).icc_profile is None
    Image.fromarray(picture).save(tmp_path / "a.tif", icc_profile=profile)
    assert read_scan(rewritten(tmp_path / "a.tif", lambda rgb: rgb[..., 0])).icc_profile is None


def test_overshoot_is_clipped_and_nan_refused(tmp_path):
    like = Scan.from_array(np.zeros((1, 2), np.uint8))
    written = write_scan(tmp_path / "a", np.array([[-0.2, 1.2]]), like)
    assert_array_equal(imagecodecs.imread(written), [[0, 255]])
    with pytest.raises(ValueError, match="NaN"):
        write_scan(tmp_path / "b", np.array([[np.nan, 1]]), like)


def test_masks_are_black_where_true(tmp_path):
    mask = write_mask(tmp_path / "a.png", np.array([[True, False]]), dpi=(300, 300))
    assert_array_equal(imagecodecs.imread(mask), np.array([[0, 255]], np.uint8), strict=True)
    assert read_scan(mask).dpi == (300, 300)
    grey = write_grey(tmp_path / "b.png", np.array([[0, 0.2, 1]]))
    assert_array_equal(imagecodecs.imread(grey), [[0, 51, 255]])
