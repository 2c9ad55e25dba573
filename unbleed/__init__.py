"""Separate mixed document images: show-through, bleed-through and multispectral layers."""

from typing import TYPE_CHECKING

from unbleed.errors import InputError, UnbleedWarning
from unbleed.lazy import lazy_exports

if TYPE_CHECKING:
    from unbleed.analysis.comparison import compare
    from unbleed.book import restore_book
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

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "ModelSpec": "models.linear.spec",
        "Priors": "models.linear.spec",
        "analysis": "analysis",
        "compare": "analysis.comparison",
        "compare_specs": "separation.grid",
        "custom_steps": "custom_steps",
        "load": "inference.result",
        "models": "models",
        "read_scan": "scans",
        "restore": "restoration",
        "restore_book": "book",
        "sample": "inference.driver",
        "separate": "separation.driver",
    },
)
