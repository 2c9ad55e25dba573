import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import stats

from unbleed.custom_steps import gibbs_steps
from unbleed.custom_steps.kernels import lane_math, potts
from unbleed.custom_steps.kernels.lanes import WIDTH, load, load_first, store, store_first
from unbleed.custom_steps.kernels.states import draw_gamma
from unbleed.custom_steps.label_fields import given_planes
from unbleed.inference.record import tally
from unbleed.models import ModelSpec, build_model, simulate
from unbleed.threads import use_threads


@numba.njit
def exp_and_log(values, out):
    for at in range(0, values.size, WIDTH):
        store(out, at, lane_math.exp(load(values, at)))
        store(out, values.size + at, lane_math.log(load(out, at)))


@numba.njit
def normals(keys, out):
    for at in range(0, out.shape[1], WIDTH):
        first, second = lane_math.normal_pair(
            lane_math.random_bits(keys[0, 0], keys[0, 1], at),
            lane_math.random_bits(keys[1, 0], keys[1, 1], at),
        )
        store(out, at, first)
        store(out, out.shape[1] + at, second)


@numba.njit
def copy_first(values, out, count):
    store(out, 0, load_first(values, 0, count))
    store_first(out, WIDTH, load(values, 0), count)


def test_exp_and_log_are_accurate():
    values = np.linspace(-59, 59, 64 * WIDTH, dtype="f4")
    out = np.empty((2, values.size), "f4")
    exp_and_log(values, out)
    np.testing.assert_allclose(out[0], np.exp(values.astype(float)), rtol=5e-6)
    np.testing.assert_allclose(out[1], np.log(out[0].astype(float)), rtol=1e-6, atol=1e-6)


def test_normals_are_normal_and_independent():
    rng, draws = np.random.default_rng(0), np.empty((2, 2, 1 << 20), "f4")
    for out in draws:
        normals(lane_math.stream_keys(rng, 2), out)
    rows = draws.reshape(4, -1).astype(float)
    assert stats.kstest(rows.ravel(), "norm").pvalue > 1e-3
    assert (
        stats.binomtest(int((np.abs(rows) > 4).sum()), rows.size, 2 * stats.norm.sf(4)).pvalue
        > 1e-3
    )
    rows = np.vstack([rows, *(np.roll(rows[0], lag) for lag in (1, 2, WIDTH, 256, 1 << 16))])
    for values in (rows, rows**2):
        assert np.abs(np.triu(np.corrcoef(values), 1)).max() < 4 / np.sqrt(rows.shape[1])


@pytest.mark.parametrize("count", [1, 31, 32, 99])
def test_partial_loads_and_stores_stay_in_bounds(count):
    values, out = np.arange(1, 33, dtype="f4"), np.full((2, WIDTH), -1, "f4")
    copy_first(values, out, count)
    assert (out == np.where(values <= count, values, [[0], [-1]])).all()


def test_the_last_of_256_joint_classes_can_be_drawn():
    likelihood = np.zeros((256, 2, 3))
    likelihood[255, 0], likelihood[129, 1] = 99, 99
    lattice, weights = given_planes(likelihood, (4,) * 4, 4)
    labels = lattice.draw(np.random.default_rng(0), np.zeros((4, 2, 3)), weights, 0.1)
    assert labels[:, :, 0].T.tolist() == [[3, 3, 3, 3], [2, 0, 0, 1]]


def test_the_label_kernel_is_vector_code(monkeypatch):
    fresh = numba.njit(potts.draw_colour.py_func)  # cached code can't be inspected
    monkeypatch.setattr(potts, "draw_colour", fresh)
    lattice, weights = given_planes(np.zeros((2, 2, 2)), [2], 4)
    lattice.draw(np.random.default_rng(0), np.zeros((1, 2, 2)), weights, 1.0)
    (code,) = fresh.inspect_llvm().values()
    assert code.count(f"fmul contract <{WIDTH} x float>") > 10


@pytest.mark.parametrize("spec", [ModelSpec(neighbours=8), ModelSpec(source_prior="smooth")])
def test_threads_change_nothing_and_points_are_left_alone(spec):
    model = build_model(simulate(spec, shape=(520, 481), channels=1, snr=5).x, spec)
    start, ends = model.initial_point(), []
    for threads in (1, 3):
        point = start
        with use_threads(threads):
            for number, step in enumerate(2 * gibbs_steps(model)):
                step.setup_chain(np.random.default_rng(number), 1, 1)
                given, copied = point, {name: value.copy() for name, value in point.items()}
                point, _ = step.step(given)
                np.testing.assert_equal(given, copied)
                assert [(k, v.dtype) for k, v in point.items()] == [
                    (k, v.dtype) for k, v in start.items()
                ]
        ends.append(point)
    np.testing.assert_equal(*ends)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (13, 70)])
def test_the_tally_counts_what_numpy_does(shape):
    labels = np.random.default_rng(0).integers(0, 3, shape, np.int8)
    counts, totals = np.ones((3, *shape), np.uint16), np.zeros(3, np.int64)
    tally(labels.ravel(), counts.reshape(3, -1), totals)
    np.testing.assert_array_equal(counts, 1 + np.equal.outer(range(3), labels))
    np.testing.assert_array_equal(totals, np.bincount(labels.ravel(), minlength=3))


@pytest.mark.parametrize("shape", [1.5, 4.25, 30.0])
def test_gamma_draws(shape):
    drawn = np.empty((200, 301), np.float32)
    draw_gamma(shape, lane_math.stream_keys(np.random.default_rng(0)), drawn)
    assert stats.kstest(drawn.ravel(), stats.gamma(shape).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(drawn.ravel()[1:], drawn.ravel()[:-1])[0, 1]) < 4 / drawn.size**0.5


def test_a_cached_kernel_is_compiled_again_when_its_arguments_type_is_gone(tmp_path):
    for name in ("Before", "Afterwards"):
        (tmp_path / "probe.py").write_text(
            "from collections import namedtuple\nfrom unbleed.compiled import kernel\n"
            f"{name} = State = namedtuple('{name}', 'a')\n@kernel\ndef get(state): return state.a"
        )
        program = "import probe; print(probe.get(probe.State(7)))"
        printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
        assert printed.strip() == "7" and [*tmp_path.rglob("*.nbi")]


def test_a_cached_kernel_is_compiled_again_when_a_helper_changes(tmp_path):
    (tmp_path / "probe.py").write_text(
        "from unbleed.compiled import kernel\nfrom unbleed.helper import value\n"
        "@kernel\ndef get(): return value()"
    )
    program = "import unbleed; unbleed.__path__.append('.'); import probe; print(probe.get())"
    for number in ("1", "22"):
        helper = f"from unbleed.compiled import inline\n@inline\ndef value(): return {number}"
        (tmp_path / "helper.py").write_text(helper)
        printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
        assert printed.strip() == number and [*tmp_path.rglob("*.nbi")]
