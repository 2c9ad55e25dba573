"""The model of a real leaf, both sides together and in colour, and a simulator of leaves."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
