import shutil
from dataclasses import replace

import numpy as np
import pytest

from unbleed.book import Book, Leaf, Side
from unbleed.book.overview import write_index, write_navigation, write_no_report
from unbleed.book.results import FOLDERS, INDEX, NAVIGATION, NO_REPORT, PageFiles
from unbleed.report import Layer, Panel, Report, write_report
from unbleed.report.description import Place
from unbleed.report.images import thumbnail


@pytest.fixture(scope="package")
def browser():
    sync_api = pytest.importorskip("playwright.sync_api")
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if not path:
        pytest.skip("Chromium is not on PATH")
    with sync_api.sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def visit(browser):
    """Open a file offline. The test fails if a script errs, or a file but `missing` is sought."""
    contexts, trouble = [], []

    def open_file(path, missing=None, **device):
        device = {"viewport": {"width": 1200, "height": 900}, **device}
        contexts.append(browser.new_context(offline=True, **device))
        page = contexts[-1].new_page()

        def note_failure(request):
            left_behind = request.failure == "net::ERR_ABORTED"
            if not left_behind and request.url.split("/")[-1] != missing:
                trouble.append(request.url)

        page.on("pageerror", lambda error: trouble.append(error))
        page.on("requestfailed", note_failure)
        page.goto(path.as_uri())
        return page

    yield open_file
    for context in contexts:
        context.close()
    assert not trouble


@pytest.fixture(scope="package")
def speckled():
    """A leaf larger than its viewers, on which no two patches look alike."""
    before, after, removed = np.random.default_rng(0).integers(0, 256, (3, 901, 701), np.uint8)
    layers = [Layer("Removed", removed, caption="Only the other side should show.")]
    places = [Place((500, 700, 30, 20), "Paint was lightened."), Place((60, 9, 40, 40), "Pale.")]
    front = Panel("Front", before, after, layers=layers, places=places)
    return Report("Leaf", panels=[front, Panel("Back", after, before, places=places[1:])])


@pytest.fixture(scope="package")
def leaf_file(speckled, tmp_path_factory):
    return write_report(tmp_path_factory.mktemp("leaf") / "report.html", speckled)


@pytest.fixture(scope="package")
def book(speckled, tmp_path_factory):
    """Written out, with every kind of leaf. Leaves 1, 2, 4 and 6 have reports."""
    folder = tmp_path_factory.mktemp("book")
    for name in FOLDERS:
        (folder / name).mkdir(parents=True)

    def side(stem, kind="png", **more):
        files = PageFiles.of(stem)
        output = f"pages/{stem}.{kind}"
        for name in (files.before, files.after, output):
            (folder / name).write_bytes(thumbnail(np.ones((20, 40))))
        return Side(name=f"{stem}.scan", stem=stem, output=output, **more)

    def reported(status, front, back=None, **more):
        name = PageFiles.of(front.stem).report
        write_report(folder / name, replace(speckled, title=front.name, in_book=True))
        return Leaf(status=status, front=front, back=back, report=name, **more)

    awkward = "<img src=x onerror=\"document.title='run'\"> & 'é' #1 50%"
    half = side("f:1", facing_strength=0.07, beneath_strength=0.02, half="left")
    leaves = (
        reported(
            "restored",
            side("a", "tif", ghost_strength=0.2),
            side("b?", flags=1, blank=True),
            confidence=0.9,
        ),
        reported("restored", side(awkward), side("d"), warnings=("Torn at x 41 </script>",)),
        Leaf(status="unpaired", front=side("e", "jp2")),
        reported("partial", half, ghosts=("facing",)),
        Leaf(status="failed", front=Side(name="g.scan", stem="g"), warnings=("it is empty",)),
        reported("restored", side("h", flags=2), side("i", flags=1, corrections="cautious")),
        Leaf(status="skipped", front=side("j", "jpg")),
    )
    book = Book(folder=folder, leaves=leaves)
    write_index(folder / INDEX, book, title=awkward)
    write_navigation(folder / NAVIGATION, book)
    write_no_report(folder / NO_REPORT)
    return book


@pytest.fixture(scope="package")
def shows():
    """Whether a patch of a screenshot is found in `image`, pixel for pixel."""

    def found_in(patch, image):
        rows = [row.tobytes() for row in image]
        top = next((y for y, row in enumerate(rows) if patch[0].tobytes() in row), None)
        if top is None:
            return False
        left = rows[top].index(patch[0].tobytes())
        return np.array_equal(image[top:, left:][: len(patch), : patch.shape[1]], patch)

    return found_in
