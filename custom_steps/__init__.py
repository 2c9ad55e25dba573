"""How the model is sampled: PyMC step methods, thin over compiled array kernels."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
