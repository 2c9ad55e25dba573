"""Lay the back of a leaf behind its front, by matching each side's ink with the other's ghost."""

from unbleed.scans.alignment.matching import MATCH_THRESHOLD, Alignment, align, match_confidence
from unbleed.scans.alignment.warp import Matches, Warp

__all__ = ["MATCH_THRESHOLD", "Alignment", "Matches", "Warp", "align", "match_confidence"]
