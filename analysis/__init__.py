"""What a fit says: diagnostics, checks, comparison, metrics, baselines and plots."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from unbleed.analysis import baselines, metrics, plots
    from unbleed.analysis.checks import (
        posterior_check,
        prior_check,
        prior_sensitivity,
        residual_correlation,
        residuals,
    )
    from unbleed.analysis.comparison import loo
    from unbleed.analysis.diagnostics import diagnose, disagreement

__all__ = [
    "baselines",
    "diagnose",
    "disagreement",
    "loo",
    "metrics",
    "plots",
    "posterior_check",
    "prior_check",
    "prior_sensitivity",
    "residual_correlation",
    "residuals",
]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    ["baselines", "metrics", "plots"],
    {
        "diagnostics": ["diagnose", "disagreement"],
        "comparison": ["loo"],
        "checks": [
            "posterior_check",
            "prior_check",
            "prior_sensitivity",
            "residual_correlation",
            "residuals",
        ],
    },
)
