"""How the model is sampled: PyMC step methods, thin over compiled array kernels."""

from typing import TYPE_CHECKING

from unbleed.lazy import lazy_exports

if TYPE_CHECKING:
    from unbleed.custom_steps.sweep import gibbs_steps

__all__ = ["gibbs_steps"]

__getattr__, __dir__ = lazy_exports(__name__, {"gibbs_steps": "sweep"})
