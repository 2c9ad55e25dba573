"""Books as people scan them come out as they do in plain order."""

import warnings

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from unbleed import InputError, UnbleedWarning, restore, restore_book
from unbleed.book.pages import find_pages, named_as_facing
from unbleed.models.sheet import simulate_sheet
from unbleed.models.sheet.book_simulation import simulate_book
from unbleed.models.sheet.made_marks import softened
from unbleed.models.sheet.simulation import writing

PAGES = range(6)


@pytest.fixture(scope="module")
def pages():
    return simulate_book(3, len(PAGES), (400, 300), text_size=18)


def run(folder, images):
    for name, image in images.items():
        (folder / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"in/{name}.png")
    return restore_book(folder / "in", folder / "out", workers=0, reports=False)


def result(book, name):
    return np.array(Image.open(book.folder / f"pages/{name.replace('/', '_')}.png"))


def gain(page, restored):
    before, after = (np.mean((1.0 * each - page.clean) ** 2) for each in (page.scan, restored))
    return 10 * np.log10(before / after)


@pytest.fixture(scope="module")
def plain(pages, tmp_path_factory):
    book = run(tmp_path_factory.mktemp("plain"), {str(n): pages[n].scan for n in PAGES})
    assert not book.notes
    return [result(book, str(n)) for n in PAGES]


@pytest.mark.parametrize(
    ("names", "said"),
    [
        ("0 2 1 4 3 5", "out of order"),
        ("0 3 1 4 2 5", "in the same order"),
        pytest.param("0 5 1 4 2 3", "last leaf first", marks=pytest.mark.slow),
        pytest.param("1 0 3 2 5 4", "back comes before", marks=pytest.mark.slow),
        ("b/0 a/1 b/1 a/2 b/2 a/3", "subfolders a and b"),
    ],
)
def test_any_usual_order_gives_the_same_pages(pages, plain, tmp_path, names, said):
    book = run(tmp_path, {name: pages[n].scan for n, name in enumerate(names.split())})
    assert said in " ".join(book.notes)
    for name, expected in zip(names.split(), plain, strict=True):
        assert_array_equal(result(book, name), expected)


@pytest.mark.parametrize(
    "names",
    [
        "leaf1_front leaf1_back leaf2_front leaf2_back",
        "front-1 front-2 back-1 back-2",
        "1F 1B 2F 2B 10F",
        "IMG_9998 IMG_9999 IMG_0001",
        "1_vorne 1_hinten",
        "p_iv p_v p_viii p_ix p_x p_1 p_2",
        "II_r II_v IX_r IX_v 1_r cover",
        "1a 1b 1c 1d 2r 2v",
        "1_left 1_right 2_left",
        "right_1 right_2 left_1 left_2",
        "cover right/1 right/2 left/1 left/2",
        "odd/1 odd/3 even/2",
    ],
)
def test_names_are_taken_in_the_order_that_they_mean(tmp_path, names):
    for name in names.split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.new("L", (2, 2)).save(tmp_path / f"{name}.png")
    assert [page.name[:-4] for page in find_pages(tmp_path).pages] == names.split()


@pytest.mark.parametrize(
    ("names", "facing"),
    [
        ("leaf1_front leaf1_back leaf2_front leaf2_back", ["leaf1_back leaf2_front"]),
        ("cover 9R 9V 10R 10V 11R", ["9V 10R"]),
        ("front-1 front-2 back-1 back-2", []),
        ("1r 2v 3r 4v", []),
        ("1a 1b 2a 2b", []),
    ],
)
def test_names_that_give_both_sides_of_two_leaves_say_which_pages_face(tmp_path, names, facing):
    for name in names.split():
        Image.new("L", (2, 2)).save(tmp_path / f"{name}.png")
    found = named_as_facing(find_pages(tmp_path).pages)
    assert [f"{back.stem} {front.stem}" for back, front in found] == facing


def test_named_sides_stay_one_leaf_though_set_off_is_the_stronger_ghost(tmp_path):
    pages = simulate_book(3, 4, (400, 300), text_size=18, back=0.08, facing=0.25)
    names = "1r", "1v", "2r", "2v"
    book = run(tmp_path, {name: page.scan for name, page in zip(names, pages, strict=True)})
    assert [" ".join(side.stem for side in leaf.sides) for leaf in book.leaves] == [
        "1r 1v",
        "2r 2v",
    ]
    assert book.leaves[1].front.facing_source == "1v.png"


