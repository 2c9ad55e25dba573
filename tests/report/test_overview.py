import shutil
from dataclasses import replace

import pytest

from unbleed.book.overview import write_index, write_navigation
from unbleed.book.results import INDEX, NAVIGATION


@pytest.fixture
def index(visit, book):
    return visit(book.folder / INDEX)


def listed(page):
    return [int(text.split()[1]) for text in page.locator("h3:visible").all_inner_texts()]


def arrive(page, book, number):
    page.get_by_text(f"Leaf {number} of 7").wait_for()
    page.wait_for_load_state()
    assert page.inner_text("h1") == book.leaves[number - 1].front.name


def test_failed_and_flagged_leaves_come_first_and_text_stays_text(index, book):
    assert listed(index) == [5, 6, 1, 3, 4, 2, 7]
    assert index.title() == book.leaves[1].front.stem
    assert "Torn at x 41 </script>" in index.inner_text("#leaf-2")
    assert "3 flags" in index.inner_text("#leaf-6")
    told = "f:1.scan\nGhost: facing 0.07, beneath 0.02 (not removed)"
    assert told in index.inner_text("#leaf-4")
    index.get_by_label("Show pages as scanned").check()
    assert index.locator("img.before:visible").count() == 9
    index.evaluate("[...document.images].forEach(image => image.loading = 'eager')")
    index.wait_for_function("[...document.images].every(image => image.naturalWidth === 40)")


def test_filters(index):
    for text, leaves in (("H.SC", [6]), ("torn", [2]), ("4", [4]), ("cautious", [6]), ("zz", [])):
        index.get_by_label("Find").fill(text)
        assert listed(index) == leaves
    assert index.get_by_text("No leaf passes").is_visible()
    index.get_by_label("Find").clear()
    index.get_by_label("Status").select_option("restored")
    assert listed(index) == [6, 1, 2]
    index.get_by_label("Flagged only").check()
    assert listed(index) == [6, 1] and index.inner_text("output") == "Showing 2 of 7"
    index.get_by_label("With a blank page").check()
    assert listed(index) == [1]


def test_a_thumbnail_says_when_it_shows_the_scan(index):
    label = index.locator("#leaf-6 span.before").first
    assert not label.is_visible()
    index.locator("#leaf-6 .picture").first.hover()
    assert label.is_visible() and label.inner_text() == "As scanned"


def test_the_flagged_leaves_are_all_reached_from_the_first_card(index, book):
    index.locator("#leaf-6 .picture").first.click()
    arrive(index, book, 6)
    assert index.inner_text("#flagged-number") == "Flagged leaf 1 of 2"
    index.get_by_role("link", name="Next flagged leaf").click()
    arrive(index, book, 1)
    assert index.inner_text("#flagged-number") == "Flagged leaf 2 of 2, the last"
    assert index.get_by_text("Next flagged leaf", exact=True).get_attribute("href") is None


def test_leaves_without_a_report_are_in_the_walk_with_their_cause(visit, book):
    page = visit(book.folder / book.leaves[1].report)
    for number in range(3, 8):
        page.keyboard.press("n")
        arrive(page, book, number)
        if number == 3:
            page.wait_for_function("document.images[0].naturalWidth === 40")
        if number == 5:
            assert (
                page.inner_text(".status") == "failed"
                and page.inner_text(".warning") == "it is empty"
            )


def test_filters_layers_and_scroll_stay(visit, book):
    page = visit(book.folder / INDEX, viewport={"width": 700, "height": 600})
    page.get_by_label("Status").select_option("restored")
    page.locator("#leaf-1 .picture").first.scroll_into_view_if_needed()
    scrolled = page.evaluate("scrollY")
    page.locator("#leaf-1 .picture").first.click()
    arrive(page, book, 1)
    for key in "lc":
        page.keyboard.press(key)
    page.evaluate("scrollTo(0, 90)")
    picture = page.locator(".viewer").first.bounding_box()
    page.keyboard.press("n")
    arrive(page, book, 2)
    assert page.locator(".tag.after").first.inner_text() == "Removed \u00d74"
    assert page.locator(".viewer").first.bounding_box() == pytest.approx(picture, abs=1)
    page.keyboard.press("p")
    arrive(page, book, 1)
    page.get_by_role("link", name="Overview").click()
    page.get_by_text("Showing 3 of 7").wait_for()
    assert page.evaluate("scrollY") == scrolled > 100


