"""The pages for looking through a book: index.html, and the script that links its reports."""

import os
from pathlib import Path
from urllib.parse import quote

from unbleed.book.results import STATUSES, TABLE, Book, PageFiles
from unbleed.book.summary import tally
from unbleed.report.page import write_page


def write_index(path: Path, book: Book, *, title: str) -> None:
    numbered = list(enumerate(book.leaves, 1))
    doubtful = [(number, leaf) for number, leaf in numbered if leaf.doubtful]
    write_page(
        path,
        "index.html",
        title=title,
        book=book,
        tally=tally(book),
        table=TABLE,
        doubtful=sorted(doubtful, key=lambda item: -STATUSES.index(item[1].status)),
        sound=[(number, leaf) for number, leaf in numbered if not leaf.doubtful],
        files_of=PageFiles.of,
        link=lambda name: quote(os.fsencode(name)),
    )
