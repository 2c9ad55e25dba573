"""What a file says of its picture survives every change of format. exiftool writes and reads it."""

import hashlib
import json
import shutil
import subprocess

import imagecodecs
import numpy as np
import pikepdf
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin

import unbleed
from unbleed import InputError, UnbleedWarning
from unbleed.scans import Scan, read_scan, write_scan

FORMATS = ["tiff", "png", "jpeg", "jp2"]
FIELDS = {
    "EXIF:Artist": "Zoë Müller",
    "EXIF:Copyright": "© Bibliothèque",
    "EXIF:ImageDescription": "Folio 12 recto",
    "EXIF:DateTimeOriginal": "2019:03:04 05:06:07",
    "EXIF:ExposureTime": "1/125",
    "EXIF:UserComment": "Трещина на полях",
    "EXIF:GPSAltitude": "341 m",
    "XMP:Rights": "Public domain <&>",
    "XMP:Identifier": "MS 408",
}
IPTC = {"IPTC:Credit": "The Library", "IPTC:Keywords": ["herbal", "vellum"]}
needs_exiftool = pytest.mark.skipif(not shutil.which("exiftool"), reason="exiftool is missing")


def tag(path, fields, *options):
    listed = [(k, v) for k, each in fields.items() for v in np.atleast_1d(each)]
    settings = [f"-{name}={value}" for name, value in listed]
    subprocess.run(["exiftool", "-q", "-overwrite_original", *options, *settings, path], check=True)


def tags_of(*paths):
    command = ["exiftool", "-j", "-G", "-a", "-validate", "-warning", "-all", *paths]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def in_every_format(path):
    scan = read_scan(path)
    return [write_scan(path.with_name("out"), scan.pixels, scan, format=each) for each in FORMATS]


@needs_exiftool
@pytest.mark.parametrize("suffix", ["tif", "png", "jpg", "jp2", "webp"])
def test_metadata_goes_from_any_format_to_any(tmp_path, picture, suffix):
    Image.fromarray(picture).save(path := tmp_path / f"in.{suffix}")
    fields = FIELDS | ({} if suffix == "webp" else IPTC)
    tag(path, fields | {"ExifByteOrder": "MM"})
    for found in tags_of(*in_every_format(path)):
        assert {name: found.get(name) for name in fields} == fields, found["SourceFile"]
        assert "Bad" not in str(found.get("ExifTool:Warning"))


@needs_exiftool
def test_orientation_is_reset_and_thumbnails_go(tmp_path, picture):
    for name in ("in.jpg", "small.jpg"):
        Image.fromarray(picture).save(tmp_path / name)
    small = tmp_path / "small.jpg"
    fields = {"EXIF:Orientation#": 6, "XMP:Orientation#": 6, "EXIF:ExifImageWidth": 53}
    tag(tmp_path / "in.jpg", fields | {"EXIF:ThumbnailImage<": small, "XMP:ThumbnailImage<": small})
    assert "EXIF:ThumbnailImage" in tags_of(tmp_path / "in.jpg")[0]
    for found in tags_of(*in_every_format(tmp_path / "in.jpg")):
        assert {v for k, v in found.items() if "Orientation" in k} == {"Horizontal (normal)"}
        assert found["EXIF:ExifImageWidth"] == 37 and not any("Thumbnail" in k for k in found)


@needs_exiftool
def test_what_is_too_long_for_one_jpeg_segment_survives(tmp_path, picture):
    Image.fromarray(picture).save(tmp_path / "in.tif")
    text = "A long transcription. " * 4000 + "End"
    tag(tmp_path / "in.tif", {"XMP:Description": text, "XMP:Title": "Short"})
    jpeg = in_every_format(tmp_path / "in.tif")[2].rename(tmp_path / "long.jpg")
    for found in tags_of(jpeg, in_every_format(jpeg)[0]):
        assert (found["XMP:Description"], found["XMP:Title"]) == (text, "Short")


@needs_exiftool
def test_plain_texts_become_xmp_where_a_format_has_no_place_for_them(tmp_path, picture):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("Copyright", "CC0 ©")
    chunks.add_text("Shelfmark", "Cod. 12", zip=True)
    Image.fromarray(picture).save(tmp_path / "in.png", pnginfo=chunks)
    tiff, png, *_ = tags_of(*in_every_format(tmp_path / "in.png"))
    assert (png["PNG:Copyright"], png["PNG:Shelfmark"]) == ("CC0 ©", "Cod. 12")
    assert (tiff["XMP:Rights"], tiff["XMP:Texts"]) == ("CC0 ©", "Shelfmark: Cod. 12")


