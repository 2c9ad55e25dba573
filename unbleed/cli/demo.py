"""`unbleed demo`."""

import json
from pathlib import Path

from unbleed.cli.console import Force, Output, Quiet, Seed, compile_notice, say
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

    from unbleed.models.sheet import simulate_sheet
    from unbleed.outputs import guard_outputs
    from unbleed.restoration import restore
    from unbleed.restoration.result import output_paths
    from unbleed.scans import Scan, write_scan

    sheet = simulate_sheet(seed)
    front, back = (
        replace(Scan.from_array(image), name=f"{name}.png")
        for image, name in zip((sheet.front, sheet.back), SCANS, strict=True)
    )
    paths = output_paths(output, (front, back), layers=False, report=True, trace=False)
    paths += [output / front.name, output / back.name]
    guard_outputs(paths, force=force or _holds_a_demo(output))
    with compile_notice(quiet):
        result = restore(front, back, seed=seed)
    for scan, name in zip((front, back), SCANS, strict=True):
        write_scan(output / name, scan.pixels, scan)
    result.write(output, force=True)
    if not quiet:
        say(f"Made up a leaf: {output / front.name} and {output / back.name}.")
        announce(result, output)


def _holds_a_demo(folder: Path) -> bool:
    """An earlier demo may be replaced unasked; the restoration of a real leaf may not."""
    try:
        summary = json.loads((folder / "result.json").read_bytes())
        return bool(summary["front"]["input"] == f"{SCANS[0]}.png")
    except (OSError, ValueError, KeyError, TypeError):
        return False
