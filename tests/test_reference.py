"""The docstrings of the public functions, and the page that lists them."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(("unbleed", *path.relative_to(ROOT).with_suffix("").parts))
    .replace("unbleed.unbleed", "unbleed")
    .removesuffix(".__init__"): path.read_text(encoding="utf-8")
    for folder in ("unbleed", "models", "custom_steps", "analysis")
    for path in sorted((ROOT / folder).rglob("*.py"))
}


@pytest.fixture(scope="module")
def public():
    """Each name in an `__all__`, and the functions of the modules among those."""
    found = {}
    for module in (
        importlib.import_module(n) for n, text in SOURCES.items() if "__all__ =" in text
    ):
        for name in module.__all__:
            if not inspect.ismodule(each := getattr(module, name)):
                found[name] = each
            elif name in ("baselines", "metrics", "plots"):
                found |= {
                    name: function
                    for name, function in inspect.getmembers(each, inspect.isfunction)
                    if function.__module__ == each.__name__ and not name.startswith("_")
                }
    return found


def test_the_reference_lists_every_public_name_and_no_other(public):
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    first_cells = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    assert set(re.findall(r"`(\w+)", " ".join(first_cells))) == set(public)


def test_every_public_function_says_what_it_returns(public):
    silent = [
        name
        for name, each in public.items()
        if inspect.isfunction(each)
        and each.__annotations__["return"] is not None
        and not re.search(r"^(Returns|Yields)\n-+$", inspect.getdoc(each), re.MULTILINE)
    ]
    assert not silent


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("name", [name for name, text in SOURCES.items() if ">>> " in text])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(importlib.import_module(name))
    assert tried and not failed