def test_other_subfolders_are_named_and_not_read(tmp_path):
    for name in ("thumbs", "old", "vol3"):
        (tmp_path / name).mkdir()
        Image.new("L", (2, 2)).save(tmp_path / name / "1.png")
    with pytest.raises(InputError, match="subfolders old, thumbs, vol3"):
        find_pages(tmp_path)
    Image.new("L", (2, 2)).save(tmp_path / "vol3/1.png")
    (tmp_path / "vol3/1.png").rename(tmp_path / "1.png")
    found = find_pages(tmp_path)
    assert len(found.pages) == 1 and "subfolders old, thumbs" in found.notes[0]


def opening(pages, left):
    return np.hstack([pages[left].scan, np.full((400, 4, 3), 90, np.uint8), pages[left + 1].scan])


def shot_again(image):
    turn = cv2.getRotationMatrix2D((200, 200), 0.6, 1) + np.array([[0, 0, 4], [0, 0, -3]])
    moved = cv2.warpAffine(image, turn, image.shape[1::-1], borderMode=cv2.BORDER_REPLICATE)
    return np.uint8((moved + np.random.default_rng(0).normal(0, 2, moved.shape)).clip(0, 255))


def test_both_shots_of_an_opening_are_restored_with_their_own_backs(pages, tmp_path):
    first = opening(pages, 1)
    scans = {"0": pages[0].scan, "1": first, "2": shot_again(first), "3": opening(pages, 3)}
    book = run(tmp_path, scans)
    assert "Shot twice, and restored twice: 1.png and 2.png." in book.notes
    assert [" ".join(side.stem for side in leaf.sides) for leaf in book.leaves] == [
        *("0 2_left", "1_left", "1_right", "2_right 3_left", "3_right")
    ]
    restored = result(book, "1")
    assert min(gain(pages[1], restored[:, :300]), gain(pages[2], restored[:, 304:])) > 13
    assert restore_book(tmp_path / "in", book.folder, workers=0, reports=False).reused == 5


def test_a_leaf_with_the_same_print_on_both_sides_was_not_shot_twice(pages, tmp_path):
    own = pages[0].clean
    side = np.uint8(own * cv2.GaussianBlur(own[:, ::-1] / own.max(), (0, 0), 1.5) ** 0.3)
    book = run(tmp_path, {"1": side, "2": shot_again(side)})
    assert [leaf.status for leaf in book.leaves] == ["restored"] and not book.notes


def test_openings_on_their_side(pages, plain, tmp_path):
    scans = {"0": pages[0].scan, "1": opening(pages, 1), "2": opening(pages, 3), "3": pages[5].scan}
    book = run(tmp_path, {name: np.rot90(image) for name, image in scans.items()})
    assert "2 scans are openings of two pages, read from bottom to top" in book.notes[0]
    restored = np.rot90(result(book, "1"), -1)
    for number, half in ((1, restored[:, :300]), (2, restored[:, 304:])):
        assert gain(pages[number], half) > gain(pages[number], plain[number]) - 1


def test_set_off_between_facing_pages_goes_under_its_own_name(pages, tmp_path):
    with pytest.warns(UnbleedWarning, match="facing pages and not one leaf"):
        pair = restore(pages[1].scan, pages[2].scan)
    assert pair.status == "partial" and pair.front.changed
    assert "facing page" in pair.report().panels[0].notes[0]
    (leaf,) = run(tmp_path, {"a": pages[1].scan, "b": pages[2].scan}).leaves
    assert (leaf.status, leaf.front.facing_source) == ("partial", "b.png")
    assert restore_book(tmp_path / "in", tmp_path / "out", workers=0, reports=False).reused == 1


@pytest.mark.parametrize("first", range(5))
def test_close_lines_do_not_hide_which_scans_face_each_other(first):
    book = simulate_book(41, 6, (480, 360), text_size=18)
    with warnings.catch_warnings(action="ignore", category=UnbleedWarning):
        pair = restore(book[first].scan, book[first + 1].scan)
    assert pair.status == ("partial" if first % 2 else "restored")


@pytest.mark.parametrize("first", [1, 3, 5])
def test_set_off_as_strong_as_the_back_never_passes_for_a_leaf(first):
    book = simulate_book(63, 8, (400, 300), text_size=18, back=0.15, facing=0.12)
    with pytest.warns(UnbleedWarning, match="facing pages"):
        pair = restore(book[first].scan, book[first + 1].scan)
    assert pair.status in ("partial", "undecided")


