"""What the user should be told of a restored leaf."""

from collections.abc import Sequence

import numpy as np

from unbleed.restoration.restored_side import RestoredSide
from unbleed.scans import Scan
from unbleed.scans.alignment import MATCH_THRESHOLD, Alignment

SURE_MATCH = 0.4
NEGATIVE = (
    "The writing is lighter than its paper, so the scans were taken for negatives. They were "
    "cleaned as positives, and are negatives again."
)
FACING = (
    "These seem to be facing pages and not one leaf, as each carries a strong ghost that the other "
    "does not explain. Only the ink that they set off on each other was removed. To remove the "
    "rest, give each page with its own back."
)
UNDECIDED = (
    "These may be one leaf or two facing pages. What each shows of the other was removed, but it "
    "is a mere haze, or little stronger than other pale marks, which stay. Given the pages on "
    "either side too, unbleed book can tell, and removes their ghosts."
)
BITONAL = (
    "A black-and-white (1-bit) scan holds too little to tell a ghost from ink. Scan again in grey "
    "or colour."
)


def is_bitonal(scan: Scan) -> bool:
    """It may be stored with more bits, or as a JPEG."""
    sample = scan._image[::7, ::7]
    black, grey, white = map(int, np.histogram(sample, [0, 0.15, 0.85, 1])[0])
    return scan.bit_depth == 1 or len(np.unique(sample)) == 2 or 20 * grey < min(black, white)


def side_warnings(name: str, side: RestoredSide) -> list[str]:
    if side._removal.protect is not None and side._removal.protect.all():
        return [f"The {name}'s mask protects every pixel, so that side is unchanged."]
    if not (count := len(side.flags)):
        return []
    left, top, width, height = side.flags[0].box
    places = "one place" if count == 1 else f"{count} places"
    return [
        f"The {name}'s own marks may have been lightened in {places}. Look first at "
        f"x {left}, y {top}, {width} x {height} pixels: {side.flags[0].reason}. "
        "A cautious run removes less."
    ]


def alignment_warnings(alignment: Alignment, changed: bool, scans: Sequence[Scan]) -> list[str]:
    """Sides that don't match are `changed` if the ghost of another page was found on them."""
    if alignment.warp is None:
        outcome = "only the ghosts of other pages were removed" if changed else "both are unchanged"
        cause = "They may not be one leaf, or nothing may show through."
        return [
            "No ghost of either side was found on the other "
            f"(confidence {alignment.confidence:.2f}; {MATCH_THRESHOLD} is needed), so {outcome}. "
            + (BITONAL if any(map(is_bitonal, scans)) else cause)
        ]
    pose, found = alignment.warp.pose(), []
    lays = {"mirrored_already": "was mirrored already", "on_its_side": "lay on its side"}
    if odd := [words for key, words in lays.items() if pose[key]]:
        found.append(f"The back {' and '.join(odd)}. It was restored, and left as it lay.")
    if pose["mirrored_already"]:
        found[-1] += (
            " If nobody mirrored it, these are no leaf, but a page and the page beneath it."
        )
    if alignment.confidence < SURE_MATCH:
        found += [
            f"The ghost was found in few places (confidence {alignment.confidence:.2f}), "
            "so check the result."
        ]
    return found
