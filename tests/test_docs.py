"""What the user docs show keeps working."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
import typer
from short_runs import shorten

import unbleed
from unbleed.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def pages_with(language):
    found = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.stem)


@pages_with("python")
@pytest.mark.filterwarnings("ignore")
def test_the_python_examples_run_in_turn(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shorten(monkeypatch.setattr)
    tifffile.imwrite("leaf.tif", np.zeros((2, 8, 9), np.uint8))
    names = {"unbleed": unbleed} if page.stem == "files" else {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert {"fit", "result", "scan", "trace"} & set(names)


@pages_with("sh")
def test_the_commands_take_the_options_shown(page):
    commands = typer.main.get_command(app).commands
    for line in "".join(blocks(page, "sh")).splitlines():
        program, name, *arguments = shlex.split(line, comments=True)
        if program == "unbleed":
            assert commands[name].make_context(name, arguments).params


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [*PAGES, *ROOT.glob("notebooks/*.ipynb")]:
        for link in re.findall(r"\]\(([\w./#-]+)\)", page.read_text("utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), (page.name, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, (page.name, link)
