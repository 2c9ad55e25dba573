"""What is believed: the choice of variant, the Potts distribution, the PyMC model, simulation."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("sheet")