def test_an_arrow_after_one_to_one_never_turns_the_leaf(visit, book):
    page = visit(book.folder / book.leaves[0].report, viewport={"width": 2400, "height": 1600})
    page.evaluate("navigation.addEventListener('navigate', () => { window.left = true; })")
    for key in ("1", "ArrowRight"):
        page.keyboard.press(key)
    assert not page.locator(".zoomed").count() and page.evaluate("window.left") is None


def test_each_link_says_what_it_opens(index, book):
    def links(number):
        script = "links => links.map(a => [a.title || a.text, a.href, a.hasAttribute('download')])"
        return index.locator(f"#leaf-{number} a[href]").evaluate_all(script)

    def link(words, name):
        return [words, (book.folder / name).as_uri(), words.startswith("Download")]

    report = link("Open the report", "reports/a.html")
    tiff = link("Download the result (TIFF)", "pages/a.tif")
    assert links(1) == [report, tiff, report, link("Open the result (PNG)", "pages/b?.png"), report]
    assert links(3) == [link("Download the result (JPEG 2000)", "pages/e.jp2")]
    assert link("Open the whole opening's result (PNG)", "pages/f:1.png") in links(4)
    assert links(5) == []
    assert links(7) == [link("Open the result (JPEG)", "pages/j.jpg")] * 2


@pytest.mark.slow
def test_going_through_a_book_by_mouse(index, book):
    index.get_by_text("Go through the reports").click()
    arrive(index, book, 1)
    assert index.get_by_text("Previous").first.get_attribute("href") is None
    for name, number in (("Next \u2192", 2), ("Next flagged leaf", 6), ("Previous", 5)):
        index.get_by_role("link", name=name).click()
        arrive(index, book, number)
    index.get_by_role("link", name="Overview").click()
    index.wait_for_url(f"{(book.folder / INDEX).as_uri()}#leaf-5")


def test_arrows_turn_the_leaf_only_while_nothing_is_zoomed(visit, book):
    page = visit(book.folder / book.leaves[0].report)
    page.keyboard.press("ArrowRight")
    arrive(page, book, 2)
    page.evaluate("navigation.addEventListener('navigate', () => { window.left = true; })")
    page.get_by_role("slider").first.press("ArrowRight")
    page.get_by_label("Zoom in").first.click()
    left = page.get_by_alt_text("Before").first.bounding_box()["x"]
    for key in ["Shift+ArrowRight"] * 2 + ["ArrowRight", "Control+n"]:  # past the picture's edge
        page.keyboard.press(key)
    assert page.get_by_alt_text("Before").first.bounding_box()["x"] < left - 100
    assert page.evaluate("window.left") is None
    arrive(page, book, 2)
    for key, number in (("n", 3), ("p", 2), ("ArrowLeft", 1)):
        page.keyboard.press(key)
        arrive(page, book, number)
    page.keyboard.press("o")
    page.wait_for_url("**/index.html#leaf-1")


def test_a_report_works_without_the_script(visit, book, tmp_path):
    shutil.copytree(book.folder / "reports", tmp_path / "reports")
    page = visit(tmp_path / book.leaves[0].report, missing=NAVIGATION)
    assert page.inner_text("nav").strip() == "Overview"
    for key in "n+":
        page.keyboard.press(key)
    assert page.locator(".zoomed").count() == 1


@pytest.mark.slow
def test_a_long_book_fetches_only_the_thumbnails_in_sight(visit, book, tmp_path):
    for kind in ("before", "after"):
        (tmp_path / "thumbnails" / kind).mkdir(parents=True)
    leaves = []
    for number in range(250):
        side = replace(book.leaves[0].front, name=f"folio {number}r", stem=str(number))
        shutil.copy(
            book.folder / "thumbnails/after/a.jpg", tmp_path / f"thumbnails/after/{number}.jpg"
        )
        leaves.append(replace(book.leaves[0], front=side, back=side))
    write_index(tmp_path / INDEX, replace(book, leaves=tuple(leaves)), title="")
    page = visit(tmp_path / INDEX)
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") < 200
    page.get_by_label("Find").fill("folio 233r")
    assert listed(page) == [234]


def test_the_pages_do_not_depend_on_where_or_how_often_the_book_was_run(book, tmp_path):
    moved = replace(book, folder=tmp_path, reused=3)
    write_index(tmp_path / INDEX, moved, title=book.leaves[1].front.stem)
    write_navigation(tmp_path / NAVIGATION, moved)
    for name in (INDEX, NAVIGATION):
        assert (tmp_path / name).read_bytes() == (book.folder / name).read_bytes()


def test_a_report_shows_the_doubts_that_only_its_book_knows(visit, book):
    page = visit(book.folder / book.leaves[1].report)
    assert page.locator(".warning", has_text="Torn at x 41 </script>").count() == 1
