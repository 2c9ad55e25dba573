"""How the sheet model is fitted: by mean field, or by Gibbs steps for `pm.sample`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
