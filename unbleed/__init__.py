"""Separate mixed document images: show-through, bleed-through and multispectral layers."""

from importlib import import_module
from typing import TYPE_CHECKING

import lazy_loader

from unbleed import hooks

if TYPE_CHECKING:
    from unbleed.analysis.comparison import compare
    from unbleed.book import restore_book
    from unbleed.errors import InputError, UnbleedWarning
    from unbleed.inference.driver import sample
    from unbleed.inference.result import load
    from unbleed.models.linear.spec import ModelSpec, Priors
    from unbleed.restoration import restore
    from unbleed.scans import read_scan
    from unbleed.separation.driver import separate
    from unbleed.separation.grid import compare_specs

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "ModelSpec",
    "Priors",
    "UnbleedWarning",
    "compare",
    "compare_specs",
    "load",
    "read_scan",
    "restore",
    "restore_book",
    "sample",
    "separate",
]

# PyMC is told of our steps only once there is a Potts variable, as it takes seconds to import.
hooks.on_potts_variable.append(lambda: import_module("unbleed.inference.in_pymc"))

# Each loads on first use, so that `--help` does not import PyMC.
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    ["analysis", "custom_steps", "models"],
    {
        "errors": ["InputError", "UnbleedWarning"],
        "models.linear.spec": ["ModelSpec", "Priors"],
        "analysis.comparison": ["compare"],
        "separation.grid": ["compare_specs"],
        "inference.result": ["load"],
        "scans": ["read_scan"],
        "restoration": ["restore"],
        "book": ["restore_book"],
        "inference.driver": ["sample"],
        "separation.driver": ["separate"],
    },
)
