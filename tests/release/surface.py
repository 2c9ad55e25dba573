"""The public surface of whichever unbleed is importable, as plain data.

Run this file on a release to write that release's record.
"""

import importlib
import inspect
import json
import sys
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import typer.main

PACKAGES = (
    "unbleed",
    "unbleed.analysis",
    "unbleed.book",
    "unbleed.custom_steps",
    "unbleed.custom_steps.sheet",
    "unbleed.models",
    "unbleed.models.sheet",
    "unbleed.outputs",
    "unbleed.report",
    "unbleed.restoration",
    "unbleed.scans",
    "unbleed.scans.alignment",
)


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def members(kind):
    """Public attributes that unbleed's own classes define."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("unbleed")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def describe(name, value):
    if inspect.ismodule(value):
        for inner, each in vars(value).items():
            if inspect.isfunction(each) and each.__module__ == value.__name__ and inner[0] != "_":
                yield f"{name}.{inner}", arguments(each)
        return
    yield name, arguments(value) if callable(value) else []
    for member in members(value) if inspect.isclass(value) else ():
        attribute = getattr(value, member, None)
        yield f"{name}.{member}", arguments(attribute) if inspect.isroutine(attribute) else []


def python_surface():
    import unbleed

    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            found |= describe(f"{package.__name__}.{name}", getattr(package, name))
    truth = unbleed.models.simulate(shape=(20, 24))
    fit = unbleed.separate(truth.x, engine="mean-field")
    returned = {
        "simulate()": truth,
        "simulate_sheet()": unbleed.models.sheet.simulate_sheet(0, (120, 120)),
        "separate()": fit,
        "diagnose()": fit.verdict,
        "posterior_check()": unbleed.analysis.posterior_check(fit),
    }
    for name, value in returned.items():
        found |= list(describe(name, type(value)))[1:]
    return found


def choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices(part)]


def command_surface():
    from unbleed.cli import app

    group = typer.main.get_command(app)
    return {
        f"{name} {flag}": [
            str(option.default),
            choices(get_type_hints(command.callback).get(option.name)),
        ]
        for name, command in {"unbleed": group, **group.commands}.items()
        for option in command.params
        for flag in option.opts
    }


if __name__ == "__main__":
    for part, found in {"python": python_surface(), "commands": command_surface()}.items():
        lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in found.items())
        Path(sys.argv[1], f"{part}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
