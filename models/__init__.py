"""What is believed: the choice of variant, the Potts distribution, the PyMC model, simulation."""

from typing import TYPE_CHECKING

from unbleed.lazy import lazy_exports

if TYPE_CHECKING:
    from unbleed.models.linear.build import build_model
    from unbleed.models.linear.simulation import simulate
    from unbleed.models.linear.spec import ModelSpec, Priors
    from unbleed.models.potts import Potts
    from unbleed.models.potts_draws import draw_potts

__all__ = ["ModelSpec", "Potts", "Priors", "build_model", "draw_potts", "simulate"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "ModelSpec": "linear.spec",
        "Potts": "potts",
        "Priors": "linear.spec",
        "build_model": "linear.build",
        "draw_potts": "potts_draws",
        "sheet": "sheet",
        "simulate": "linear.simulation",
    },
)
