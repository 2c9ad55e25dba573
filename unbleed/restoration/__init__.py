"""Restore a leaf from the raw scans of its two sides."""

from unbleed.restoration.driver import restore
from unbleed.restoration.result import Restoration, RestoredSide

__all__ = ["Restoration", "RestoredSide", "restore"]
