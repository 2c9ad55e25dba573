"""Imports go one way."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
BASE = {"compiled", "errors", "hooks", "workers", "machine", "outputs", "threads"}
BASE |= {"__version__"}
MAY_IMPORT = {
    "models": {"scans"},
    "scans": set(),
    "report": {"scans"},
    "custom_steps": {"models", "scans"},
    "analysis": {"models"},
    "inference": {"models", "custom_steps", "analysis", "scans"},
}


def imports():
    """Of each module, those of ours that it names, inside functions too."""
    found = {}
    for folder in ("unbleed", "models", "custom_steps", "analysis"):
        for path in (ROOT / folder).rglob("*.py"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("unbleed.")
            found[name] = {
                f"{node.module}.{alias.name}".removeprefix("unbleed.")
                for node in ast.walk(ast.parse(path.read_text()))
                if isinstance(node, ast.ImportFrom) and node.module.startswith("unbleed")
                for alias in node.names
            }
            found[name] |= set(re.findall(r'import_module\("unbleed\.([\w.]+)"', path.read_text()))
    return found


def test_each_layer_imports_only_those_below_it():
    for module, names in imports().items():
        if (layer := module.partition(".")[0]) in MAY_IMPORT:
            used = {name.partition(".")[0] for name in names}
            assert used <= MAY_IMPORT[layer] | BASE | {layer}, module


def test_no_modules_import_each_other():
    found = imports()
    graph = {
        module: {
            each for name in names for each in (name, name.rpartition(".")[0]) if each in found
        }
        for module, names in found.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(found)
