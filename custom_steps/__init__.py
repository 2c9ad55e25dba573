"""How the model is sampled: PyMC step methods, thin over compiled array kernels."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from unbleed.custom_steps.linear.sweep import gibbs_steps
    from unbleed.custom_steps.user_models.potts_exchange import PottsExchange
    from unbleed.custom_steps.user_models.potts_gibbs import PottsGibbs

__all__ = ["PottsExchange", "PottsGibbs", "gibbs_steps"]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    [],
    {
        "user_models.potts_exchange": ["PottsExchange"],
        "user_models.potts_gibbs": ["PottsGibbs"],
        "linear.sweep": ["gibbs_steps"],
    },
)
