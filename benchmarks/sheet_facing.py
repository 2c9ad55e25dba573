"""What `restore` calls neighbouring pages of made-up books, given two at a time."""

import warnings
from collections import Counter

import numpy as np

import unbleed
from unbleed.models.sheet.book_simulation import simulate_book

if __name__ == "__main__":
    warnings.simplefilter("ignore", unbleed.UnbleedWarning)
    counts = Counter[tuple[str, str]]()
    for seed in range(520, 532):
        size, back, facing = np.random.default_rng(seed).uniform((16, 0.15, 0.05), (26, 0.3, 0.12))
        book = simulate_book(seed, 6, (480, 360), text_size=size, back=back, facing=facing)
        for page in (1, 2, 3):
            pair = unbleed.restore(book[page].scan, book[page + 1].scan)
            counts["facing pages" if page % 2 else "a leaf", pair.status] += 1
    for (truth, called), count in sorted(counts.items()):
        print(f"{truth}: {count} {called}")
