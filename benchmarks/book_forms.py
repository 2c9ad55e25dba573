"""Restore one folder of JPEG scans as it is, as a TIFF, as a PDF and without its first scan.

python benchmarks/book_forms.py FOLDER
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pypdfium2 as pdfium
import tifffile
from natsort import natsorted
from PIL import Image

from unbleed import read_scan, restore_book


def as_tiff(scans: list[Path], path: Path) -> Path:
    with tifffile.TiffWriter(path) as file:
        for scan in scans:
            file.write(np.asarray(Image.open(scan)))
    return path


def as_pdf(scans: list[Path], path: Path) -> Path:
    """The JPEG files themselves, at 300 dpi."""
    with pdfium.PdfDocument.new() as pdf:
        for scan in scans:
            image = pdfium.PdfImage.new(pdf)
            image.load_jpeg(scan, inline=True)
            size = [pixels * 72 / 300 for pixels in image.get_px_size()]
            image.set_matrix(pdfium.PdfMatrix().scale(*size))
            page = pdf.new_page(*size)
            page.insert_obj(image)
            page.gen_content()
        pdf.save(path)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    scans = natsorted(folder.glob("*.jpg"))
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        first = shutil.ignore_patterns(scans[0].name)
        forms = {
            "folder": folder,
            "TIFF": as_tiff(scans, root / "book.tif"),
            "PDF": as_pdf(scans, root / "book.pdf"),
            "first scan removed": shutil.copytree(folder, root / "shorter", ignore=first),
        }
        for name, source in forms.items():
            started = time.monotonic()
            book = restore_book(source, root / name)
            print(f"{name}: {time.monotonic() - started:.0f} s")
            for leaf in book.leaves:
                print("  ", leaf.status, *(side.stem for side in leaf.sides), *leaf.warnings)
            pages = [book.folder / str(side.output) for leaf in book.leaves for side in leaf.sides]
            results = [(book.pdf, n) if book.pdf else (page, 0) for n, page in enumerate(pages)]
            same = sum(
                np.array_equal(
                    read_scan(*result).pixels,
                    read_scan(root / "folder/pages" / f"{scan.stem}.png").pixels,
                )
                for result, scan in zip(results, scans[-len(results) :], strict=True)
            )
            print(f"   {same} of {len(results)} pages equal the folder's")


if __name__ == "__main__":
    main()
