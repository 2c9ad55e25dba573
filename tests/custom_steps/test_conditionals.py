"""Each conditional against differences of the PyMC model's own logp."""

import numpy as np
import pytest
from scipy import stats
from tiny_models import INDEPENDENT, SMOOTH, VARIANTS, case, problem_of

from unbleed.custom_steps import gibbs_steps
from unbleed.custom_steps.kernels.lanes import WIDTH
from unbleed.custom_steps.linear.parameters import ConjugateStep
from unbleed.custom_steps.linear.states import StateLikelihood
from unbleed.models.lattice import agreement
from unbleed.models.linear.pointwise import PixelSample

# The kernels add up in float32.
CLOSE = {"rel": 2e-5, "abs": 2e-4}


def steps_of(model):
    return {step.name: step for step in gibbs_steps(model)}


def joint_class(problem, labels):
    """(group, pixel)"""
    fields = labels.reshape(len(problem.panels), problem.spec.sources, -1)
    joint = [np.ravel_multi_index(tuple(each), problem.spec.class_counts) for each in fields]
    return np.broadcast_to(joint, (len(problem.groups.data), fields.shape[-1]))


def source_logp(model, point):
    problem, dist, total = problem_of(model), steps_of(model)["sources"].conditional(point), 0
    sources = point["sources"].reshape(problem.groups.sources.size, -1)
    by_class = problem.by_state(problem.matrices(point))
    for (g, pixel), q in np.ndenumerate(joint_class(problem, point["labels"])):
        mean = (
            dist.offset[g, q] + dist.gain[g, q] @ problem.data.flat[problem.groups.data[g], pixel]
        )
        value, covariance = sources[problem.groups.sources[g], pixel], dist.covariance[g, q]
        if pixel in problem.data.missing:
            mean, covariance = (each[g, q] for each in by_class)
        total += stats.multivariate_normal.logpdf(value, mean, covariance)
    return total


def without_sources(variant, point):
    model, logp, *_ = case(variant)
    return logp(point) - source_logp(model, point)


@pytest.mark.parametrize("variant", VARIANTS)
def test_conjugate_steps(variant):
    model, logp, point, other = case(variant)
    steps = [step for step in gibbs_steps(model) if isinstance(step, ConjugateStep)]
    assert len(steps) >= 2
    for step in steps:
        name = step.vars[0].name
        dist = step.conditional(point)
        change = dist.logp(other[name]).sum() - dist.logp(point[name]).sum()
        assert change == pytest.approx(logp(point | {name: other[name]}) - logp(point), **CLOSE)


@pytest.mark.parametrize("variant", VARIANTS)
def test_mixing(variant):
    model, logp, point, other = case(variant)
    steps = steps_of(model)
    step = steps.get("mixing") or steps["positive_mixing"]
    old, new = point["mixing_free"], other["mixing_free"]
    dist = step.conditional(point)
    change = dist.logp(new - old) - dist.logp(0 * old)
    if step.terms.log:
        change += step.terms.log * np.log(new / old).sum()
    assert change == pytest.approx(logp(point | {"mixing_free": new}) - logp(point), **CLOSE)


@pytest.mark.parametrize("variant", INDEPENDENT)
def test_sources(variant):
    model, logp, point, other = case(variant)
    moved = point | {"sources": other["sources"]}
    change = source_logp(model, moved) - source_logp(model, point)
    assert change == pytest.approx(logp(moved) - logp(point), rel=1e-6)


@pytest.mark.parametrize("variant", INDEPENDENT)
def test_labels(variant):
    model, _, point, other = case(variant)
    problem, step = problem_of(model), steps_of(model)["potts_labels"]

    def conditional(labels):
        total = (problem["beta"].value(point) * agreement(labels, problem.spec.neighbours)).sum()
        for lattice in step.lattices:
            weights = lattice.weights(StateLikelihood(problem, point, lattice.groups), point)
            held = lattice.data.transpose(3, 0, 2, 4, 1).reshape(-1, lattice.height, 2 * WIDTH)
            planes = np.tensordot(weights[:, :-1], held[..., : lattice.width], 1)
            planes += weights[:, -1:, None]
            joint = joint_class(problem, labels)[lattice.groups][0]
            total += planes.reshape(len(planes), -1)[joint, np.arange(joint.size)].sum()
        return total

    moved = point | {"labels": other["labels"]}
    expected = without_sources(variant, moved) - without_sources(variant, point)
    assert conditional(moved["labels"]) - conditional(point["labels"]) == pytest.approx(
        expected, **CLOSE
    )


