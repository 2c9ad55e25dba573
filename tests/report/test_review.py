"""`unbleed review`: its acts, what it refuses, and a whole review in the browser."""

import csv
import http.client
import io
import json
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from unbleed import InputError, read_scan, restore_book
from unbleed.book import leaf_task
from unbleed.cli import app
from unbleed.models.sheet import simulate_sheet
from unbleed.review.acts import Review
from unbleed.review.server import reviewing
from unbleed.review.work import BookWork

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Three leaves, of which two have pictures and so flags; then a scan that can't be read."""
    root = tmp_path_factory.mktemp("review")
    (root / "scans").mkdir()
    for leaf in range(3):
        options = {"pictures": leaf != 1, "text_size": 20, "bend": 1, "ghost": 0.4}
        sheet = simulate_sheet(leaf, (300, 400), **options)
        for number, side in enumerate((sheet.front, sheet.back), 2 * leaf + 1):
            Image.fromarray(side).save(root / "scans" / f"{number}.png", dpi=(150, 150))
    (root / "scans/7.png").write_bytes(b"torn")
    book = restore_book(root / "scans", root / "out", workers=0)
    assert [sum(side.flags for side in leaf.sides) > 0 for leaf in book.leaves] == [1, 0, 1, 0]
    return root


@pytest.fixture
def out(made, tmp_path):
    return shutil.copytree(made / "out", tmp_path / "out")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "review" not in path.name)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


class Client:
    def __init__(self, address):
        self.address, self.parts = address, urlsplit(address)

    def request(self, path, body=None, prefix=None, **headers):
        connection = http.client.HTTPConnection(self.parts.netloc)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if body is not None:
            body, headers = json.dumps(body), {"Content-Type": "application/json", **headers}
        prefix = self.parts.path if prefix is None else prefix
        connection.request("POST" if body else "GET", prefix + path, body, headers)
        answer = connection.getresponse()
        return answer.status, answer.read()

    def act(self, act, page=None, value=None, leaf=1):
        return json.loads(
            self.request(f"leaves/{leaf}", {"act": act, "page": page, "value": value})[1]
        )


@contextmanager
def served(folder, **options):
    with reviewing(folder, **options) as (server, address):
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield Client(address)
        finally:
            server.shutdown()
            thread.join()


def lifted(scan, result):
    return read_scan(result).pixels - read_scan(scan).pixels


def test_a_book_is_reviewed_and_corrected_in_the_browser_alone(browser, made, out):
    flags, before = rows(out / "flags.csv"), lifted(made / "scans/4.png", out / "pages/4.png")
    with served(out) as client, browser.new_context(viewport={"width": 1300, "height": 850}) as tab:
        page, errors, visited = tab.new_page(), [], []
        page.on("pageerror", lambda error: errors.append(error))

        def settled(words="to settle"):
            page.locator("#said", has_text=words).wait_for(timeout=120_000)

        page.goto(client.address)
        page.get_by_text("Carry on with leaf").click()
        while True:
            settled()
            page.get_by_role("button", name="Next flag", exact=True).first.click()
            while page.get_by_role("button", name="Accept flag").is_enabled():
                chosen = page.locator("[aria-current=true]").get_attribute("data-box")
                visited.append((page.inner_text("#leaf-number").split()[1], chosen))
                page.keyboard.press("a")
                page.locator(f'.accepted[data-box="{chosen}"]').wait_for()
            if not page.locator("#next-flagged[href]").count():
                break
            with page.expect_navigation():
                page.keyboard.press("g")
        listed = [
            (f["leaf"], " ".join(f[k] for k in ("left", "top", "width", "height"))) for f in flags
        ]
        assert sorted(visited) == sorted(listed)
        settled("No flag is left")

        page.goto(client.address + "leaves/2")
        settled()
        page.get_by_role("button", name="Draw a box").first.click()
        picture = page.get_by_alt_text("Before").first.bounding_box()
        for step, share in enumerate((0.25, 0.5)):
            page.mouse.move(
                *(
                    picture[at] + share * picture[size]
                    for at, size in (("x", "width"), ("y", "height"))
                )
            )
            (page.mouse.up if step else page.mouse.down)()
        settled("Done: 3.png: keep as scanned")
        page.get_by_label("Strength").last.fill("0.5")
        page.keyboard.press("Enter")
        settled("Done: 4.png: strength 0.5")
        page.get_by_label("Skip this page").first.check()
        settled("Done: 3.png: skip")
        assert page.inner_text("header .status") == "skipped"
        page.keyboard.press("u")
        settled("Undone")

        page.goto(client.address + "leaves/4")
        assert "7.png" in page.inner_text("h1") and page.locator(".warning").first.is_visible()
        page.get_by_role("link", name="Overview").click()
        assert "4 of 4 reviewed" in page.inner_text("main") and not errors

    box, half = rows(out / "corrections.csv")
    assert (box["page"], half["page"], half["strength"]) == ("3.png", "4.png", "0.5")
    left, top, width, height = map(int, box["protect"].split())
    assert (left, top, width, height) == pytest.approx((100, 75, 100, 75), abs=2)
    front = lifted(made / "scans/3.png", out / "pages/3.png")
    assert not front[top : top + height, left : left + width].any() and front.max() > 0.05
    weakened = lifted(made / "scans/4.png", out / "pages/4.png")
    assert weakened.sum() / before.sum() == pytest.approx(0.5, abs=0.05)
    reviewed = contents(out)
    assert restore_book(made / "scans", out, workers=0).reused == 3 and contents(out) == reviewed
    with served(out) as client:
        assert client.act("look")["undo"] == "4.png: strength 0.5"
        assert client.act("look")["open"] == {}


