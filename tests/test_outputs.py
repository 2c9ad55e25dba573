import errno
import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from unbleed import InputError, __version__
from unbleed.outputs import atomic_write, guard_outputs, remove_unfinished, write_result


@pytest.fixture
def scan(tmp_path):
    (tmp_path / "scans").mkdir()
    (tmp_path / "scans/front.png").write_text("the only copy")
    return tmp_path / "scans/front.png"


def test_an_input_is_protected_under_every_name(tmp_path, scan):
    (tmp_path / "soft").symlink_to(scan)
    (tmp_path / "hard").hardlink_to(scan)
    (tmp_path / "folder").symlink_to(scan.parent)
    for name in (scan, "soft", "hard", "folder/front.png", "scans/new/../front.png"):
        with pytest.raises(InputError, match="this is an input"):
            guard_outputs([tmp_path / name], inputs=[None, scan], force=True)
    with pytest.raises(InputError, match="this is an input"):
        guard_outputs([scan], inputs=[tmp_path / "soft"], force=True)


def test_results_are_replaced_only_with_force(tmp_path, scan):
    with pytest.raises(InputError, match=r"front\.png: already exists; use --force"):
        guard_outputs([tmp_path / "new", scan])
    guard_outputs([tmp_path / "a/b/new", scan], inputs=[tmp_path / "missing"], force=True)
    assert list(tmp_path.iterdir()) == [scan.parent]


def test_places_that_cannot_be_written(tmp_path, scan, monkeypatch):
    with pytest.raises(InputError, match="a folder is in the way"):
        guard_outputs([scan.parent], force=True)
    with pytest.raises(InputError, match=r"front\.png: this is not a folder"):
        guard_outputs([scan / "deep/result.json"])
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anywhere
    with pytest.raises(InputError, match="no permission"):
        guard_outputs([tmp_path / "result.json"])


def test_a_full_disk_keeps_the_old_file_and_names_it(scan):
    with pytest.raises(OSError) as caught, atomic_write(scan) as temporary:
        temporary.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(scan))
    assert scan.read_text() == "the only copy" and list(scan.parent.iterdir()) == [scan]


def test_a_kill_leaves_nothing_that_looks_whole(scan):
    code = (
        "import os, sys; from unbleed.outputs import atomic_write\n"
        "with atomic_write(sys.argv[1]) as path: path.write_text('half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", code, scan]).returncode == 9
    (left,) = set(scan.parent.iterdir()) - {scan}
    assert left.name.startswith(".") and left.suffix != ".png"
    remove_unfinished(scan.parent)
    assert scan.read_text() == "the only copy" and list(scan.parent.iterdir()) == [scan]


def test_a_link_is_replaced_not_followed(tmp_path, scan):
    (tmp_path / "result").symlink_to(scan)
    with atomic_write(tmp_path / "result") as temporary:
        temporary.write_text("new")
    assert (scan.read_text(), (tmp_path / "result").read_text()) == ("the only copy", "new")


def test_results_are_strict_json(tmp_path):
    @dataclass
    class Fit:
        mixing: xr.DataArray

    content = {
        "numbers": (np.float32(0.5), np.int64(3), np.True_, float("inf")),
        "fit": Fit(xr.DataArray([[1.0, np.nan]])),
        "file": Path("fólio\udcff.png"),
    }
    text = write_result(tmp_path / "new/result.json", content).read_text(encoding="utf-8")
    loaded = json.loads(text, parse_constant=pytest.fail)
    versions = loaded.pop("versions")
    assert (versions["unbleed"], versions["numpy"]) == (__version__, np.__version__)
    assert loaded == {
        "format_version": 1,
        "numbers": [0.5, 3, True, None],
        "fit": {"mixing": [[1.0, None]]},
        "file": "fólio\udcff.png",
    }
