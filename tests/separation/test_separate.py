import multiprocessing
import os
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from fits import TRUTH, converged_fit, quiet_fit

import unbleed
from unbleed import InputError, ModelSpec, UnbleedWarning
from unbleed.analysis.diagnostics import Verdict
from unbleed.inference import chains, gibbs, record
from unbleed.inference.linear.family import LinearFamily
from unbleed.inference.settings import RunOptions, checked_settings
from unbleed.models import simulate
from unbleed.models.linear import starts
from unbleed.models.linear.mixtures import Mixtures
from unbleed.scans import Scan


def test_the_result_has_the_documented_parts():
    result = converged_fit()
    assert result.sources.dims == result.source_sd.dims == ("source", "y", "x", "channel")
    assert result.labels.dims == ("source", "y", "x")
    assert set(result.trace.posterior) == {"mixing", "noise_var", "class_mean", "class_var"}
    assert (np.diagonal(result.trace.posterior.mixing, axis1=-2, axis2=-1) == 1).all()
    np.testing.assert_allclose(result.label_probability.sum("class_id"), 1, atol=1e-6)
    assert result.verdict.converged and not result.warnings and not result.approximations
    errors = (result.sources - TRUTH.sources) / result.source_sd
    assert float(errors.std()) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_one_seed_gives_one_result_on_any_number_of_workers(monkeypatch):
    alone = quiet_fit(TRUTH.x, chains=3, processes=1, threads=1)
    xr.testing.assert_identical(alone.tree, quiet_fit(TRUTH.x, chains=3, processes=2).tree)
    monkeypatch.setattr(chains, "_START_METHOD", "spawn")
    xr.testing.assert_identical(alone.tree, quiet_fit(TRUTH.x, chains=3, processes=2).tree)
    assert not alone.sources.equals(quiet_fit(TRUTH.x, chains=3, seed=1).sources)


@pytest.mark.skipif(sys.platform != "linux", reason="the workers must inherit the fault")
def test_a_chain_whose_process_dies_is_an_error_of_one_line(monkeypatch):
    monkeypatch.setattr(chains, "_run", lambda *_: os._exit(1))
    with pytest.raises(ChildProcessError, match="perhaps for lack of memory"):
        quiet_fit(TRUTH.x, chains=2, processes=2)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("name", ["draws", "tune", "max_draws", "chains", "threads"])
def test_an_absurd_count_is_refused(name):
    with pytest.raises(InputError, match=f"{name} must be a whole number from . to 10"):
        unbleed.separate(TRUTH.x, **{name: 99_999_999_999})


def test_too_many_bands_are_called_bands():
    with pytest.raises(InputError, match="has 17 bands, and the limit is 16"):
        unbleed.separate(Scan.from_array(np.zeros((9, 9, 17), np.uint8)))


def test_chains_start_apart():
    family = LinearFamily(*starts.initialise(Mixtures.of(TRUTH.x), ModelSpec()))
    (first, second), _ = family.starts(0, [{}] * 2)
    assert all((first[name] != second[name]).all() for name in set(first) - {"labels"})