def test_every_act_can_be_undone_to_the_byte(made, out):
    before = contents(out)
    acts = [("cautious", "3.png", "yes"), ("no_pair", "3.png", "4.png"), ("pair", "4.png", "3.png")]
    with served(out) as client:
        statuses = []
        for act in acts:
            assert "error" not in client.act(*act)
            statuses.append([row["status"] for row in rows(out / "book.csv")][1:3])
        assert statuses == [["restored"] * 2, ["unpaired"] * 2, ["restored"] * 2]
        entry, _ = client.act("look", leaf=2)["sides"][0]["entries"][0]
        assert not client.act("remove", "3.png", entry, leaf=2)["sides"][0]["cautious"]
        assert [client.act("undo")["leaf"] for _ in range(4)] == [2, 3, 2, 2]
        assert "nothing to undo" in client.act("undo")["error"]
    assert contents(out) == before


def test_a_bad_act_changes_nothing_and_names_its_cause(out):
    before = contents(out)
    with served(out) as client:
        for *act, cause in (
            ("strength", "1.png", "7", "from 0 to 2"),
            ("protect", "1.png", "400 0 5 5", "holds none of the 400 x 300"),
            ("protect", "1.png", str(out / "ink/1.png"), "a box is"),
            ("pair", "1.png", "1.png", "its own other side"),
            ("pair", "1.png", "9.png", "no page '9.png'"),
            ("skip", "9.png", "yes", "no page '9.png'"),
            ("accept", "1.png", [1, 2, 3, 4], "flag is gone"),
            ("burn", "1.png", "yes", "no such act"),
        ):
            assert cause in client.act(*act)["error"]
        assert client.act("look")["undo"] is None
    assert contents(out) == before


def test_it_answers_only_its_own_pages_and_serves_only_results(out, tmp_path):
    (out / "diary.txt").write_text("private")
    (out / "pages/diary.png").write_text("private")
    (tmp_path / "secret").write_text("private")
    with served(out) as client:
        (out / "ink/1.png").unlink()
        (out / "ink/1.png").symlink_to(tmp_path / "secret")
        before, skip = contents(out), {"act": "skip", "page": "1.png", "value": "yes"}
        assert client.parts.hostname == "127.0.0.1"
        assert client.request("files/pages/1.png") == (200, (out / "pages/1.png").read_bytes())
        for prefix in ("/", "/guess/"):
            assert client.request("index.html", prefix=prefix)[0] == 404
            assert client.request("leaves/1", skip, prefix)[0] == 404
        for header in (
            {"Host": f"rebound.example:{client.parts.port}"},
            {"Origin": "http://other.example"},
            {"Origin": "null"},
            {"Sec_Fetch_Site": "cross-site"},
            {"Sec_Fetch_Site": "same-site"},  # another port of this machine
        ):
            assert client.request("leaves/1", **header)[0] == 403
            assert client.request("leaves/1", skip, **header)[0] == 403
        assert client.request("leaves/1", skip, Content_Type="text/plain")[0] == 415  # as a form's
        for name in (
            "diary.txt",
            "pages/diary.png",
            "ink/1.png",
            "../secret",
            "%2e%2e/secret",
            ".unbleed-progress.jsonl",
            "pages",
        ):
            assert client.request(f"files/{name}")[0] == 404
        assert client.request("leaves/5")[0] == client.request("leaves/0")[0] == 404
        with pytest.raises(InputError, match="being reviewed already"), reviewing(out):
            pass
        assert contents(out) == before


