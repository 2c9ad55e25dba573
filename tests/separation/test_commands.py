import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image

import unbleed
from unbleed.models import simulate

TRUTH = simulate(shape=(60, 80))
SCALE = 1.5  # the simulated mixtures are brighter than white


def run(*words):
    command = [sys.executable, "-m", "unbleed", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def key_paths(tree):
    if not isinstance(tree, dict):
        return {()}
    return {(key, *rest) for key, value in tree.items() for rest in key_paths(value)}


@pytest.fixture
def scans(tmp_path):
    paths = [tmp_path / "<front>.png", tmp_path / "Bäck 1.PNG"]
    for path, image in zip(paths, (TRUTH.x[0], TRUTH.x[1, :, ::-1]), strict=True):
        Image.fromarray((255 * image / SCALE).round().astype("u1")).save(path, dpi=(300, 300))
    return paths


def test_separate_writes_readable_sides_in_their_own_colours(scans, tmp_path):
    out = tmp_path / "out"
    done = run("separate", *scans, "--mirror", 2, "-o", out)
    assert done.returncode == 0 and "Converged: 4 chains" in done.stderr
    for number, labels in ((1, TRUTH.labels[0]), (2, TRUTH.labels[1, :, ::-1])):
        assert (
            np.array(Image.open(out / f"labels_{number}.png")) == np.where(labels, 0, 255)
        ).all()
        source, scan = (
            unbleed.read_scan(p) for p in (out / f"source_{number}.png", scans[number - 1])
        )
        paper = np.median(scan.pixels, (0, 1))
        np.testing.assert_allclose(source.pixels[labels == 0].mean(0), paper, atol=0.015)
        assert source.dpi == scan.dpi
    written = json.loads((out / "result.json").read_text())
    assert (written["format_version"], written["status"], written["seed"]) == (1, "separated", 0)
    released = json.loads((Path(__file__).parent / "result_format_1.json").read_text())
    assert key_paths(released) <= key_paths(written)
    assert unbleed.load(out / "posterior.nc").verdict.converged
    assert "&lt;front&gt;" in (out / "report.html").read_text()
    refused = run("separate", *scans, "-o", out)
    assert refused.returncode == 2 and "--force" in refused.stderr


@pytest.mark.slow
def test_model_options_reach_the_spec(tmp_path):
    bands = simulate(shape=(60, 80), channels=1, mixtures=5).x[..., 0] / SCALE
    tifffile.imwrite(tmp_path / "bands.tif", (65535 * bands).astype("u2"), photometric="minisblack")
    options = "--preset paper --classes 2,3 --beta infer,1 --noise-sd 0.02 --anchors 2,1 "
    options += (
        "--neighbours 8 --mixing-prior positive --prior class-var-shape=3 --engine mean-field"
    )
    done = run("separate", tmp_path / "bands.tif", *options.split(), "-o", tmp_path)
    assert done.returncode == 0, done.stderr
    assert unbleed.load(tmp_path / "posterior.nc").spec == unbleed.ModelSpec(
        classes=(2, 3),
        beta=("infer", 1),
        noise_sd=0.02,
        anchors=(1, 0),
        neighbours=8,
        mixing_prior="positive",
        class_variance="free",
        priors=unbleed.Priors(class_var_shape=3),
    )
    assert tifffile.imread(tmp_path / "source_2.tif").dtype == "u2"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("separate --sources 3", "3 sources need"),
        ("separate --classes two", "classes must be"),
        ("separate --prior noise_shape", "NAME=VALUE"),
        ("separate --channel-mixing cross --source-prior smooth", "not supported"),
        ("separate missing.png", "missing.png"),
        ("compare --vary noise=diagonal,loud", "noise must be one of"),
        ("compare --vary colour=a,b", "no field colour"),
    ],
)
def test_bad_input_is_one_line(words, cause, scans, tmp_path):
    done = run(*words.split(), *scans, "-o", tmp_path / "out")
    assert done.returncode == 2 and cause in done.stderr
    assert len(done.stderr.splitlines()) == 1 and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_compare_ranks_a_grid(scans, tmp_path):
    options = ["--mirror", 2, "--vary", "classes=1,2", "--draws", 100, "-o", tmp_path]
    done = run("compare", *scans, *options)
    assert done.returncode == 0, done.stderr
    assert list(pd.read_csv(tmp_path / "comparison.csv").name) == ["classes=2", "classes=1"]
    assert "classes=2" in done.stdout and Image.open(tmp_path / "comparison.png").width > 300
