"""What the user should be told of a restored leaf."""

from unbleed.restoration.restored_side import RestoredSide
from unbleed.scans.alignment import MATCH_THRESHOLD, Alignment

SURE_MATCH = 0.4
NEGATIVE = (
    "The writing is lighter than its paper, so the scans were taken for negatives. They were "
    "cleaned as positives, and are negatives again."
)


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


def alignment_warnings(alignment: Alignment, changed: bool) -> list[str]:
    """Sides that don't match are `changed` if the ghost of another page was found on them."""
    if alignment.warp is None:
        outcome = "only the ghosts of other pages were removed" if changed else "both are unchanged"
        return [
            "No ghost of either side was found on the other "
            f"(confidence {alignment.confidence:.2f}; {MATCH_THRESHOLD} is needed), so {outcome}. "
            "They may not be one leaf, or nothing may show through."
        ]
    pose, found = alignment.warp.pose(), []
    lays = {"mirrored_already": "was mirrored already", "on_its_side": "lay on its side"}
    if odd := [words for key, words in lays.items() if pose[key]]:
        found.append(f"The back {' and '.join(odd)}. It was restored, and left as it lay.")
    if alignment.confidence < SURE_MATCH:
        found += [
            f"The ghost was found in few places (confidence {alignment.confidence:.2f}), "
            "so check the result."
        ]
    return found
