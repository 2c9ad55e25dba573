"""Restore a whole book: find its pages, pair them into leaves, and restore each leaf."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from unbleed.book.results import Book, Leaf, Side
    from unbleed.book.run import restore_book

__all__ = ["Book", "Leaf", "Side", "restore_book"]

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, [], {"results": ["Book", "Leaf", "Side"], "run": ["restore_book"]}
)
