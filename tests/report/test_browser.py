import io
import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from PIL import Image

from unbleed.report import Figure, Layer, Panel, Report, Table, write_report
from unbleed.report.description import Place

AWKWARD = "<img src=x onerror=\"document.title='run'\"> & 'é' #1 50%"
RED, GREEN, BLUE, BLACK = (255, 0, 0), (0, 255, 0), (0, 0, 255), (0, 0, 0)
PHONE = {"viewport": {"width": 390, "height": 780}, "has_touch": True, "is_mobile": True}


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
    said = {"caption": AWKWARD, "notes": [AWKWARD], "places": [Place((0, 190, 5, 5), AWKWARD)]}
    plot = io.BytesIO()
    Image.new("RGB", (30, 20)).save(plot, "PNG")
    report = Report(
        AWKWARD,
        status=AWKWARD,
        messages=[AWKWARD],
        warnings=[AWKWARD],
        verdict=AWKWARD,
        advice=[AWKWARD],
        panels=[Panel(AWKWARD, flat(RED), after, layers=layers, **said)],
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
    page.get_by_role("slider").press("Home")
    assert colours(page, 0.3) == [GREEN]


def test_zooming_and_moving(page):
    assert colours(page, 0.95) == [BLUE]
    page.get_by_label("Zoom in").click()
    assert colours(page, 0.3, 0.95) == [RED, GREEN]
    drag(page, 0.9, 0.1)
    assert colours(page, 0.3, 0.75, 0.85) == [RED, GREEN, BLUE]
    page.get_by_text("Fit", exact=True).click()
    assert colours(page, 0.85, 0.95) == [GREEN, BLUE]
    page.get_by_role("button", name="1:1").click()
    assert page.get_by_alt_text("Before").bounding_box()["width"] == pytest.approx(400)


def test_a_layer_takes_the_place_of_the_result(page):
    page.get_by_role("button", name="Ink").click()
    assert colours(page, 0.3, 0.95) == [RED, BLACK]
    assert page.get_by_text("Black is ink.").is_visible()


def test_text_stays_text_and_every_picture_is_inside(page):
    for button in page.get_by_role("button", name=AWKWARD).all():
        button.click()
    assert page.title() == AWKWARD
    assert page.inner_text("body").count(AWKWARD) == 20
    images = page.evaluate("[...document.images].map(i => [i.src.slice(0, 5), i.naturalWidth])")
    assert images == [["data:", width] for width in (400, 200, 400, 400, 30)]


def test_an_unchanged_picture_is_shown_once_and_compared_only_with_its_layers(visit, tmp_path):
    scan = flat(RED)
    panel = Panel("", scan, scan, layers=[Layer("Ink", flat(BLUE))])
    page = visit(write_report(tmp_path / "report.html", Report("", panels=[panel])))
    assert page.locator("img").count() == 2 and not page.get_by_role("slider").count()
    assert colours(page, 0.3, 0.5, 0.7) == [RED] * 3
    page.get_by_role("button", name="Ink").click()
    assert colours(page, 0.3, 0.7) == [RED, BLUE]


def placed(page, side=0):
    """Where the picture lies in the window."""
    return page.get_by_alt_text("Before").nth(side).bounding_box()


@pytest.mark.parametrize(
    "density",
    [pytest.param(1, marks=pytest.mark.slow), 2, pytest.param(2.625, marks=pytest.mark.slow)],
)
def test_one_to_one_is_pixel_for_pixel(visit, leaf_file, speckled, shows, density):
    page, panel = visit(leaf_file, device_scale_factor=density), speckled.panels[0]
    page.get_by_role("button", name="1:1").first.click()
    page.get_by_label("Draw them").first.uncheck()
    for key, image in (("b", panel.before), ("b", panel.after), ("l", panel.layers[0].image)):
        page.keyboard.press(key)
        shot = np.asarray(Image.open(io.BytesIO(page.locator(".viewer").first.screenshot())))
        y, x = (edge // 2 for edge in shot.shape[:2])
        across = min(
            x - 20 * math.ceil(density), 349
        )  # short of the line, and of the grey round it
        assert shows(shot[y - 300 : y + 300, x - across : x + across, 0], image)


@pytest.mark.slow
def test_arrows_move_the_zoomed_side_that_was_used_last(visit, leaf_file):
    page = visit(leaf_file)
    page.get_by_label("Zoom in").first.click()
    page.get_by_label("Zoom in").last.click()
    front, back = placed(page, 0), placed(page, 1)
    for key in ("ArrowRight", "ArrowUp"):
        page.keyboard.press(key)
    assert placed(page, 0) == front
    assert placed(page, 1)["x"] < back["x"] - 40 and placed(page, 1)["y"] > back["y"] + 40
    page.keyboard.press("Escape")
    assert not page.locator(".zoomed").count()


def test_a_pinch_zooms_and_leaves_the_line_and_one_finger_then_moves(visit, leaf_file):
    page = visit(leaf_file, **PHONE)
    screen, frame = page.context.new_cdp_session(page), page.locator(".viewer").first.bounding_box()
    y, fitted = frame["y"] + frame["height"] / 2, placed(page)

    def touch(*steps):
        """Each step has the x of every finger that is down."""
        for last, now in pairwise([(), *steps, ()]):
            kind = "touchStart" if len(now) > len(last) else "touchMove" if now else "touchEnd"
            points = [{"id": number, "x": x, "y": y} for number, x in enumerate(now)]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        page.evaluate("new Promise(requestAnimationFrame)")

    touch([150], [120], [120, 220], [100, 240], [70, 270])  # one finger lands and slips first
    assert placed(page)["width"] == pytest.approx(2 * fitted["width"], rel=0.02)
    assert placed(page)["x"] == pytest.approx(170 - 2 * (170 - fitted["x"]), abs=3)
    assert page.get_by_role("slider").first.input_value() == "50"
    assert page.evaluate("visualViewport.scale") == 1
    zoomed = placed(page)
    touch([60], [90], [120])
    assert placed(page)["x"] == pytest.approx(zoomed["x"] + 60, abs=1)
    touch([40, 340], [100, 280], [170, 210])
    assert placed(page) == fitted
    touch([150], [120], [90])
    assert float(page.get_by_role("slider").first.input_value()) < 30


def in_window(page, element):
    box, size = element.bounding_box(), page.viewport_size
    edges = ("x", "width"), ("y", "height")
    return all(-1 <= box[at] <= size[extent] - box[extent] + 1 for at, extent in edges)


@pytest.mark.parametrize(
    "device",
    [pytest.param({"viewport": {"width": 1366, "height": 600}}, marks=pytest.mark.slow), PHONE],
)
def test_captions_and_flags_come_into_view(visit, leaf_file, device):
    page = visit(leaf_file, **device)
    caption, viewer = page.get_by_text("Only the other side"), page.locator(".viewer").first
    assert not caption.is_visible()
    page.get_by_role("button", name="Removed").click()
    assert caption.is_visible() and in_window(page, caption)

    fitted = placed(page)
    page.get_by_role("button", name="Paint was lightened").click()
    picture, box = placed(page), page.locator(".box").first.bounding_box()
    scale = picture["width"] / 701
    assert picture["width"] > 2 * fitted["width"]
    drawn = box["x"] - picture["x"], box["y"] - picture["y"], box["width"], box["height"]
    assert np.divide(drawn, scale) == pytest.approx([500, 700, 30, 20], abs=0.1)
    assert all(in_window(page, part) for part in (viewer, caption, page.locator(".box").first))
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


@pytest.mark.parametrize("by_key", [False, True])
def test_next_flag_goes_through_both_sides(visit, leaf_file, by_key):
    page, seen = visit(leaf_file), []
    for _ in range(4):
        page.keyboard.press("f") if by_key else page.get_by_role(
            "button", name="Next flag"
        ).first.click()
        seen.append(page.locator(".tag.reason").all_text_contents())
    first, second, third = "1. Paint was lightened.", "2. Pale.", "1. Pale."
    assert seen == [[first, ""], [second, ""], ["", third], [first, ""]]


def test_a_flag_is_chosen_on_the_page_or_in_its_warning_and_its_caption_goes_with_it(
    visit, speckled, tmp_path
):
    warning = "The back's own marks may be paler. Look first at x 60, y 9, 40 x 40 pixels: pale."
    page = visit(write_report(tmp_path / "report.html", replace(speckled, warnings=[warning])))
    captions = page.locator(".tag.reason").all_text_contents
    page.get_by_role("button", name="x 60, y 9, 40 x 40").click()
    assert captions() == ["", "1. Pale."]
    page.keyboard.press("0")
    assert captions() == ["", ""]
    page.locator(".box").first.click()
    page.keyboard.press("ArrowUp")
    assert captions() == ["1. Paint was lightened.", ""]
    page.keyboard.press("Shift+ArrowUp")
    assert captions() == ["", ""]


def test_keys_act_on_the_side_that_is_seen_and_one_key_changes_it(visit, leaf_file):
    page = visit(leaf_file, viewport={"width": 700, "height": 700})

    def zoomed():
        return [
            each.evaluate("e => e.matches('.zoomed')") for each in page.locator(".viewer").all()
        ]

    page.locator(".viewer").last.evaluate("e => e.scrollIntoView({block: 'end'})")
    page.keyboard.press("+")
    assert zoomed() == [False, True]
    for key in "0s+":
        page.keyboard.press(key)
    assert zoomed() == [True, False] and in_window(page, page.locator(".viewer").first)


def test_a_faint_layer_is_strengthened_and_flip_comes_back_to_both(visit, tmp_path):
    panel = Panel("", flat(RED), flat((200,) * 3), layers=[Layer("Faint", flat((245,) * 3))])
    page, seen = visit(write_report(tmp_path / "report.html", Report("", panels=[panel]))), []
    for key in "bbblccl":
        page.keyboard.press(key)
        seen.append([red for red, _, _ in colours(page, 0.3, 0.7)])
    flipped, strengthened = [[255, 255], [200, 200], [255, 200]], [[255, v] for v in (245, 215, 95)]
    assert np.ravel(seen) == pytest.approx(np.ravel([*flipped, *strengthened, [255, 200]]), abs=2)


@pytest.mark.parametrize("device", [{"viewport": {"width": 1366, "height": 700}}, PHONE])
def test_the_picture_comes_first_and_tables_and_buttons_fit(visit, speckled, tmp_path, device):
    table = Table(
        "Wide", ["Parameter", "Front", "Back", "Meaning"], [["a_long_name" * 2, 1, 2, "word " * 30]]
    )
    said = {"warnings": ["Look at this. " * 30] * 3, "messages": ["Matched."], "tables": [table]}
    page = visit(write_report(tmp_path / "report.html", replace(speckled, **said)), **device)
    assert page.locator(".viewer").first.bounding_box()["y"] < page.viewport_size["height"] / 3
    assert in_window(page, page.get_by_role("link", name="3 warnings"))
    assert page.locator(".scrolls").evaluate("e => e.scrollWidth <= e.clientWidth")
    sizes = [each.bounding_box() for each in page.get_by_role("button").all()]
    assert device is not PHONE or min(min(s["width"], s["height"]) for s in sizes) >= 44