@pytest.mark.parametrize("one_sheet", [False, True])
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_the_papers_grain_shows_that_scans_with_other_ghosts_are_one_leaf(one_sheet):
    sheet, rng = simulate_sheet(5, (400, 500), ghost=0.12, text_size=20), np.random.default_rng(0)
    grains = [softened(0.012 * rng.standard_normal((400, 500), np.float32), 0.7) for _ in range(2)]
    grains[1] = cv2.remap(grains[not one_sheet], sheet.back_to_front, None, cv2.INTER_LINEAR)
    scans = [
        np.uint8(
            scan * np.exp(-grain - 0.25 * softened(writing(rng, (400, 500), 20), 1))[..., None]
        )
        for scan, grain in zip((sheet.front, sheet.back), grains, strict=True)
    ]
    assert restore(*scans).status == ("restored" if one_sheet else "partial")


def test_faint_set_off_is_doubted_if_only_part_of_each_page_shows_its_back():
    both, alone = (
        simulate_book(41, 4, (480, 360), back=b, facing=0.04, beneath=0) for b in (0.25, 0)
    )
    scans = [np.vstack([both[n].scan[:160], alone[n].scan[160:]]) for n in (1, 2)]
    with pytest.warns(UnbleedWarning, match="facing pages"):
        assert restore(*scans).status == "undecided"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "scale"), [(1, 0.3), (2, 0.3), (2, 0.38), (4, 0.23), (4, 0.3), (4, 0.5)]
)
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_real_facing_pages_that_share_a_haze_are_no_restored_leaf(shared_data, first, scale):
    scans = (cv2.imread(shared_data / f"journal/page_{n}.jpg") for n in (first, first + 1))
    small = [cv2.resize(s, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA) for s in scans]
    assert (restore(*small).status == "restored") == (first == 1)


def test_an_undecided_pair_is_cleaned_and_doubted_unless_it_has_neighbours(
    pages, tmp_path, monkeypatch
):
    monkeypatch.setattr("unbleed.restoration.leaf.kinship", lambda *_: "undecided")
    with pytest.warns(UnbleedWarning, match="one leaf or two facing pages"):
        pair = restore(pages[0].scan, pages[1].scan)
    assert pair.status == pair.report().status == "undecided" and pair.front.changed
    alone, bound = (
        run(tmp_path / str(count), {str(n): pages[n].scan for n in range(count)}).leaves[0]
        for count in (2, 4)
    )
    assert (alone.status, alone.doubtful, bound.status) == ("undecided", True, "restored")


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_shared_form_is_no_ghost(pages, symmetric):
    form = np.zeros((400, 300), np.uint8)
    for y in range(30, 380, 40):
        cv2.putText(form, f"item {y**3}", (15, y), 0, 0.5, 255, 1, cv2.LINE_AA)
        cv2.rectangle(form, (250, y - 12), (265, y + 3), 255)
        cv2.line(form, (15, y + 20), (285, y + 20), 255)
    printed = 1 - 0.3 / 255 * (np.maximum(form, form[:, ::-1]) if symmetric else form)[..., None]
    first, second = (np.uint8(page.clean * printed) for page in pages[:2])
    with pytest.warns(UnbleedWarning, match="No ghost"):
        assert restore(first, shot_again(second)).status == "no-match"
    assert restore(*(np.uint8(page.scan * printed) for page in pages[:2])).status == "restored"


@pytest.mark.parametrize(("seed", "ghost"), [(832, 0.08), (832, 0.35), (834, 0.08)])
def test_blotches_of_bleed_do_not_make_facing_pages_of_a_leaf(seed, ghost):
    sheet = simulate_sheet(seed, (360, 450), ghost=ghost, blotches=0.5)
    with warnings.catch_warnings(action="ignore", category=UnbleedWarning):  # of flags
        assert restore(sheet.front, sheet.back).status == "restored"


def test_squared_paper_is_no_ghost(pages):
    squares = np.ones((400, 300, 1))
    squares[::16] = squares[:, 4::16] = 0.7
    first, second = (cv2.blur(np.uint8(page.clean * squares), (2, 2)) for page in pages[:2])
    with pytest.warns(UnbleedWarning, match="No ghost"):
        assert restore(first, second).status == "no-match"


def test_bitonal_scans_are_named_as_the_cause(pages):
    with pytest.warns(UnbleedWarning, match="1-bit.*Scan again in grey"):
        restore(*(np.uint8(255) * (page.clean.mean(2) > 165) for page in pages[:2]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "split"), [("japanese_manuscript", "2345"), ("woodblock", "1234")]
)
def test_real_books_have_all_their_openings_split_and_no_cover(shared_data, tmp_path, name, split):
    scans = shared_data / "harmed" / name / "scans"
    book = restore_book(scans, tmp_path, reports=False, ghosts="back")
    halves = [side.name[0] for leaf in book.leaves for side in leaf.sides if side.half]
    assert "".join(halves[::2]) == split
    assert [leaf.status for leaf in book.leaves].count("restored") == 3
