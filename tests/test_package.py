"""The package as it is installed, away from the checkout."""

import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import unbleed

ROOT = Path(__file__).parents[1]
FOLDERS = ("unbleed", "models", "custom_steps", "analysis")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The package's files, and the folder that its wheel was installed in."""
    tmp_path = tmp_path_factory.mktemp("wheel")
    source, target = tmp_path / "source", tmp_path / "site"
    for folder in FOLDERS:
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    files = {
        path.relative_to(source) for folder in FOLDERS for path in (source / folder).rglob("*.*")
    }
    install = ["pip", "install", "-q", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([sys.executable, "-m", *install, "--target", target, source], check=True)
    return files, target


def test_an_installed_wheel_is_whole_and_runs(installed, tmp_path):
    files, target = installed
    for file in files:
        assert (target / file if file.parts[0] == "unbleed" else target / "unbleed" / file).exists()

    (tmp_path / "models.py").write_text("raise SystemExit('a user's own module was imported')")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}, "text": True}
    where = [sys.executable, "-c", "import unbleed.models as m; print(m.__file__)"]
    assert subprocess.check_output(where, **options).startswith(str(target))
    assert "restore" in subprocess.check_output(
        [sys.executable, "-m", "unbleed", "--help"], **options
    )


@pytest.mark.slow
def test_an_installed_wheel_runs_the_demo_and_compiles_once(installed, tmp_path):
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(installed[1])}, "text": True}
    command = [sys.executable, "-m", "unbleed"]
    subprocess.run([*command, "demo", "-o", "out"], check=True, **options)
    fit = [*command, "separate", "out/demo_front.png", "-o", "layers", "--sources", "1", "--force"]
    first, second = (subprocess.run(fit, capture_output=True, **options) for _ in range(2))
    assert (first.returncode, second.returncode) == (0, 0), first.stderr + second.stderr
    assert "Compiling" in first.stderr and "Compiling" not in second.stderr
    assert (tmp_path / "out" / "report.html").exists()


@pytest.mark.parametrize("package", ["", ".models", ".custom_steps", ".analysis"])
def test_every_export_loads_and_no_module_hides_one(package):
    module = importlib.import_module(f"unbleed{package}")
    submodules = {each.name for each in pkgutil.iter_modules(module.__path__)}
    for name in module.__all__:
        assert callable(getattr(module, name)) != (name in submodules)
    assert not hasattr(unbleed, "nothing")


def test_a_clone_named_unbleed_does_not_hide_the_package(tmp_path):
    (tmp_path / "unbleed").symlink_to(ROOT)
    program = "import unbleed; print(unbleed.ModelSpec(), unbleed.models.simulate.__name__)"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed.split() == ["ModelSpec()", "simulate"]
