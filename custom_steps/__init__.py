"""How the model is sampled: PyMC step methods, thin over compiled array kernels."""

from typing import TYPE_CHECKING

from unbleed.lazy import lazy_exports

if TYPE_CHECKING:
    from unbleed.custom_steps.linear.sweep import gibbs_steps
    from unbleed.custom_steps.potts_exchange import PottsExchange
    from unbleed.custom_steps.potts_gibbs import PottsGibbs

__all__ = ["PottsExchange", "PottsGibbs", "gibbs_steps"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {"PottsExchange": "potts_exchange", "PottsGibbs": "potts_gibbs", "gibbs_steps": "linear.sweep"},
)
