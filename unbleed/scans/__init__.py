"""Scans in and out: files become upright pixels, and go back in the form they came in."""

from unbleed.scans.limits import MAX_BANDS, MAX_PIXELS
from unbleed.scans.reading import page_count, read_scan
from unbleed.scans.scan import Scan
from unbleed.scans.writing import write_grey, write_mask, write_scan

__all__ = [
    "MAX_BANDS",
    "MAX_PIXELS",
    "Scan",
    "page_count",
    "read_scan",
    "write_grey",
    "write_mask",
    "write_scan",
]
