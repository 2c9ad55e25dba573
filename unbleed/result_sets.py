"""A command's files replace those of an earlier run as a set, so a folder never holds a mixture.

They are written aside first. A full disk or a kill then leaves the earlier set whole; a kill in the
moment of the exchange leaves part of one set, and no result.json.
"""

import json
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from unbleed.outputs import (
    AnyPath,
    guard_outputs,
    identity,
    remove_unfinished,
    unfinished_path,
    write_result,
    write_text,
)

SUMMARY, CORRECTIONS = "result.json", "corrections.csv"
_EXCHANGE = ".unbleed-exchange.json"  # while it is there, it lists the files of both sets
_RESULT = re.compile(
    r"((demo_)?(front|back)(_removed|_ink|_probability|_pale)?|(source|labels)_\d+)"
    r"\.(png|tif|jpg|jp2)|(posterior|fit)\.nc|report\.html"
)

type Writer = Callable[[Path], Any]


def write_set(
    folder: Path,
    writers: Mapping[str, Writer],
    summary: Mapping[str, Any] | None,
    *,
    inputs: Sequence[AnyPath | None],
    force: bool,
    digests: bool = False,
) -> list[Path]:
    """Call each writer with a path for its file, and then write the `summary` as result.json.

    With `digests`, that also says how to know if a file has been changed since.
    """
    from unbleed.scans.remembered import file_sha256
    from unbleed.threads import in_threads

    names = [*writers, *[SUMMARY] * (summary is not None)]
    paths = [folder / name for name in names]
    guard_outputs(paths, inputs=inputs, force=force)
    remove_unfinished(folder, only_abandoned=True)
    with _aside(folder) as aside:
        in_threads(lambda name: writers[name](aside / name), writers)
        earlier = [] if summary is None else listed_in(folder)
        if summary is not None:
            known = {"file_sha256": {n: file_sha256(aside / n) for n in writers}} if digests else {}
            write_result(aside / SUMMARY, {**summary, "files": names, **known})
        guard_outputs(paths, inputs=inputs, force=force)
        if earlier or summary is not None:
            write_text(folder / _EXCHANGE, json.dumps({"files": [*earlier, *names]}))
        _remove((folder / name for name in (*names[::-1], *earlier)), inputs)
        for name in names:
            (aside / name).replace(folder / name)
        if summary is not None:
            (folder / _EXCHANGE).unlink()
    return paths


@contextmanager
def _aside(folder: Path) -> Iterator[Path]:
    aside = unfinished_path(folder / "results")
    try:
        yield aside
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def listed_in(folder: Path) -> list[str]:
    """The files that earlier runs say they made there, but result.json."""
    names: list[str] = []
    for record in (SUMMARY, _EXCHANGE):
        with suppress(OSError, ValueError, KeyError, TypeError):
            content = json.loads((folder / record).read_bytes())
            names += content.get("files") or _first_separation(folder, content["spec"]["sources"])
    return [name for name in names if isinstance(name, str) and _RESULT.fullmatch(name)]


def _first_separation(folder: Path, sources: int) -> list[str]:
    """The first release of `separate` listed no files."""
    suffixes = [each for each in (".png", ".tif") if (folder / f"source_1{each}").exists()]
    numbers = range(1, min(sources, 99) + 1)
    images = [f"source_{n}{suffix}" for n in numbers for suffix in suffixes]
    return [*images, *(f"labels_{n}.png" for n in numbers), "posterior.nc", "report.html"]


def _remove(paths: Iterable[Path], inputs: Sequence[AnyPath | None]) -> None:
    protected = {identity(Path(each)) for each in inputs if each is not None} - {None}
    for path in paths:
        if identity(path) not in protected and not path.is_dir():
            path.unlink(missing_ok=True)
