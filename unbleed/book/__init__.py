"""Restore a whole book: find its pages, pair them into leaves, and restore each leaf."""

from typing import TYPE_CHECKING

from unbleed.lazy import lazy_exports

if TYPE_CHECKING:
    from unbleed.book.results import Book, Leaf, Side
    from unbleed.book.run import restore_book

__all__ = ["Book", "Leaf", "Side", "restore_book"]

__getattr__, __dir__ = lazy_exports(
    __name__, {"Book": "results", "Leaf": "results", "Side": "results", "restore_book": "run"}
)
