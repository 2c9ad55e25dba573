from . import sheet as sheet
from .linear.build import build_model as build_model
from .linear.simulation import simulate as simulate
from .linear.spec import ModelSpec as ModelSpec
from .linear.spec import Priors as Priors
from .potts import Potts as Potts
from .potts_draws import draw_potts as draw_potts
