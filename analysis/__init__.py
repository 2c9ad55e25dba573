"""What a fit says: diagnostics, checks, comparison, metrics, baselines and plots."""

from typing import TYPE_CHECKING

from unbleed.lazy import lazy_exports

if TYPE_CHECKING:
    from unbleed.analysis import baselines, metrics, plots
    from unbleed.analysis.checks import posterior_check, prior_check, prior_sensitivity
    from unbleed.analysis.comparison import loo
    from unbleed.analysis.diagnostics import diagnose, disagreement
    from unbleed.analysis.misfit import residual_correlation, residuals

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

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "baselines": "baselines",
        "diagnose": "diagnostics",
        "disagreement": "diagnostics",
        "loo": "comparison",
        "metrics": "metrics",
        "plots": "plots",
        "posterior_check": "checks",
        "prior_check": "checks",
        "prior_sensitivity": "checks",
        "residual_correlation": "misfit",
        "residuals": "misfit",
    },
)