def test_running_summaries_equal_those_of_the_draws(monkeypatch):
    seen, right = [], record.Recorder.record
    monkeypatch.setattr(
        record.Recorder,
        "record",
        lambda s, point, stats: (seen.append(point), right(s, point, stats)),
    )
    result = quiet_fit(TRUTH.x[:, :21, :17], draws=150, processes=1)
    with pytest.warns(UnbleedWarning):
        result = result.extend(120, processes=1)
    assert len(seen) == 540
    sources = np.moveaxis([point["sources"] for point in seen], 2, 4).astype(float)
    np.testing.assert_allclose(result.sources, sources.mean(0), atol=1e-5)
    np.testing.assert_allclose(result.source_sd, sources.std(0), atol=1e-5)
    inked = np.mean([point["labels"] for point in seen], 0)
    np.testing.assert_allclose(result.label_probability[:, 1], inked, atol=1e-6)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_fields_of_each_draw():
    x, peaks = simulate(shape=(200, 200)).x, []
    quiet_fit(x, draws=2, chains=1)
    for draws in (130, 520):
        tracemalloc.start()
        quiet_fit(x, draws=draws, chains=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 390 * 8000  # the labels of one draw alone take 80,000 bytes


def interrupt_after(monkeypatch, records):
    right, main, count = record.Recorder.record, os.getpid(), multiprocessing.Value("i")

    def recording(self, point, stats):
        right(self, point, stats)
        with count.get_lock():
            count.value += 1
            if count.value == records:
                os.kill(main, signal.SIGINT)

    monkeypatch.setattr(record.Recorder, "record", recording)


def test_ctrl_c_keeps_every_draw_and_the_fit_can_be_finished(monkeypatch, tmp_path):
    interrupt_after(monkeypatch, 130)
    with pytest.warns(UnbleedWarning) as caught:
        result = unbleed.separate(TRUTH.x, draws=100, processes=1)
    assert "100, 30, 0, 0 draws" in str(caught[0].message)
    assert result.interrupted and not result.verdict.converged
    assert np.isfinite(result.summary()["mean"]).all()
    monkeypatch.undo()
    finished = unbleed.load(result.save(tmp_path / "fit.nc")).extend(max_draws=1600)
    assert finished.verdict.converged and not finished.interrupted
    before, after = (fit.trace.posterior.noise_var.values for fit in (result, finished))
    assert np.isfinite(after).all()
    np.testing.assert_array_equal(before[1, :30], after[1, :30])
    assert np.isfinite(finished.trace.log_likelihood.observed).all()


def test_ctrl_c_stops_worker_processes(monkeypatch):
    interrupt_after(monkeypatch, 20)
    result = quiet_fit(TRUTH.x, chains=3, draws=100_000, processes=2)
    drawn = result.tree["state"].drawn.values
    assert result.interrupted and 19 <= drawn.sum() < 100_000 and drawn[2] == 0


def test_a_second_ctrl_c_gives_up_at_once(monkeypatch):
    def twice(*_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(record.Recorder, "record", twice)
    with pytest.raises(KeyboardInterrupt):
        unbleed.separate(TRUTH.x, tune=2, processes=1)


@pytest.mark.slow
def test_sampling_until_converged_respects_the_cap():
    with pytest.warns(UnbleedWarning, match="Not converged"):
        capped = unbleed.separate(TRUTH.x, draws=20, max_draws=50)
    assert capped.trace.posterior.sizes["draw"] == 50
    assert capped.extend(max_draws=5000).trace.posterior.sizes["draw"] < 5000


@pytest.mark.parametrize(
    ("drawn", "asked", "options", "more"),
    [
        (400, None, {}, 400),
        (800, None, {}, 0),  # the chains are far apart
        (800, 400, {}, 400),
        (800, 3000, {}, 800),
        (800, 9000, {}, 0),
        (2800, 800, {}, 400),
        (800, 400, {"max_draws": 800}, 0),
        (800, 400, {"draws": 800}, 0),
    ],
)
def test_a_default_run_goes_on_while_convergence_is_in_reach(drawn, asked, options, more):
    running = RunOptions.checked(options.get("max_draws"), 1, 1, False)
    _, running = checked_settings(running, seed=0, chains=4, draws=options.get("draws"), tune=None)
    verdict = Verdict("not converged", "", more_draws=asked)
    assert gibbs._further_draws(verdict, drawn, running) == more
    assert gibbs._further_draws(Verdict("converged", ""), drawn, running) == 0


def test_classes_are_put_in_order_whatever_the_start(monkeypatch):
    right = starts._guess

    def darkest_first(*given):
        guess = right(*given)
        return guess._replace(labels=1 - guess.labels)

    monkeypatch.setattr(starts, "_guess", darkest_first)
    for result in (quiet_fit(TRUTH.x), unbleed.separate(TRUTH.x, engine="mean-field")):
        assert (result.labels != TRUTH.labels).mean() < 0.005
        assert (result.trace.posterior.class_mean.diff("class_id") < 0).all()
    with pytest.warns(UnbleedWarning):
        assert (quiet_fit(TRUTH.x).extend(60).labels != TRUTH.labels).mean() < 0.005


@pytest.mark.parametrize("engine", ["gibbs", "mean-field"])
def test_a_blank_source_does_no_harm(engine):
    truth = simulate(ModelSpec(classes=(2, 1)), shape=(60, 60))
    result = quiet_fit(truth.x, ModelSpec(classes=(2, 3), class_variance="free"), engine=engine)
    assert (result.labels[0] == truth.labels[0]).all()
    assert np.isfinite(result.sources).all()


def test_a_class_that_holds_no_pixel_follows_its_prior_and_comes_last(monkeypatch):
    truth, right = simulate(shape=(60, 60)), starts._guess

    def middle_class_empty(data, spec, knots):
        guess = right(data, ModelSpec(), knots)
        return guess._replace(labels=2 * guess.labels)

    monkeypatch.setattr(starts, "_guess", middle_class_empty)
    priors = unbleed.Priors(class_mean_centre=50, class_mean_sd=10)
    monkeypatch.setattr(starts, "rough_point", far_middle(starts.rough_point))
    result = quiet_fit(truth.x, ModelSpec(classes=3, priors=priors), draws=200)
    assert (result.labels == truth.labels).all()
    assert float(result.trace.posterior.class_mean[..., 2, :].std()) == pytest.approx(10, rel=0.1)
    assert "Class 2 of source 0" in repr(result.verdict)


def far_middle(rough_point):
    def moved(problem, guess):
        point = rough_point(problem, guess)
        point["class_mean"][:, 1] = 50
        return point

    return moved


@pytest.mark.parametrize("shape", [(1, 2), (1, 40), (40, 1), (3, 33)])
@pytest.mark.parametrize("spec", [ModelSpec(), ModelSpec(source_prior="smooth", beta="infer")])
def test_odd_shapes(shape, spec):
    result = quiet_fit(np.random.default_rng(0).random((2, *shape)), spec, draws=10, tune=10)
    assert result.sources.shape == (2, *shape, 1) and np.isfinite(result.sources).all()


@pytest.mark.slow
def test_noiseless_mixtures_and_other_units():
    truth = simulate(shape=(60, 80), spread=0, snr=np.inf)
    for x in (truth.x, 1000 * truth.x + 50, truth.x / 1000):
        for variance in ("tied", "free"):
            result = quiet_fit(x, ModelSpec(class_variance=variance))
            assert (result.labels == truth.labels).all()
            mixing = result.trace.posterior.mixing.mean(("chain", "draw"))
            np.testing.assert_allclose(mixing, truth.parameters["mixing"], atol=2e-3)


def test_every_form_of_input_means_the_same(tmp_path):
    from PIL import Image

    x = (TRUTH.x.clip(0, 1.5) * 170).astype("u1")
    paths = [tmp_path / "a.png", tmp_path / "b.png"]
    Image.fromarray(x[0]).save(paths[0])
    Image.fromarray(x[1, :, ::-1]).save(paths[1])
    labelled = xr.DataArray(x, dims=("mixture", "y", "x", "channel")).transpose("x", ..., "mixture")
    forms = [(x, ()), (list(x), ()), (labelled, ()), (paths, 2)]
    for form, mirror in forms:
        found = unbleed.separate(form, engine="mean-field", mirror=mirror).mixtures
        np.testing.assert_allclose(found, x / 255, atol=1e-6)


def with_value(value):
    x = TRUTH.x.copy()
    x[1, 3, 4] = value
    return x


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (with_value(np.nan), {}, "mixture 2 has 3 NaN or infinite"),
        (with_value(np.inf), {}, "NaN or infinite"),
        ([TRUTH.x[0], TRUTH.x[1, 1:]], {}, "of one shape"),
        ([TRUTH.x[0], np.ones_like(TRUTH.x[0])], {}, "mixture 2 is constant"),
        (TRUTH.x[[0, 0]], {}, "mixtures 1 and 2 are identical"),
        (TRUTH.x, {"spec": ModelSpec(sources=3)}, "3 sources need at least as many mixtures"),
        (TRUTH.x[0], {}, "mixture axis comes first"),
        (TRUTH.x[0, :, :, 0], {}, "expected"),
        ([], {}, "no images"),
        (TRUTH.x.astype(complex), {}, "real numbers"),
        (TRUTH.x, {"mirror": 0}, "from 1 to 2"),
        (TRUTH.x, {"chains": 0}, "chains must be"),
        (TRUTH.x, {"engine": "nuts"}, "engine must be"),
        (TRUTH.x, {"spec": ModelSpec(noise_sd=(1, 2, 3))}, "noise_sd must be one number"),
        (TRUTH.x, {"spec": ModelSpec(anchors=(0, 2))}, "the data have 2 mixtures"),
        (TRUTH.x, {"spec": ModelSpec(source_prior="smooth"), "engine": "mean-field"}, "Gibbs"),
    ],
)
def test_bad_input_names_its_cause(x, options, cause):
    with pytest.raises(InputError, match=cause):
        unbleed.separate(x, **options)


def test_mixtures_that_differ_only_in_exposure_get_a_warning():
    with pytest.warns(UnbleedWarning, match="vary in fewer than 2 ways"):
        unbleed.separate([TRUTH.x[0], TRUTH.x[0] / 2 + 0.1], engine="mean-field")


def test_mean_field_and_help_need_no_pymc():
    code = (
        "import sys, unbleed.cli, unbleed.cli.separate, unbleed.cli.compare\n"
        "assert 'numpy' not in sys.modules\n"
        "unbleed.separate(unbleed.models.simulate(shape=(30, 30)).x, engine='mean-field')\n"
        "assert not {'pymc', 'arviz', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
