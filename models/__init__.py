"""What is believed: the choice of variant, the Potts distribution, the PyMC model, simulation."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from unbleed.models.linear.build import build_model
    from unbleed.models.linear.simulation import simulate
    from unbleed.models.linear.spec import ModelSpec, Priors
    from unbleed.models.neighbourhood import neighbour_graph
    from unbleed.models.paper import paper_model
    from unbleed.models.potts import Potts
    from unbleed.models.potts_draws import draw_potts

__all__ = [
    "ModelSpec",
    "Potts",
    "Priors",
    "build_model",
    "draw_potts",
    "neighbour_graph",
    "paper_model",
    "simulate",
]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    ["sheet"],
    {
        "linear.spec": ["ModelSpec", "Priors"],
        "potts": ["Potts"],
        "neighbourhood": ["neighbour_graph"],
        "paper": ["paper_model"],
        "linear.build": ["build_model"],
        "potts_draws": ["draw_potts"],
        "linear.simulation": ["simulate"],
    },
)
