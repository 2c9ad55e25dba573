"""From a scanned PDF to a searchable one, by the commands that docs/pdf.md gives."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pikepdf
import pypdfium2
import pytest
from PIL import Image, ImageDraw, ImageFilter, ImageFont

from unbleed import InputError, restore_book

WORDS = "the quick brown foxes jump over many lazy dogs while seven wizards pack their liquor"


@pytest.fixture
def scanned(tmp_path):
    """A leaf whose back is blank but for the front's ghost, with the labels i and ii."""
    rng, front = np.random.default_rng(0), Image.new("L", (900, 600), 255)
    for line in range(10):
        words = " ".join(rng.permutation(WORDS.split())[:7])
        ImageDraw.Draw(front).text((60, 40 + 52 * line), words, 25, ImageFont.load_default(34))
    ghost = np.asarray(front.filter(ImageFilter.GaussianBlur(1.2)))[:, ::-1] / 255
    sides = (np.asarray(front) * 0.9, 230 * ghost**0.3)
    pages = [Image.fromarray(np.uint8(rng.normal(side, 2).clip(0, 255))) for side in sides]
    pages[0].save(
        tmp_path / "scans.pdf", save_all=True, append_images=pages[1:], resolution=200, quality=95
    )
    with pikepdf.open(tmp_path / "scans.pdf", allow_overwriting_input=True) as pdf:
        pdf.pages.reverse()
        pdf.Root.PageLabels = pikepdf.Dictionary(Nums=[0, pikepdf.Dictionary(S=pikepdf.Name.r)])
        pdf.save()
    return tmp_path / "scans.pdf"


def test_blank_pages_are_left_out_only_if_asked_and_untouched(scanned, tmp_path):
    def labels(**options):
        book = restore_book(scanned, tmp_path / "out", workers=0, reports=False, **options)
        assert [side.blank for side in book.leaves[0].sides] == [True, False]
        with pikepdf.open(book.pdf) as pdf:
            return [page.label for page in pdf.pages], " ".join(book.notes)

    assert labels() == (["i", "ii"], "")
    assert labels(drop_blank=True) == (
        ["ii"],
        "Blank, and so left out of restored.pdf: page 1.",
    )
    Image.new("L", (900, 600), 200).save(tmp_path / "out/pages/scans_0001.png")
    assert labels(drop_blank=True) == (["i", "ii"], "")
    with pytest.raises(InputError, match="is for a PDF"):
        restore_book(tmp_path / "out/pages", tmp_path / "other", drop_blank=True)


@pytest.mark.skipif(not shutil.which("ocrmypdf"), reason="OCRmyPDF is not installed")
def test_the_recipe_gives_a_searchable_pdf(scanned):
    text = (Path(__file__).parents[2] / "docs/pdf.md").read_text()
    (recipe,) = re.findall(r"```sh\n(unbleed book .*?ocrmypdf .*?)```", text, re.DOTALL)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(
        ["sh", "-ec", recipe], cwd=scanned.parent, env=os.environ | {"PATH": path}, check=True
    )
    (page,) = pypdfium2.PdfDocument(scanned.with_name("searchable.pdf"))
    read = page.get_textpage().get_text_bounded().split()
    assert len(read) >= 65 and np.isin(read, WORDS.split()).mean() > 0.95
