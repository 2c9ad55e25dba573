import json
from pathlib import Path

import arviz as az
import cv2
import numpy as np
import pytest
import tifffile
import typer
import xarray as xr
from arviz_stats.base import array_stats
from PIL import Image, ImageCms
from typer.testing import CliRunner

import unbleed
from unbleed import InputError, UnbleedWarning, read_scan
from unbleed.cli.console import guarded
from unbleed.cli.restore import demo, restore
from unbleed.models.sheet import simulate_sheet

FILES = {"front.png", "back.png", "front_ink.png", "back_ink.png", "result.json", "report.html"}


def run(command, *arguments):
    app = typer.Typer()
    app.command()(guarded(command))
    return CliRunner().invoke(app, list(map(str, arguments)))


def summary(folder):
    return json.loads((folder / "result.json").read_text())


@pytest.fixture(scope="module")
def small():
    return simulate_sheet(0, (240, 320), text_size=20)


@pytest.fixture
def leaf(small, tmp_path):
    paths = tmp_path / "recto é.png", tmp_path / "verso.png"
    for path, image in zip(paths, (small.front, small.back), strict=True):
        Image.fromarray(image).save(path)
    return paths


def test_restore_writes_its_files_and_replaces_them_only_if_forced(leaf, tmp_path):
    output = tmp_path / "out"
    assert run(restore, *leaf, "-o", output).exit_code == 0
    assert {path.name for path in output.iterdir()} == FILES == set(summary(output)["files"])
    assert "recto é.png" in (output / "report.html").read_text()
    first = (output / "front.png").read_bytes()

    again = run(restore, *leaf, "-o", output, "--strength", 0)
    assert again.exit_code == 2
    assert "--force" in again.stderr
    assert (output / "front.png").read_bytes() == first

    assert run(restore, *leaf, "-o", output, "--strength", 0, "--force").exit_code == 0
    np.testing.assert_array_equal(read_scan(output / "front.png").pixels, read_scan(leaf[0]).pixels)


def test_an_input_is_never_replaced(leaf, tmp_path, restored):
    front = leaf[0].rename(tmp_path / "front.png")
    before = front.read_bytes()
    result = run(restore, front, leaf[1], "-o", tmp_path, "--force")
    assert (result.exit_code, front.read_bytes()) == (2, before)
    assert "is an input" in result.stderr
    with pytest.raises(InputError, match="already exists"):
        restored.write(tmp_path)


def test_black_in_a_mask_protects_and_layers_are_extra(leaf, tmp_path):
    mask = np.full((240, 320), 255, np.uint8)
    mask[:120] = 0
    Image.fromarray(mask).save(tmp_path / "mask.png")
    run(restore, *leaf, "-o", tmp_path / "out", "--protect-back", tmp_path / "mask.png", "--layers")
    removed, doubt, ink = (
        read_scan(tmp_path / f"out/back_{name}.png").pixels
        for name in ("removed", "probability", "ink")
    )
    assert removed[:120].min() == 1
    assert removed[120:].min() < 0.8
    assert np.mean((doubt < 0.5) != (ink == 0)) < 1e-3


