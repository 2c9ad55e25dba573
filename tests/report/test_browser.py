import io

import numpy as np
import pytest
from PIL import Image

from unbleed.book import Book, Leaf, Side
from unbleed.book.overview import write_index
from unbleed.book.results import PageFiles
from unbleed.report import Figure, Layer, Panel, Report, Table, write_report
from unbleed.report.images import thumbnail

AWKWARD = "<img src=x onerror=\"document.title='run'\"> & 'é' #1 50%"
RED, GREEN, BLUE, BLACK = (255, 0, 0), (0, 255, 0), (0, 0, 255), (0, 0, 0)


def flat(colour):
    return np.full((200, 400, 3), colour, np.uint8)


@pytest.fixture
def page(visit, tmp_path):
    after = flat(GREEN)
    after[:, 360:] = BLUE
    layers = [
        Layer("Ink", np.ones((100, 200), bool), caption="Black is ink."),
        Layer(AWKWARD, after),
    ]
    plot = io.BytesIO()
    Image.new("RGB", (30, 20)).save(plot, "PNG")
    report = Report(
        AWKWARD,
        status=AWKWARD,
        messages=[AWKWARD],
        warnings=[AWKWARD],
        panels=[Panel(AWKWARD, flat(RED), after, layers=layers, caption=AWKWARD)],
        tables=[Table(AWKWARD, [AWKWARD], [[AWKWARD]], caption=AWKWARD)],
        figures=[Figure(AWKWARD, plot.getvalue(), caption=AWKWARD)],
    )
    return visit(write_report(tmp_path / "report.html", report))


def colours(page, *across):
    """What is on the screen at these fractions of the viewer's width."""
    shot = Image.open(io.BytesIO(page.locator(".viewer").screenshot())).convert("RGB")
    return [shot.getpixel((int(x * shot.width), shot.height // 3)) for x in across]


def drag(page, start, end):
    box = page.locator(".viewer").bounding_box()
    y = box["y"] + box["height"] / 4
    page.mouse.move(box["x"] + start * box["width"], y)
    page.mouse.down()
    page.mouse.move(box["x"] + end * box["width"], y, steps=2)
    page.mouse.up()


def test_the_line_moves_by_mouse_and_keyboard(page):
    assert colours(page, 0.3, 0.7) == [RED, GREEN]
    drag(page, 0.5, 0.8)
    assert colours(page, 0.7, 0.85) == [RED, GREEN]
    page.locator("input").press("Home")
    assert colours(page, 0.3) == [GREEN]


def test_zooming_and_moving(page):
    assert colours(page, 0.95) == [BLUE]
    page.get_by_label("Zoom in").click()
    assert colours(page, 0.3, 0.95) == [RED, GREEN]
    drag(page, 0.9, 0.1)
    assert colours(page, 0.3, 0.75, 0.85) == [RED, GREEN, BLUE]
    page.get_by_text("Fit", exact=True).click()
    assert colours(page, 0.85, 0.95) == [GREEN, BLUE]
    page.get_by_text("1:1").click()
    assert page.get_by_alt_text("Before").bounding_box()["width"] == pytest.approx(400)


def test_a_layer_takes_the_place_of_the_result(page):
    page.get_by_role("button", name="Ink").click()
    assert colours(page, 0.3, 0.95) == [RED, BLACK]
    assert page.get_by_text("Black is ink.").is_visible()


def test_text_stays_text_and_every_picture_is_inside(page):
    page.get_by_role("button", name=AWKWARD).click()
    assert page.title() == AWKWARD
    assert page.inner_text("body").count(AWKWARD) == 14
    images = page.evaluate("[...document.images].map(i => [i.src.slice(0, 5), i.naturalWidth])")
    assert images == [["data:", width] for width in (400, 200, 400, 400, 30)]


def test_the_index_puts_doubtful_leaves_first_and_its_links_work(visit, tmp_path):
    def side(stem):
        files = PageFiles.of(stem)
        for name in (files.before, files.after, files.png):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(thumbnail(flat(RED)))
        return Side(name=stem, stem=stem, output=files.png, ghost_strength=0.2, blank=False)

    leaves = (
        Leaf(status="restored", front=side(AWKWARD), back=side("b?"), confidence=0.9),
        Leaf(status="restored", front=side("c"), back=side("d"), warnings=(AWKWARD,)),
        Leaf(status="unpaired", front=side("e")),
        Leaf(status="failed", front=Side(name="f", stem="f"), warnings=("the file is empty",)),
    )
    write_index(tmp_path / "index.html", Book(folder=tmp_path, leaves=leaves), title=AWKWARD)
    page = visit(tmp_path / "index.html")
    assert page.title() == AWKWARD
    assert page.locator("h3").all_inner_texts() == ["Leaf 4", "Leaf 3", "Leaf 2", "Leaf 1"]
    page.get_by_role("link", name=AWKWARD).last.scroll_into_view_if_needed()
    page.wait_for_function("[...document.images].every(image => image.complete)")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [400] * 10
    page.get_by_role("link", name=AWKWARD).last.click()
    page.wait_for_url((tmp_path / "pages" / f"{AWKWARD}.png").as_uri())
