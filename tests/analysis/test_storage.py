import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr
from fits import TRUTH, quiet_fit
from own_models import one_page
from PIL import Image

import unbleed
from unbleed import InputError, ModelSpec, UnbleedWarning

FIXTURES = Path(__file__).parent / "fixtures"
FIXTURE_IMAGE = np.arange(80).reshape(8, 10) % 7 / 8


@pytest.mark.parametrize(
    ("spec", "engine"),
    [
        (ModelSpec(classes=(2, 3), beta=("infer", 1), noise="full"), "gibbs"),
        pytest.param(
            ModelSpec(source_prior="smooth", channel_labels="independent", noise_sd=0.1),
            "gibbs",
            marks=pytest.mark.slow,
        ),
        (ModelSpec(channel_mixing="cross"), "mean-field"),
    ],
)
def test_a_saved_fit_comes_back_whole(spec, engine, tmp_path):
    fit = quiet_fit(TRUTH.x, spec, engine=engine)
    path = fit.save(tmp_path / "é fit.nc")
    loaded = unbleed.load(path)
    loaded.save(path)  # the file was closed
    xr.testing.assert_identical(loaded.tree, fit.tree)
    assert loaded.spec == fit.spec and repr(loaded) == repr(fit)
    xr.testing.assert_equal(az.from_netcdf(path).posterior.mixing, fit.trace.posterior.mixing)
    if engine == "gibbs":
        with pytest.warns(UnbleedWarning):
            xr.testing.assert_identical(loaded.extend(5).tree, fit.extend(5).tree)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "JPEG", "PDF"])
def test_a_fit_is_never_saved_over_a_scan(kind, tmp_path):
    scan = tmp_path / "leaf"
    Image.new("L", (8, 8)).save(scan, kind)
    before = scan.read_bytes()
    with pytest.raises(InputError, match="leaf: this is a scan"):
        unbleed.load(FIXTURES / "fit_format_1.nc").save(scan)
    assert scan.read_bytes() == before


def test_a_fit_is_saved_over_an_empty_temporary_file(tmp_path):
    (path := tmp_path / "temporary").touch()
    fit = unbleed.load(FIXTURES / "fit_format_1.nc")
    xr.testing.assert_identical(unbleed.load(fit.save(path)).tree, fit.tree)


def test_format_1_still_opens_and_goes_on():
    fit = unbleed.load(FIXTURES / "fit_format_1.nc")
    assert fit.spec == ModelSpec(classes=(2, 3), beta=1.5, anchors=(0, 1))
    assert fit.sources.shape == (2, 8, 10, 1) and len(fit.summary()) == 13
    with pytest.warns(UnbleedWarning):
        longer = fit.extend(4).trace.posterior.mixing
    np.testing.assert_array_equal(longer[:, :10], fit.trace.posterior.mixing)


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_format_2_still_opens_and_goes_on():
    masked = unbleed.load(FIXTURES / "fit_format_2.nc")
    own = unbleed.load(FIXTURES / "fit_format_2_own_model.nc", model=one_page(FIXTURE_IMAGE))
    assert np.isnan(masked.mixtures[:, 2, 3]).all() and own.fields["mean"].shape == (8, 10)
    for fit in (masked, own):
        assert fit.idata.posterior_predictive.sizes["draw"] == 10
        assert fit.extend(4).idata.posterior_predictive.sizes["draw"] == 14


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
def test_a_stored_fit_of_real_paper_opens_and_goes_on():
    fit = unbleed.load(FIXTURES / "fit_format_2_real_paper.nc")
    assert (fit.spec.tails, fit.fields.background.shape) == (2.5, (2, 8, 10, 3))
    assert fit.extend(4).trace.posterior.class_cov.sizes["draw"] == 14


@pytest.mark.filterwarnings("ignore::unbleed.UnbleedWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_fit_with_an_inferred_beta_takes_its_model_back(version):
    """Format 2 holds a logp with another estimate of the normaliser."""
    path = FIXTURES / f"fit_format_{version}_inferred_beta.nc"
    fit = unbleed.load(path, model=one_page(FIXTURE_IMAGE, infer_beta=True))
    assert fit.extend(4).idata.posterior.beta.shape == (2, 34)
    assert len(unbleed.compare({"stored": fit, "longer": fit.extend(4)})) == 2
    with pytest.raises(InputError, match="not the model that was fitted"):
        unbleed.load(path, model=one_page(FIXTURE_IMAGE + 0.1, infer_beta=True))


def test_other_files_are_refused(tmp_path):
    whole = (FIXTURES / "fit_format_1.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[: len(whole) // 2])
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    xr.Dataset(attrs={"format_version": 99}).to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    shutil.copy(FIXTURES.parents[1] / "sheet/posterior_format_1.nc", tmp_path / "leaf.nc")
    causes = {
        "leaf": "the trace of restore",
        "cut": "damaged",
        "other": "not a fit",
        "new": "newer unbleed",
        "none": "no such file",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}.nc: .*{cause}"):
            unbleed.load(tmp_path / f"{name}.nc")


def test_the_posterior_that_restore_once_wrote_opens_in_arviz():
    trace = az.from_netcdf(FIXTURES.parents[1] / "sheet/posterior_format_1.nc")
    assert len(az.summary(trace)) == 10 and "ghost" in trace["front_patches"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.nc")), ids=lambda path: path.stem)
def test_every_stored_fit_has_the_dim_class_id_and_a_summary(path):
    fit = unbleed.load(path)
    assert not any({"label", "other_label"} & set(node.dims) for node in fit.tree.subtree)
    assert "class_id" in fit.label_probability.dims and len(az.summary(fit.trace))
