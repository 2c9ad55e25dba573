"""Separate mixed document images: show-through, bleed-through and multispectral layers."""

import lazy_loader

__version__ = "0.1.0"
# The names are in __init__.pyi. Each loads on first use, so `--help` does not import PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in ("analysis", "custom_steps", "models")]
