"""Programs written against a release keep working. Each folder here is the record of one."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr
from release import results, surface

import unbleed
from unbleed.models.sheet import simulate_sheet

RELEASE = Path(__file__).parent / "0.1.0"
RESULTS = json.loads((RELEASE / "results.json").read_text())


def breaks(old, new):
    """Why a call that suited the arguments `old` might not suit `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind.startswith("POSITIONAL") and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"{name} has another default"
    known = {name for name, *_ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is newly required"


def test_every_name_and_argument_is_kept():
    released, now = json.loads((RELEASE / "python.json").read_text()), surface.python_surface()
    assert len(released) > 150 and not set(released) - set(now)
    broken = {name: why for name, old in released.items() if (why := [*breaks(old, now[name])])}
    changed = [f"{name} has another default" for name in ("engine", "chains", "tune")]
    books = ("unbleed.restore_book", "unbleed.book.restore_book")
    expected = {"unbleed.separate": changed} | {n: ["order has another default"] for n in books}
    assert broken == expected  # see the changelog


def test_each_kind_of_break_is_noticed():
    x, seed = ["x", "POSITIONAL_OR_KEYWORD", None], ["seed", "KEYWORD_ONLY", "0"]
    for new in ([x], [seed, x], [x, [*seed[:2], "1"]], [x, seed, ["more", "KEYWORD_ONLY", None]]):
        assert [*breaks([x, seed], new)]


def test_every_flag_keeps_its_default_and_choices():
    now = surface.command_surface()
    released = json.loads((RELEASE / "commands.json").read_text())
    assert all(set(choices) <= set(now[flag][1]) for flag, (_, choices) in released.items())
    changed = {flag for flag, (default, _) in released.items() if now[flag][0] != default}
    options = {"separate --engine", "separate --preset", "separate --chains", "separate --tune"}
    assert changed == options | {"book --order"}  # see the changelog


@pytest.mark.parametrize("name", results.SPECS)
def test_the_model_is_the_same(name):
    released, now = RESULTS["models"][name], results.model_record(name)
    assert (now["dims"], now["steps"]) == (released["dims"], released["steps"])
    assert now["logp"] == pytest.approx(released["logp"], rel=1e-5)


@pytest.mark.parametrize("name", results.SPECS)
def test_a_gibbs_fit_keeps_its_names_and_means(name):
    released = RESULTS["gibbs"][name]
    now = results.gibbs_record(name, released["settings"]["draws"])
    for part in ("layout", "settings"):
        assert released[part].items() <= now[part].items()
    assert set(released["attrs"]) <= set(now["attrs"]) and released["columns"] == now["columns"]
    for entry, (mean, error) in released.get("means", {}).items():
        assert abs(now["means"][entry][0] - mean) < 4 * np.hypot(error, now["means"][entry][1])


def test_the_linear_mean_field_gives_the_same():
    assert results.mean_field_record() == pytest.approx(RESULTS["mean field"], rel=1e-3)


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_the_posterior_of_restore_opens_and_keeps_its_names(tmp_path):
    sheet = simulate_sheet(0, (300, 400))
    options = {"engine": "gibbs", "draws": 10, "chains": 2, "region": (100, 60, 60, 60)}
    unbleed.restore(sheet.front, sheet.back, **options).write(tmp_path, report=False)
    with (
        xr.open_datatree(RELEASE / "restore_posterior.nc") as released,
        xr.open_datatree(tmp_path / "posterior.nc") as now,
    ):
        assert released.attrs["format_version"] == now.attrs["format_version"] == 1
        assert results.layout(released).items() <= results.layout(now).items()
        assert len(az.summary(released.load())) == 10
        np.testing.assert_array_equal(released.posterior.side, now.posterior.side)
