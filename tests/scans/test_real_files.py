"""Files from real scanners and other libraries' test suites, against a second decoder."""

import numpy as np
import pypdfium2 as pdfium
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageChops, ImageOps

from unbleed.scans import page_count, read_scan, write_scan


def second_opinion(path, page, size):
    if path.suffix == ".pdf":
        with pdfium.PdfDocument(path) as pdf:
            return pdf[page].render(scale=size[0] / pdf[page].get_width()).to_pil().resize(size)
    with Image.open(path) as file:
        file.seek(page)
        image = ImageOps.exif_transpose(file)
    if image.mode.startswith("I"):
        return Image.fromarray((np.asarray(image) / 257).round().astype(np.uint8))
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))


def coarse(image):
    return np.asarray(image.convert("RGB").resize((8, 8), Image.Resampling.BOX), float)


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder", ["exif_orientation", "jp2", "libtiff", "pdf", "pillow", "pngsuite"]
)
def test_polarity_orientation_and_round_trip(shared_data, tmp_path, folder):
    paths = sorted((shared_data / "formats" / folder).iterdir())
    assert paths
    for path, page in [(file, page) for file in paths for page in range(page_count(file))]:
        scan = read_scan(path, page)
        if scan.pixels.size > 10**8:
            continue  # it was read; the rest would only cost time
        again = read_scan(write_scan(tmp_path / "copy", scan.pixels, scan))
        assert_array_equal(again.pixels, scan.pixels, err_msg=scan.name)
        assert (again.bit_depth, again.icc_profile) == (scan.bit_depth, scan.icc_profile)
        assert again.dpi == pytest.approx(scan.dpi, abs=0.02)
        if path.name == "minisblack-2c-8b-alpha.tiff":
            continue  # Pillow can't open it
        ours = Image.fromarray((scan.pixels * 255).round().astype(np.uint8).squeeze())
        theirs = second_opinion(path, page, ours.size)
        assert ours.size == theirs.size, scan.name
        if path.suffix == ".pdf":  # drawn at another resolution, so only roughly the same
            assert abs(coarse(ours) - coarse(theirs)).mean() < 3, scan.name
        else:
            difference = ImageChops.difference(ours.convert("RGB"), theirs.convert("RGB"))
            assert np.mean(difference) < 0.6, scan.name
