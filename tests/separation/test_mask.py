"""Missing pixels. The steps' exactness with them is tested as the variants "holes"."""

import numpy as np
import pytest
import xarray as xr
from fits import TRUTH, quiet_fit
from own_models import agree

import unbleed
from unbleed import InputError, ModelSpec, UnbleedWarning, analysis
from unbleed.models import build_model

SHORT = {"draws": 60, "tune": 40, "chains": 2}
SEEN = np.ones(TRUTH.labels.shape[1:], bool)
SEEN[20:40, 30:60] = SEEN[:, :5] = False


def with_holes(value):
    return np.where(SEEN[..., None], TRUTH.x, value)


@pytest.mark.parametrize(
    "options", [{}, {"engine": "mean-field"}, {"spec": ModelSpec(source_prior="smooth")}]
)
def test_what_a_missing_pixel_holds_plays_no_part(options):
    first, second = (
        quiet_fit(with_holes(value), mask=SEEN, draws=10, tune=10, **options)
        for value in (np.nan, 1e6)
    )
    xr.testing.assert_identical(first.tree, second.tree)
    assert np.isfinite(first.sources).all() and np.isfinite(first.source_sd).all()
    assert (np.isnan(first.mixtures).all(("mixture", "channel")) == ~SEEN).all()
    assert (first.labels != TRUTH.labels).values[:, SEEN].mean() < 0.01
    assert first.source_sd[:, 22:38, 32:58].mean() > first.source_sd[:, 50:].mean()


def test_a_masked_margin_gives_the_posterior_of_the_crop():
    """Without a coupling, a margin says nothing of the rest."""
    spec, seen = ModelSpec(beta=0), np.indices(SEEN.shape)[1] < 48
    masked, cropped = (
        quiet_fit(x, spec, mask=mask, draws=300)
        for x, mask in ((TRUTH.x, seen), (TRUTH.x[:, :, :48], None))
    )
    for name in ("noise_var", "class_mean"):
        first, second = (
            fit.trace.posterior[name].values.reshape(2, 300, -1)[..., -1]
            for fit in (masked, cropped)
        )
        assert agree(first, second) and agree(
            abs(first - first.mean()), abs(second - second.mean())
        )
    assert float(masked.label_probability[..., 48:].std()) < 2 * 0.5 / np.sqrt(600)


@pytest.mark.parametrize("missing", [np.s_[20:40, 30:60], np.s_[:, :9]], ids=["hole", "margin"])
@pytest.mark.slow
def test_a_hole_or_a_margin_converges_as_paper(missing):
    seen = np.ones_like(SEEN)
    seen[missing] = False
    fit = unbleed.separate(TRUTH.x, mask=seen)
    assert fit.verdict.converged and fit.labels.values[:, ~seen].mean() < TRUTH.labels.mean()


@pytest.mark.filterwarnings("ignore:Not converged")
@pytest.mark.slow
def test_a_masked_fit_is_checked_compared_saved_and_extended(tmp_path):
    fit = quiet_fit(with_holes(np.nan), mask=SEEN)
    assert SEEN.flat[fit.trace.log_likelihood.pixel].all()
    assert analysis.posterior_check(fit).passed and analysis.prior_check(fit).passed
    assert np.isfinite(analysis.residual_correlation(fit)).all(axis=None)
    assert np.isfinite(fit.idata.observed_data.observed).all() and fit._repr_html_()
    assert analysis.plots.plot_joint_histogram(fit).axes
    longer = unbleed.load(fit.save(tmp_path / "fit.nc")).extend(5)
    xr.testing.assert_identical(longer.tree, fit.extend(5).tree)
    with pytest.raises(InputError, match="different data"):
        unbleed.compare({"masked": fit, "whole": quiet_fit(TRUTH.x)})
    assert unbleed.sample(build_model(with_holes(0), mask=SEEN), **SHORT).sources.equals(
        fit.sources
    )


def missing_in(**options):
    fit = unbleed.separate(TRUTH.x, engine="mean-field", **options)
    return np.isnan(fit.mixtures.values[0, ..., 0])


def test_every_form_of_mask_means_the_same():
    labelled = xr.DataArray(SEEN.T, dims=("x", "y"))
    whole = np.broadcast_to(SEEN[..., None], TRUTH.x.shape)
    for mask in (SEEN.astype(int), SEEN.tolist(), labelled, [SEEN, SEEN], whole):
        assert (missing_in(mask=mask) != SEEN).all()
    assert (missing_in(mask=[SEEN, SEEN[:, ::-1]], mirror=2) != SEEN).all()
    with pytest.warns(UnbleedWarning, match="lack only some of their values"):
        assert (missing_in(mask=[SEEN, SEEN | True]) != SEEN).all()


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (SEEN.T, r"shape \(96, 72\), not \(72, 96\)"),
        (255 * SEEN, "true or 1"),
        ("mask.png", "true or 1"),
        (SEEN & False, "leaves no pixels"),
        ([SEEN, SEEN.T], "one shape"),
        (~SEEN, "NaN or infinite"),
    ],
)
def test_a_bad_mask_names_its_cause(mask, cause):
    with pytest.raises(InputError, match=cause):
        unbleed.separate(with_holes(np.nan), mask=mask)