def test_a_deep_two_page_tiff_keeps_its_depth_dpi_and_profile(small, tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    with tifffile.TiffWriter(tmp_path / "leaf.tif") as file:
        for image in (small.front, small.back):
            tags = {"resolution": (400, 400), "resolutionunit": "INCH", "iccprofile": profile}
            file.write(image * np.uint16(257), **tags)
    assert run(restore, tmp_path / "leaf.tif", "-o", tmp_path / "out").exit_code == 0
    back = read_scan(tmp_path / "out/back.tif")
    assert (back.bit_depth, back.dpi, back.icc_profile) == (16, (400, 400), profile)
    assert cv2.PSNR(back.pixels, small.back_clean / np.float32(255), 1) > 33

    twice = run(restore, tmp_path / "leaf.tif", tmp_path / "leaf.tif", "-o", tmp_path / "other")
    assert twice.exit_code == 2
    assert "has 2 pages" in twice.stderr


def test_a_two_page_pdf_is_a_leaf(small, tmp_path):
    front, back = map(Image.fromarray, (small.front, small.back))
    front.save(
        tmp_path / "leaf.pdf", save_all=True, append_images=[back], resolution=150, quality=95
    )
    run(restore, tmp_path / "leaf.pdf", "-o", tmp_path / "out")
    assert summary(tmp_path / "out")["status"] == "restored"
    assert read_scan(tmp_path / "out/front.png").pixels.shape == small.front.shape


def test_bad_input_gets_one_line_and_no_folder(leaf, tmp_path):
    for arguments, cause in [
        ([leaf[0]], "give the back too"),
        ([leaf[0], tmp_path / "lost.png"], "lost.png: no such file"),
        ([*leaf, "--region", 0, 0, 9, 9], "--engine gibbs"),
    ]:
        result = run(restore, *arguments, "-o", tmp_path / "out")
        assert result.exit_code == 2
        assert cause in result.stderr
        assert result.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_no_match_is_a_warning_and_a_status(leaf, tmp_path):
    result = run(restore, leaf[0], leaf[0], "-o", tmp_path / "out", "--quiet")
    assert result.exit_code == 0
    assert result.stderr.startswith("Warning: No ghost")
    assert summary(tmp_path / "out")["status"] == "no-match"


@pytest.mark.slow
def test_gibbs_gives_a_trace_and_says_when_it_is_too_short(leaf, tmp_path):
    output, options = tmp_path / "out", ("--engine", "gibbs", "--draws", 12)
    result = run(restore, *leaf, "-o", output, *options, "--region", 100, 60, 40, 40)
    assert "Warning: Not converged" in result.stderr
    diagnostics = summary(output)["diagnostics"]
    assert diagnostics["against_mean_field"]["front"]["labels_that_differ"] < 0.02
    with xr.open_datatree(output / "fit.nc") as trace:
        assert dict(trace.posterior.sizes) == {"chain": 4, "draw": 12, "side": 2}
        for row in diagnostics["parameters"]:
            draws = trace.posterior[row["parameter"]].sel(side=row["side"]).values
            assert row["mean"] == pytest.approx(draws.mean())
            assert row["r_hat"] == pytest.approx(array_stats.rhat(draws))


@pytest.mark.slow
def test_the_posterior_of_a_leaf_is_there_for_arviz(sheet, restored):
    with pytest.warns(UnbleedWarning, match="converged|assessed"):
        options = {"engine": "gibbs", "draws": 4, "chains": 2, "region": (100, 60, 40, 40)}
        sampled = unbleed.restore(sheet.front, sheet.back, **options)
    assert "strength[back]" in az.summary(sampled.idata).index and restored.idata is None


@pytest.mark.slow
def test_the_demo_may_replace_a_demo_but_not_a_real_result(tmp_path, monkeypatch, restored):
    monkeypatch.chdir(tmp_path)
    assert [run(demo).exit_code for _ in range(2)] == [0, 0]
    assert summary(tmp_path / "unbleed-demo")["status"] == "restored"
    assert (tmp_path / "unbleed-demo/demo_back.png").is_file()
    restored.write(tmp_path / "real")
    assert run(demo, "-o", "real").exit_code == 2


def test_result_json_keeps_all_that_format_1_had(restored, tmp_path):
    def layout(value, path=""):
        if not isinstance(value, dict):
            return {(path, type(value))}
        return set().union(*(layout(item, f"{path}/{key}") for key, item in value.items()))

    restored.write(tmp_path, report=False)
    kept = json.loads(Path(__file__).with_name("result_format_1.json").read_text())
    assert summary(tmp_path)["format_version"] == kept["format_version"]
    assert layout(kept) <= layout(summary(tmp_path))
