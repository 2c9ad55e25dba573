"""Through Marionette, which is part of every Firefox. Playwright needs a build of its own."""

import io
import shutil
import socket

import numpy as np
import pytest
from PIL import Image

from unbleed.book.results import INDEX

pytestmark = pytest.mark.slow
driver = pytest.importorskip("marionette_driver")
RIGHT, ESCAPE = "\ue014", "\ue00c"


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    path = next(filter(None, map(shutil.which, ("firefox-esr", "firefox"))), None)
    if not path:
        pytest.skip("Firefox is not on PATH")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    folder = str(tmp_path_factory.mktemp("firefox"))
    options = {"headless": True, "port": port, "workspace": folder, "gecko_log": f"{folder}/log"}
    try:
        session = driver.marionette.Marionette(bin=path, app="fxdesktop", **options)
        session.start_session()
    except (OSError, driver.errors.MarionetteException) as error:
        pytest.skip(f"Firefox can't be driven: {error}")
    session.set_window_rect(width=1200, height=900)
    yield session
    session.quit()
    session.cleanup()


def find(firefox, selector):
    return firefox.find_element("css selector", selector)


def press(firefox, keys):
    firefox.actions.sequence("key", "keys").send_keys(keys).perform()


def placed(firefox, selector=".left img"):
    return find(firefox, selector).rect


def wait_for(firefox, selector, text):
    script = """
        const element = document.querySelector(arguments[0]);
        return document.readyState === "complete" && element?.innerText;
    """
    driver.Wait(firefox, timeout=30).until(
        lambda _: firefox.execute_script(script, [selector]) == text
    )


def test_one_to_one_is_pixel_for_pixel(firefox, leaf_file, speckled, shows):
    firefox.navigate(leaf_file.as_uri())
    panel = speckled.panels[0]
    find(firefox, ".places input").click()
    find(firefox, "[data-do=actual]").click()
    for key, image in (("b", panel.before), ("b", panel.after), ("l", panel.layers[0].image)):
        press(firefox, key)
        shot = firefox.screenshot(find(firefox, ".viewer"), format="binary")
        assert shows(np.asarray(Image.open(io.BytesIO(shot)))[40:-40, 40:-40, 0], image)
    assert find(firefox, ".captions .chosen").text == panel.layers[0].caption


def test_flags_arrows_and_dragging(firefox, leaf_file):
    firefox.navigate(leaf_file.as_uri())
    find(firefox, "[data-box]").click()
    box, frame = placed(firefox, ".box"), placed(firefox, ".viewer")
    assert box["width"] == pytest.approx(90, abs=1)
    assert box["x"] + 45 == pytest.approx(frame["x"] + frame["width"] / 2, abs=2)
    press(firefox, RIGHT)
    assert placed(firefox, ".box")["x"] == pytest.approx(box["x"] - 80, abs=1)
    press(firefox, ESCAPE)
    mouse, viewer = firefox.actions.sequence("pointer", "mouse"), find(firefox, ".viewer")
    mouse.pointer_move(0, 0, origin=viewer).pointer_down().pointer_move(150, 0, origin=viewer)
    mouse.pointer_up().perform()
    assert float(find(firefox, "[type=range]").get_property("value")) > 70


def test_a_pinch(firefox, leaf_file):
    firefox.navigate(leaf_file.as_uri())
    viewer, fitted, fingers = find(firefox, ".viewer"), placed(firefox), []
    for name, sign in (("thumb", -1), ("finger", 1)):
        finger = firefox.actions.sequence("pointer", name, {"pointerType": "touch"})
        finger.pointer_move(sign * 50, 0, origin=viewer).pointer_down()
        fingers.append(finger.pointer_move(sign * 100, 0, origin=viewer).pointer_up().dict)
    firefox.actions.perform(fingers)
    wait_for(firefox, ".tag.scale", f"{2 * fitted['width'] / 701:.0%}")
    assert find(firefox, "[type=range]").get_property("value") == "50"


def test_the_overview_and_turning_leaves(firefox, book):
    firefox.navigate((book.folder / INDEX).as_uri())
    find(firefox, "[type=search]").send_keys("torn")
    wait_for(firefox, "output", "Showing 1 of 7")
    find(firefox, "#leaf-2 a.picture").click()
    for key, number in (("n", 2), (RIGHT, 4), ("p", 6), ("o", 4)):
        wait_for(firefox, "#leaf-number", f"Leaf {number} of 7")
        press(firefox, key)
    wait_for(firefox, ":target h3", "Leaf 4")
