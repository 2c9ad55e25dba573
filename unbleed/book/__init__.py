"""Restore a whole book: find its pages, pair them into leaves, and restore each leaf."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
