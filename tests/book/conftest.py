import shutil

import pytest
from PIL import Image

from unbleed import restore_book
from unbleed.models.sheet import simulate_sheet


@pytest.fixture(scope="package")
def finished(tmp_path_factory):
    """A book of four leaves, 1.png to 8.png, and the results of one unbroken run."""
    root = tmp_path_factory.mktemp("book")
    (root / "scans").mkdir()
    for leaf in range(4):
        sheet = simulate_sheet(leaf, (260, 320), text_size=20, bend=1, pale_marks=False)
        for number, side in enumerate((sheet.front, sheet.back), 2 * leaf + 1):
            Image.fromarray(side).save(root / "scans" / f"{number}.png", dpi=(150, 150))
    return restore_book(root / "scans", root / "out", workers=0)


@pytest.fixture
def scans(finished, tmp_path):
    return shutil.copytree(finished.folder.with_name("scans"), tmp_path / "scans")


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "out")


@pytest.fixture(scope="package")
def contents():
    """Every file under a folder, hidden ones too, by its relative name."""

    def read(folder):
        files = (path for path in folder.rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}

    return read
