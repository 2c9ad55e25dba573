"""Restore a leaf from the raw scans of its two sides."""

from unbleed.restoration.driver import restore
from unbleed.restoration.restored_side import RestoredSide
from unbleed.restoration.result import Restoration

__all__ = ["Restoration", "RestoredSide", "restore"]