@needs_exiftool
def test_a_page_of_a_pdf_takes_its_description_but_not_its_claims(tmp_path, picture):
    Image.fromarray(picture).save(tmp_path / "plain.pdf", author="A. Scribe")
    with pikepdf.open(tmp_path / "plain.pdf") as pdf:
        with pdf.open_metadata(update_docinfo=False) as xmp:
            xmp["dc:rights"], xmp["pdfaid:part"] = "CC0", "2"
        pdf.save(tmp_path / "in.pdf")
    found = tags_of(in_every_format(tmp_path / "in.pdf")[0])[0]
    assert (found["XMP:Rights"], found["XMP:Creator"]) == ("CC0", "A. Scribe")
    assert "XMP:Part" not in found


@needs_exiftool
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
@pytest.mark.parametrize("format", FORMATS)
def test_a_page_says_what_made_it_and_is_the_same_each_time(tmp_path, picture, format):
    scans = [tmp_path / "a.tif", tmp_path / "b.png"]
    Image.fromarray(picture).save(scans[0], software="Scanner 3")
    Image.fromarray(picture[::-1]).save(scans[1])
    first, second = (
        unbleed.restore(*scans, strength=0.5).write(tmp_path / name, format=format) for name in "12"
    )
    assert [path.read_bytes() for path in first] == [path.read_bytes() for path in second]
    found, summary = tags_of(first[0])[0], json.loads(first[-1].read_text())
    digest = hashlib.sha256(scans[0].read_bytes()).hexdigest()
    assert found["XMP:SourceSHA256"] == summary["front"]["sha256"] == digest
    assert (
        found["EXIF:Software"]
        == found["XMP:HistorySoftwareAgent"]
        == f"unbleed {unbleed.__version__}"
    )
    assert json.loads(found["XMP:Settings"])["strength"] == 0.5
    assert (found["XMP:Outcome"], found["XMP:CreatorTool"]) == ("unchanged", "Scanner 3")
    again = unbleed.restore(first[0], scans[1]).write(tmp_path / "3")
    assert len(tags_of(again[0])[0]["XMP:HistoryAction"]) == 2


@needs_exiftool
def test_photoshops_rights_become_xmp(tmp_path, picture):
    Image.fromarray(picture).save(tmp_path / "in.jpg")
    tag(tmp_path / "in.jpg", {"Photoshop:CopyrightFlag": "True", "Photoshop:URL": "urn:rights"})
    found = tags_of(in_every_format(tmp_path / "in.jpg")[0])[0]
    assert (found["XMP:Marked"], found["XMP:WebStatement"]) == (True, "urn:rights")


def test_damaged_metadata_is_named_and_the_rest_is_kept(tmp_path, picture):
    Image.fromarray(picture).save(tmp_path / "a.jpg", xmp=b"<x:xmpmeta><open>", comment="Kept")
    with pytest.warns(UnbleedWarning, match="a.jpg: its XMP is damaged"):
        assert b"Kept" in in_every_format(tmp_path / "a.jpg")[0].read_bytes()


def test_xmp_cannot_pull_in_other_files(tmp_path, picture):
    (tmp_path / "secret").write_text("private words")
    xmp = f"""<!DOCTYPE x [<!ENTITY e SYSTEM "{(tmp_path / "secret").as_uri()}">]>
    <rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description>
    <a:b xmlns:a="urn:a">open &e;</a:b></rdf:Description></rdf:RDF>"""
    Image.fromarray(picture).save(tmp_path / "a.jpg", xmp=xmp.encode())
    written = in_every_format(tmp_path / "a.jpg")[0].read_bytes()
    assert b"open" in written and b"private" not in written and b"&e;" not in written


