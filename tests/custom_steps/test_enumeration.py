"""Label frequencies against exact sums over every labelling of a tiny lattice."""

import numpy as np
import pytest
from enumeration import assert_frequencies, equal_edges, labellings, run
from scipy import special, stats
from tiny_models import prior_points, problem_of, tiny_model

from unbleed.custom_steps import gibbs_steps
from unbleed.custom_steps.label_fields import given_planes
from unbleed.models.lattice import edge_ends, inside_region


@pytest.mark.parametrize(
    ("changes", "shape"),
    [({}, (3, 3)), ({"class_variance": "free", "classes": (3, 2), "neighbours": 8}, (2, 3))],
)
def test_label_step(changes, shape):
    model = tiny_model("base", shape, **changes)
    problem, ((point, _), _) = problem_of(model), prior_points(model, 2, seed=2)
    classes, values = problem.spec.class_counts, problem.values(point)
    likelihood = np.zeros((*classes, *shape))
    for joint in np.ndindex(*classes):
        variance = values["class_var"][[0, 1], joint] if changes else values["class_var"]
        for c, mixing in enumerate(values["mixing"]):
            mean = mixing @ values["class_mean"][[0, 1], joint, c]
            covariance = mixing * variance[:, c] @ mixing.T + np.diag(values["noise_var"][:, c])
            data = np.moveaxis(problem.data.planes[:, c], 0, -1)
            likelihood[joint] += stats.multivariate_normal.logpdf(data, mean, covariance)
    every = labellings(classes, shape)
    log_weights = likelihood[(every[:, 0], every[:, 1], *np.indices(shape))].sum((1, 2))
    log_weights += 0.5 * equal_edges(every, problem.spec.neighbours).sum(1)
    assert_frequencies(run(gibbs_steps(model)[0], point, 8000), every, log_weights)


@pytest.mark.parametrize("neighbours", [4, 8])
def test_smooth_step(neighbours):
    shape, beta = (4, 4), 2.4 / neighbours
    model = tiny_model("smooth", shape, 1, sources=1, mixtures=1, neighbours=neighbours, beta=beta)
    mean, variance, step_var, noise = np.array([0.3, 0.7]), 0.2, 0.02, 0.15
    point = model.initial_point() | {
        "class_mean": mean.reshape(1, 2, 1),
        "class_var": np.array([[variance]]),
        "smooth_var": np.array([[step_var]]),
        "noise_var": np.array([[noise]]),
    }
    every = labellings([2], shape)
    inside = inside_region(every, neighbours).reshape(-1, 16)
    log_weights = beta * equal_edges(every, neighbours)[:, 0]
    for pattern in np.unique(inside, axis=0):
        alike = (inside == pattern).all(1)
        carry = np.linalg.inv(
            np.eye(16) - pattern[:, None] * (np.eye(16, k=-1) + np.eye(16, k=-4)) / 2
        )
        covariance = carry * np.where(pattern, step_var, variance) @ carry.T + noise * np.eye(16)
        centres = (mean[every[alike].reshape(-1, 16)] * ~pattern) @ carry.T
        deviation = problem_of(model).data.flat[0] - centres
        log_weights[alike] += stats.multivariate_normal.logpdf(deviation, cov=covariance)
    assert_frequencies(run(gibbs_steps(model)[0], point, 10000), every, log_weights)


def test_draws_from_given_log_likelihoods():
    rng = np.random.default_rng(0)
    likelihood, every = rng.normal(size=(3, 1, 7)), labellings([3], (1, 7))
    log_weights = likelihood[(every[:, 0], *np.indices((1, 7)))].sum((1, 2))
    draws = [every[0]]
    for _ in range(5000):
        lattice, weights = given_planes(likelihood, [3], 4)
        draws.append(lattice.draw(rng, draws[-1], weights, 0.7))
    assert_frequencies(draws[1:], every, log_weights + 0.7 * equal_edges(every, 4)[:, 0])


@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (9, 1), (7, 65), (6, 130)])
@pytest.mark.parametrize("neighbours", [4, 8])
def test_mean_field_reaches_its_fixed_point(shape, neighbours):
    likelihood = np.random.default_rng(0).normal(size=(6, *shape))
    lattice, weights = given_planes(likelihood, (3, 2), neighbours)
    packed = lattice.pack()
    for _ in range(40):
        lattice.relax(packed, weights, 0.2)
    found = lattice.unpack(packed)
    pull = np.zeros_like(found)
    ends = zip(edge_ends(pull, neighbours), edge_ends(found, neighbours), strict=True)
    for (first, second), (a, b) in ends:
        first += 0.2 * b
        second += 0.2 * a
    scores = likelihood.reshape(3, 2, *shape) + pull[0, :, None] + pull[1, None, :2]
    joint = special.softmax(scores, axis=(0, 1))
    np.testing.assert_allclose(found[0], joint.sum(1), atol=1e-5)
    np.testing.assert_allclose(found[1, :2], joint.sum(0), atol=1e-5)
