"""`unbleed demo`."""

import json
from pathlib import Path

from unbleed.cli.console import Force, Output, Quiet, Seed, say
from unbleed.cli.restore import announce

SCANS = ("demo_front", "demo_back")


def demo(
    output: Output = Path("unbleed-demo"),
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
) -> None:
    """Make up the two scans of a leaf, and restore them."""
    from dataclasses import replace
    from functools import partial

    from unbleed.models.sheet import simulate_sheet
    from unbleed.outputs import guard_outputs
    from unbleed.restoration import restore
    from unbleed.restoration.result import output_paths
    from unbleed.scans import Scan
    from unbleed.scans.forms import Form
    from unbleed.scans.writing import write_page

    sheet = simulate_sheet(seed)
    front, back = (
        replace(Scan.from_array(image), name=f"{name}.png")
        for image, name in zip((sheet.front, sheet.back), SCANS, strict=True)
    )
    paths = output_paths(output, (front, back), Form(), layers=False, sampled=False)
    paths += [output / front.name, output / back.name]
    force = force or _holds_a_demo(output, paths)
    guard_outputs(paths, force=force)
    result = restore(front, back, seed=seed)
    scans = {
        s.name: partial(write_page, pixels=s.pixels, like=s, form=Form()) for s in (front, back)
    }
    result._write(output, force, Form(), layers=False, report=True, **scans)
    if not quiet:
        say(f"Made up a leaf: {output / front.name} and {output / back.name}.")
        announce(result, output)


def _holds_a_demo(folder: Path, paths: list[Path]) -> bool:
    """An earlier demo may be replaced unasked, if nothing of it has been changed since."""
    try:
        summary = json.loads((last := folder / "result.json").read_bytes())
        changed = any(p.exists() and p.stat().st_mtime > last.stat().st_mtime for p in paths)
        # `restore` on the demo's scans would give their digests.
        is_demo = summary["front"]["input"] == f"{SCANS[0]}.png" and not summary["front"].get(
            "sha256"
        )
        return is_demo and not changed
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False
