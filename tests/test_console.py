"""Whatever stops a command that is no fault of ours gives one line."""

import os
import shutil
import signal
import sys
from contextlib import closing

import cv2
import numpy as np
import pytest
import typer
from PIL import Image
from typer.testing import CliRunner

import unbleed
from unbleed.book.workers import LocalProcesses
from unbleed.cli import app
from unbleed.cli.console import guarded


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.fixture
def scans(tmp_path):
    paths = [tmp_path / "1.png", tmp_path / "2.png"]
    for path, image in zip(paths, unbleed.models.simulate(shape=(20, 24)).x, strict=True):
        Image.fromarray(np.uint8(150 * image.clip(0, 1.7))).save(path)
    return paths


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--anchors 9,1", "names image 9, but there are 2"),
        ("--anchors 2,2", "not '2,2'"),
        ("--anchors 17,1", "from 1 to 16"),
        ("--noise-sd 1e-200", "noise_sd is too small"),
        ("--prior class-mean-sd=1e200", "class_mean_sd is too large"),
        ("--preset default --prior noise-scale=1e-30", "broke down in rounding"),
    ],
)
def test_absurd_settings_are_named_as_they_were_typed(scans, tmp_path, options, cause):
    done = run("separate", *scans, "--engine=mean-field", "-q", "-o", tmp_path, *options.split())
    assert done.exit_code == 2 and cause in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    "error",
    [MemoryError(), cv2.error("(-4:Insufficient memory)"), RuntimeError("can't start new thread")],
)
def test_a_lack_of_memory_is_called_that(error, capsys):
    def command():
        raise OSError("a library is missing") from error

    with pytest.raises(typer.Exit):
        guarded(command)()
    assert "not enough memory" in capsys.readouterr().err


def test_a_fault_of_ours_keeps_its_traceback():
    with pytest.raises(ZeroDivisionError):
        guarded(lambda: 1 / 0)()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_fits_whose_names_are_not_utf_8_are_compared(scans, tmp_path):
    with pytest.warns(unbleed.UnbleedWarning):
        fit = unbleed.separate(scans, draws=30, tune=5, chains=2).save(tmp_path / "a.nc")
    other = shutil.copy(fit, tmp_path / os.fsdecode(b"\xf6.nc"))
    assert run("compare", fit, other, "-o", tmp_path).exit_code == 0
    assert "udcf6" in (tmp_path / "comparison.csv").read_text()


def test_a_worker_is_deaf_to_ctrl_c_from_its_start():
    def blocked():
        return signal.SIGINT in signal.pthread_sigmask(signal.SIG_BLOCK, [])

    with closing(LocalProcesses(1)) as workers:
        assert list(workers.run(blocked, [()], 1)) == [(0, True)]
    assert not blocked()


def test_the_format_reaches_the_pages(scans, tmp_path):
    for format in ("png", "JP2"):
        done = run("restore", *scans, "-o", tmp_path / "out", "--force", "--format", format)
        assert done.exit_code == 0
    assert [path.name for path in (tmp_path / "out").glob("front.*")] == ["front.jp2"]