@pytest.mark.parametrize("variant", INDEPENDENT)
def test_collapsed_density_and_gradient(variant):
    model, _, point, other = case(variant)
    step = steps_of(model)["collapsed"]
    posterior = step.posterior
    step.sums.gram(other)  # the sums are then updated, not counted afresh
    gram, table = step.sums.gram(point), posterior.table(point)
    ahead = table.copy()
    ahead[posterior.free] = posterior.table(other)[posterior.free]
    change = posterior.logp(ahead, gram)[0] - posterior.logp(table, gram)[0]
    moved = point | posterior.point(ahead)
    expected = without_sources(variant, moved) - without_sources(variant, point)
    assert change == pytest.approx(expected, **CLOSE)

    nudges = 1e-6 * np.eye(table.size)[posterior.free]
    slopes = [
        posterior.logp(table + h, gram)[0] - posterior.logp(table - h, gram)[0] for h in nudges
    ]
    np.testing.assert_allclose(posterior.logp(table, gram)[1], np.array(slopes) / 2e-6, 1e-5, 1e-4)


@pytest.mark.parametrize("variant", ["own labels", "uneven"])
def test_beta(variant):
    model, logp, point, other = case(variant)
    name = problem_of(model)["beta"].variable
    dist, moved = steps_of(model)["beta"].conditional(point, 0), point[name].copy()
    moved[0] = other[name][0]
    expected = logp(point | {name: moved}) - logp(point)
    assert dist(moved[0]) - dist(point[name][0]) == pytest.approx(expected)


@pytest.mark.parametrize("variant", SMOOTH)
def test_level_shift(variant):
    model, logp, point, _ = case(variant)
    step = steps_of(model)["level_shift"]
    size = point["mixing_free"].size + problem_of(model).groups.sources.size
    change = np.random.default_rng(0).uniform(0, 0.1, size)
    moved, shift = step._moved(point, change)
    moved["sources"] = point["sources"] + shift.T[..., None, None]
    found = step.around(point, change)[0] - step.around(point, 0 * change)[0]
    assert found == pytest.approx(logp(point | moved) - logp(point), **CLOSE)


@pytest.mark.parametrize("variant", SMOOTH)
def test_smooth_distribution_at_each_pixel(variant):
    model, _, point, _ = case(variant)
    problem, rng = problem_of(model), np.random.default_rng(2)
    logp = model.compile_logp([model["labels"], model["sources"]], mode="FAST_COMPILE")
    labels = np.zeros_like(point["labels"])
    labels[..., 4, 3:] = 1  # regions with an inside, and a contour
    point = point | {"labels": labels}
    panel, fields = next(problem.by_panel(labels))
    dist = PixelSample(problem, np.arange(25)).local_priors(problem.values(point) | point)[0]
    for pixel in range(25):
        at, gaps = np.unravel_index(pixel, (5, 5)), []
        for label in (0, 1):
            moved = {name: value.copy() for name, value in point.items()}
            moved["labels"].reshape(-1, *fields.shape)[0, 0][at] = label
            mean, variance = dist.mean[:, 0, label, pixel], dist.variance[:, 0, label, pixel]
            values = moved["sources"][(0, panel.groups, *at)] = rng.normal(size=mean.size)
            local = stats.norm.logpdf(values, mean, np.sqrt(variance)).sum()
            gaps.append(logp(moved) - local - dist.log_weight[0, label, pixel])
        assert gaps[0] == pytest.approx(gaps[1])


@pytest.mark.parametrize("variant", ["base", "cross", "uneven", "paper"])
def test_pointwise_likelihood(variant):
    model, _, point, _ = case(variant)
    problem, pixel = problem_of(model), 7
    potts = model.compile_logp([model["labels"]], mode="FAST_COMPILE")
    values, at = problem.values(point), np.unravel_index(pixel, (5, 5))
    mixing = values["mixing"]
    if mixing.ndim == 3:
        mixing = np.einsum("cij,cd->icjd", mixing, np.eye(2))
    noise = values.get("noise_cov", values["noise_var"].T[:, :, None] * np.eye(2))
    mixing, noise = mixing.reshape(4, 4), np.einsum("cij,cd->icjd", noise, np.eye(2)).reshape(4, 4)
    weights, densities = [], []
    for joint in np.ndindex(*problem.spec.class_counts):
        labels = point["labels"].copy()
        labels[(slice(None), *at)] = joint
        variance = values["class_var"]
        variance = variance if variance.ndim == 2 else variance[[0, 1], joint]
        mean = mixing @ values["class_mean"][[0, 1], joint].ravel()
        covariance = mixing * variance.ravel() @ mixing.T + noise
        weights.append(np.exp(potts(point | {"labels": labels}) - potts(point)))
        densities.append(
            stats.multivariate_normal.pdf(problem.data.flat[:, pixel], mean, covariance)
        )
    sample, values = PixelSample(problem, np.array([pixel])), values | point
    found = sample.log_likelihood(sample.dists(values, sample.local_priors(values)))
    assert found == pytest.approx(np.log(np.average(densities, weights=weights)))