@pytest.mark.parametrize("format", ["tiff", "png", "jp2"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_lossless_formats_keep_samples_profile_and_resolution(tmp_path, profile, format, channels):
    samples = np.random.default_rng(0).integers(0, 65536, (9, 7, channels), np.uint16)
    scan = Scan.from_array(samples, dpi=(400, 300))
    scan = Scan(**vars(scan) | {"icc_profile": profile if channels > 2 else None})
    again = read_scan(write_scan(tmp_path / "a", scan.pixels, scan, format=format))
    assert_array_equal(again.pixels, scan.pixels)
    assert_array_equal(again.alpha, scan.alpha)
    assert (again.dpi, again.icc_profile, again.bit_depth) == ((400, 300), scan.icc_profile, 16)


@pytest.mark.parametrize("format", FORMATS[1:])
@pytest.mark.parametrize(
    ("dtype", "count", "options", "lost"),
    [
        ("f4", 3, {"photometric": "rgb"}, "more than"),
        ("u1", 4, {"photometric": "separated"}, "CMYK"),
        ("u1", 4, {"photometric": "rgb", "extrasamples": ["unspecified"]}, "further channels"),
    ],
)
def test_a_format_says_what_it_cannot_hold(tmp_path, format, dtype, count, options, lost):
    tifffile.imwrite(
        tmp_path / "a", np.full((8, 8, count), 0.4 if dtype == "f4" else 90, dtype), **options
    )
    scan = read_scan(tmp_path / "a")
    with pytest.warns(UnbleedWarning, match=lost):
        written = write_scan(tmp_path / "b", scan.pixels, scan, format=format)
    assert_allclose(read_scan(written).pixels, scan.pixels, atol=0.01)


@pytest.mark.parametrize("format", ["jpeg", "jp2"])
def test_quality_trades_size_for_error(tmp_path, picture, format):
    scan = Scan.from_array(picture)
    low, high = (
        write_scan(tmp_path / str(q), scan.pixels, scan, format=format, quality=q) for q in (30, 95)
    )
    errors = [abs(read_scan(path).pixels - scan.pixels).mean() for path in (low, high)]
    assert low.stat().st_size < high.stat().st_size and errors[0] > errors[1] > 0


@pytest.mark.parametrize(
    ("channels", "options", "cause"),
    [
        (5, {"format": "png"}, "5 bands"),
        (1, {"quality": 80}, "jpeg or jp2"),
        (1, {"format": "gif"}, "gif"),
    ],
)
def test_a_format_that_will_not_do_is_refused(tmp_path, channels, options, cause):
    scan = Scan.from_array(np.zeros((2, 2, channels)))
    with pytest.raises(InputError, match=cause):
        write_scan(tmp_path / "a", scan.pixels, scan, **options)


def test_previews_and_extensions_that_nothing_names_are_not_carried(tmp_path, picture):
    packet = (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/">'
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description '
        'xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:g="http://ns.adobe.com/xap/1.0/g/img/">'
        "{}</rdf:Description></rdf:RDF></x:xmpmeta>"
    )
    pages = '<rdf:li g:image="PREVIEW"/><rdf:li rdf:parseType="Resource"><g:image>PREVIEW</g:image>'
    main = f"<xmp:Label>KEPT</xmp:Label><xmp:PageInfo><rdf:Seq>{pages}</rdf:li></rdf:Seq>"
    path, xmp = tmp_path / "in.jpg", packet.format(f"{main}</xmp:PageInfo>").encode()
    Image.fromarray(picture).save(path, xmp=xmp)
    orphan = packet.format("<xmp:Nickname>DELETED</xmp:Nickname>").encode()
    body = b"http://ns.adobe.com/xmp/extension/\0" + b"A" * 32 + len(orphan).to_bytes(4) + bytes(4)
    segment, data = (len(body + orphan) + 2).to_bytes(2) + body + orphan, path.read_bytes()
    path.write_bytes(data[:20] + b"\xff\xe1" + segment + data[20:])
    scan = read_scan(path)
    written = write_scan(tmp_path / "out", scan.pixels, scan).read_bytes()
    assert [word for word in (b"KEPT", b"PREVIEW", b"DELETED") if word in written] == [b"KEPT"]


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "WEBP"])
@pytest.mark.parametrize(("in_exif", "shape"), [({}, (53, 37)), ({274: 1}, (37, 53))])
def test_an_orientation_in_xmp_counts_unless_exif_has_one(tmp_path, picture, kind, in_exif, shape):
    packet = b"""<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description
    xmlns:tiff="http://ns.adobe.com/tiff/1.0/" tiff:Orientation="6"/></rdf:RDF>"""
    texts, tags = PngImagePlugin.PngInfo(), Image.Exif()
    texts.add_itxt("XML:com.adobe.xmp", packet)
    tags.update(in_exif | ({700: packet} if kind == "TIFF" else {}))
    Image.fromarray(picture).save(tmp_path / "a", kind, xmp=packet, pnginfo=texts, exif=tags)
    scan = read_scan(tmp_path / "a")
    again = read_scan(write_scan(tmp_path / "b", scan.pixels, scan))
    assert scan.pixels.shape[:2] == again.pixels.shape[:2] == shape


@pytest.mark.parametrize(
    ("device", "brand", "method"), [(b"mntr", b"jp2 ", 2), (b"prtr", b"jpx ", 3)]
)
def test_a_profile_that_jp2_cannot_hold_makes_a_jpx(tmp_path, picture, device, brand, method):
    grey = imagecodecs.cms_profile("gray", gamma=1.8)
    profile = grey[:12] + device + grey[16:]
    Image.fromarray(picture[..., 0]).save(tmp_path / "a.tif", icc_profile=profile)
    scan = read_scan(tmp_path / "a.tif")
    data = (path := write_scan(tmp_path / "b", scan.pixels, scan, format="jp2")).read_bytes()
    assert (data[20:24], data[data.index(b"colr") + 4]) == (brand, method)
    assert read_scan(path).icc_profile == profile
    assert_array_equal(Image.open(path), picture[..., 0])
