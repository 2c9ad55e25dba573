import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from typer.testing import CliRunner

import unbleed
from unbleed.cli import app
from unbleed.models import simulate
from unbleed.scans import Scan
from unbleed.separation.reporting import row_names
from unbleed.separation.writing import write_separation

TRUTH = simulate(shape=(60, 80))
WIDE = simulate(shape=(80, 480)).x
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
    done = run("separate", *scans, "--mirror", 2, "--preset", "default", "-o", out)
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
    report = (out / "report.html").read_text()
    assert "&lt;front&gt;" in report and "Level of source 2, ink, blue" in report
    assert "Separation of &lt;front&gt;.png and Bäck" in report and "share of white" in report
    assert "class_mean[" not in report and "Separated: the images line up" in done.stderr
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


def written(folder, x, spec=None, mirror=()):
    """The assessment, result.json and report.html of a mean-field fit."""
    result = unbleed.separate(x, spec, engine="mean-field", mirror=mirror, progress=False)
    scans = [Scan(pixels=image, name="scan") for image in result.mixtures.values]
    assessment = write_separation(result, folder, scans, mirror, force=False)
    summary = json.loads((folder / "result.json").read_text())
    return assessment, summary, (folder / "report.html").read_text()


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
@pytest.mark.parametrize(
    ("second", "mirror", "outcome", "words"),
    [
        (WIDE[1], (), "separated", "finds no difference"),
        (np.roll(WIDE[1], 4, axis=1), (), "not separated", "use unbleed restore"),
        (simulate(shape=(80, 480), seed=5).x[1], (), "not separated", "not of one page"),
        (WIDE[1, :, ::-1], (), "not separated", "add --mirror 2"),
        (WIDE[1], (2,), "not separated", "leave out --mirror 2"),
        (np.hstack([WIDE[1, :, :320], np.roll(WIDE[1, :, 320:], 5, 0)]), (), "doubtful", "on 67%"),
        (WIDE[1] + np.linspace(0, 0.5, 480)[:, None], (), "doubtful", "uneven light are left"),
    ],
    ids=["good", "shifted", "unrelated", "unmirrored", "mirrored", "bent", "shaded"],
)
def test_the_verdict(second, mirror, outcome, words, tmp_path):
    _, summary, report = written(tmp_path, np.stack([WIDE[0], second]), mirror=mirror)
    assert (summary["status"], summary["assessment"]["outcome"]) == ("separated", outcome)
    assert words in report
    assert ("status good" in report) == (outcome == "separated") == (not summary["warnings"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
@pytest.mark.parametrize("leaf", ["fraktur", "charter", "letter"])
def test_the_verdict_on_real_paper(leaf, shared_data, tmp_path):
    folder = shared_data / "registered" / leaf
    x = np.stack([unbleed.read_scan(folder / f"mixture_{n}.png").pixels for n in (1, 2)])
    assert written(tmp_path / "plain", x)[0].outcome == "doubtful"
    good = written(tmp_path / "good", x, unbleed.ModelSpec.real_paper())[0]
    assert good.outcome == "separated" and not good.check.passed
    x[1] = np.roll(x[1], 3, axis=0)
    assert written(tmp_path / "bad", x)[0].outcome == "not separated"


def test_the_command_warns_of_a_bad_separation_even_when_quiet(scans, tmp_path):
    words = [*map(str, scans), "--engine", "mean-field", "-q", "-o", str(tmp_path / "out")]
    done = CliRunner().invoke(app, ["separate", *words])
    assert done.exit_code == 0 and "Warning: Not separated" in done.stderr
    assert "add --mirror 2" in done.stderr


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
@pytest.mark.parametrize(
    ("spec", "entry", "name"),
    [
        ({}, "class_mean[1, 0, 2]", "Level of source 2, paper, blue"),
        ({}, "mixing[0, 1, 0]", "Weight of source 1 in image 2, red"),
        ({"classes": (2, 3)}, "class_mean[1, 2, 0]", "Level of source 2, ink 2, red"),
        pytest.param(
            {"noise": "full", "correlated_channels": True},
            "noise_cov[2, 4]",
            "Noise covariance of image 1, blue with image 2, green",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"channel_mixing": "cross"},
            "mixing[0, 1, 1, 2]",
            "Weight of source 2 in image 1, green from blue",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_rows_are_named(spec, entry, name):
    result = unbleed.separate(TRUTH.x, unbleed.ModelSpec(**spec), engine="mean-field", iterations=2)
    names = row_names(result)
    rows = [names[each] for each in result.summary().index]
    assert names[entry] == name and len(set(rows)) == len(rows)
