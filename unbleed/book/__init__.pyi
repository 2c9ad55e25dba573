from .results import Book as Book
from .results import Leaf as Leaf
from .results import Side as Side
from .run import restore_book as restore_book