def test_a_retouched_page_stays_until_it_is_moved_away(out):
    page = out / "pages/3.png"
    made = page.read_bytes()
    Image.new("RGB", (400, 300), "white").save(page)
    retouched = page.read_bytes()
    with served(out) as client:
        assert "pages/3.png was changed" in client.act("strength", "3.png", "0.5")["error"]
        assert "error" not in client.act("strength", "4.png", "0.5")
        assert page.read_bytes() == retouched
        page.unlink()
        assert b"was changed by someone else" not in client.request("leaves/2")[1]
        assert np.array_equal(*(Image.open(each) for each in (page, io.BytesIO(made))))


def test_a_correction_that_was_cut_short_is_finished_and_can_be_undone(made, out, monkeypatch):

    def killed(*_):
        raise KeyboardInterrupt

    before, review = contents(out), Review(BookWork(out, None, None))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(leaf_task, "restore_leaf", killed)
        review.do({"act": "strength", "page": "3.png", "value": "0"})
    assert not (out / "pages/3.png").exists()
    with served(out) as client:
        assert not lifted(made / "scans/3.png", out / "pages/3.png").any()
        client.act("undo")
    assert contents(out) == before


def test_a_stored_record_opens_and_a_newer_one_is_left_alone(out):
    shutil.copy(HERE / "review_format_1.json", out / ".unbleed-review.json")
    with served(out) as client:
        assert client.act("look")["undo"] == "4.png: strength 0.5"
    (out / ".unbleed-review.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="newer unbleed"), reviewing(out):
        pass


def test_a_single_leaf_keeps_its_corrections_too(made, tmp_path):
    scans, folder = [made / "scans/3.png", made / "scans/4.png"], tmp_path / "leaf"

    def restore(*given):
        result = CliRunner().invoke(
            app, ["restore", *map(str, given), "-o", str(folder), "--force", "--layers"]
        )
        assert result.exit_code == 0, result.output
        return result.output

    restore(*scans)
    plain = contents(folder)
    with served(folder) as client:
        assert client.request("leaves/1")[0] == 200 and client.request("")[0] == 302
        client.act("protect", "front", "0 0 200 300")
        client.act("undo")
        assert contents(folder) == plain
        client.act("protect", "front", "0 0 200 300")
        client.act("strength", "back", "0")
        assert "for a book" in client.act("pair", "front", "back")["error"]
        front, corrected = lifted(scans[0], folder / "front.png"), contents(folder)
        assert not front[:, :200].any() and front.max() > 0.05
        assert not lifted(scans[1], folder / "back.png").any()
        Image.new("RGB", (400, 300)).save(folder / "front.png")
        assert "front.png was changed" in client.act("strength", "back", "0.5")["error"]
        assert read_scan(folder / "front.png").pixels.max() == 0
    restore(*scans)
    assert contents(folder) == corrected
    assert "of other scans" in restore(made / "scans/1.png", made / "scans/2.png")
    assert (folder / "kept/corrections.csv").read_bytes() == corrected["corrections.csv"]


def test_the_command_prints_its_address_and_ends_on_ctrl_c(out, tmp_path):
    command = [sys.executable, "-m", "unbleed", "review", "--no-browser"]
    with subprocess.Popen([*command, out], stdout=subprocess.PIPE, text=True) as running:
        assert Client(running.stdout.readline().strip()).request("")[0] == 200
        running.send_signal(signal.SIGINT)
        assert running.wait(60) == 0
    failed = subprocess.run([*command, tmp_path], capture_output=True, text=True)
    assert failed.returncode == 2 and "holds no results" in failed.stderr
