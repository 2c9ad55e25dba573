"""Backgrounds, density, correlated channels, tails and edges, against the PyMC model."""

from itertools import product

import numpy as np
import pytest
from geweke import failures, z_scores
from scipy import special, stats
from tiny_models import EXTENDED, case, problem_of, tiny_model

from unbleed.custom_steps import gibbs_steps
from unbleed.custom_steps.linear import states
from unbleed.custom_steps.linear.conditionals import source_conditional
from unbleed.models.lattice import agreement
from unbleed.models.linear.pointwise import PixelSample

CLOSE = {"rel": 2e-5, "abs": 5e-4}  # pixels are worked on in float32
every_variant = pytest.mark.parametrize("variant", EXTENDED)


def step_of(model, name):
    return next(step for step in gibbs_steps(model) if step.name == name)


def source_logp(problem, point):
    """By the distribution that the source step draws from."""
    matrices, data, groups = problem.matrices(point), problem.data, problem.groups
    dist, by_state = source_conditional(problem, matrices), problem.by_state(matrices)
    paper = problem.background.planes(point["background_knots"]) if problem.background else 0
    planes = (data.planes - paper).reshape(data.flat.shape)
    sources, total = point["sources"].reshape(groups.sources.size, -1), 0
    weights = np.broadcast_to(point.get("weight", 1), data.shape).ravel()
    for g, (pixel, q) in product(
        range(len(groups.data)), enumerate(states.states_at(problem, point))
    ):
        mean = dist.offset[g, q] + dist.gain[g, q] @ planes[groups.data[g], pixel]
        covariance = dist.covariance[g, q]
        if pixel in data.missing:
            mean, covariance = (each[g, q] for each in by_state)
        value = sources[groups.sources[g], pixel]
        total += stats.multivariate_normal.logpdf(value, mean, covariance / weights[pixel])
    return total


def without_sources(variant, point):
    model, logp, *_ = case(variant)
    return logp(point) - source_logp(problem_of(model), point)


def without_pixel_fields(variant, point):
    """The model's logp, less the conditionals of the sources, the weights and the edges."""
    problem = problem_of(case(variant)[0])
    likelihood, is_seen = states.StateLikelihood(problem, point), problem.data.seen.ravel()
    residuals = states.residuals_at(problem, point, np.arange(25))
    white = likelihood.whiten[:, likelihood.kind] @ (
        residuals[:, None] - likelihood.mean[..., None]
    )
    distances, at = np.square(white).sum((0, 2)), (states.states_at(problem, point), np.arange(25))
    total = without_sources(variant, point)
    if nu := problem.spec.tails:
        shape, rate = (nu + likelihood.planes * is_seen) / 2, (nu + distances[at] * is_seen) / 2
        total -= stats.gamma.logpdf(point["weight"].ravel(), shape, scale=1 / rate).sum()
    if problem.spec.edges:
        seen = problem.tails.log_density(distances, likelihood.planes) + likelihood.constant
        odds = np.exp(np.where(is_seen, seen - seen.max(0), problem.states.log_chance[:, None]))
        same_class = np.equal.outer(problem.states.joint, problem.states.joint)
        total -= np.log(odds[at] / (same_class @ odds)[at]).sum()
        total -= stats.bernoulli.logpmf(point["edge"][point["labels"] == 0], 0.3).sum()
    return total


@every_variant
def test_sources(variant):
    _, _, point, other = case(variant)
    moved = point | {"sources": other["sources"]}
    assert without_sources(variant, moved) == pytest.approx(without_sources(variant, point), 1e-6)


@every_variant
def test_labels_edges_and_weights(variant):
    model, _, point, other = case(variant)
    problem = problem_of(model)
    scores = states.StateLikelihood(problem, point).scores(point)

    def conditional(labels):
        joint = np.ravel_multi_index(tuple(labels), problem.spec.class_counts)
        potts = problem["beta"].value(point) @ agreement(labels, problem.spec.neighbours)
        return potts + np.take_along_axis(scores, joint[None], 0).sum()

    moved = point | {name: other[name] for name in ("labels", *problem.pixel_fields)}
    expected = without_pixel_fields(variant, moved) - without_pixel_fields(variant, point)
    change = conditional(moved["labels"]) - conditional(point["labels"])
    assert change == pytest.approx(expected, **CLOSE)


@pytest.mark.parametrize("variant", ["tails", "edges", "real paper"])
def test_ink_depth(variant):
    model, _, point, _ = case(variant)
    step, mean = step_of(model, "ink_depth"), problem_of(model)["class_mean"]
    for source in range(2):
        logp, count = step.conditional(point, step.inked(point), source, 1)
        moved = point | mean.entry(step.scaled(point, source, 1, np.exp(0.3)))
        expected = without_pixel_fields(variant, moved) - without_pixel_fields(variant, point)
        jacobian = 0.3 * mean.shape[2]
        assert count and logp(0.3) - logp(0) == pytest.approx(expected + jacobian, **CLOSE)


@pytest.mark.parametrize("variant", ["background", "real paper"])
def test_background(variant):
    model, _, point, other = case(variant)
    dist = step_of(model, "background").conditional(point)
    groups, blocks, planes, size = dist.basis.shape

    def conditional(knots):
        basis = dist.basis.swapaxes(1, 2).reshape(groups, planes, planes)
        deviations = (knots - dist.mean()).ravel()[dist.places] @ np.linalg.inv(basis).mT
        deviations = (
            deviations.reshape(groups, -1, blocks, size).swapaxes(1, 2).reshape(dist.shift.shape)
        )
        total = 0
        for bands, deviation in zip(dist.roots, deviations, strict=True):
            root = sum(
                np.diag(band[: deviation.size - n], -n)
                for n, band in enumerate(bands[: deviation.size])
            )
            total -= np.square(root.T @ deviation).sum() / 2
        return total

    moved = point | {"background_knots": other["background_knots"]}
    expected = without_sources(variant, moved) - without_sources(variant, point)
    change = conditional(moved["background_knots"]) - conditional(point["background_knots"])
    assert change == pytest.approx(expected, **CLOSE)


@every_variant
def test_collapsed_density_and_gradient(variant):
    model, _, point, other = case(variant)
    step = step_of(model, "collapsed")
    posterior, gram = step.posterior, step.sums.gram(point)
    table, ahead = posterior.table(point), posterior.table(other)
    change = posterior.logp(ahead, gram)[0] - posterior.logp(table, gram)[0]
    moved = point | posterior.point(ahead)
    expected = without_sources(variant, moved) - without_sources(variant, point)
    assert change == pytest.approx(expected, **CLOSE)

    nudges = 1e-6 * np.eye(table.size)[posterior.free]
    slopes = [
        posterior.logp(table + h, gram)[0] - posterior.logp(table - h, gram)[0] for h in nudges
    ]
    np.testing.assert_allclose(posterior.logp(table, gram)[1], np.array(slopes) / 2e-6, 1e-5, 1e-4)


def test_pointwise_likelihood_is_of_the_data_as_given():
    model, _, point, _ = case("real paper")
    problem, pixel, at = problem_of(model), 7, (1, 2)
    values, given = problem.values(point), problem.given.flat[:, pixel].astype(float)
    mixing = np.einsum("cij,cd->icjd", values["mixing"], np.eye(2)).reshape(6, 4)
    classes = np.einsum("jcd,jk->jckd", values["class_cov"], np.eye(2)).reshape(4, 4)
    paper = problem.background.planes(point["background_knots"])[..., *at].ravel()
    shifted, terms, weights = given + problem.scale.black, [], []
    for labels, edges in product(np.ndindex(2, 2), repeat=2):
        field = point["labels"].copy()
        field[:, *at] = labels
        sources = values["class_mean"][[0, 1], labels] * (1 - np.array(edges)[:, None] * 2 / 3)
        scale = mixing @ classes @ mixing.T + values["noise_cov"]
        weights.append(0.3 * agreement(field, 8).sum() + stats.bernoulli.logpmf(edges, 0.3).sum())
        terms.append(
            stats.multivariate_t.logpdf(np.log(shifted), paper + mixing @ sources.ravel(), scale, 4)
        )
    expected = special.logsumexp(terms + special.log_softmax(weights)) - np.log(shifted).sum()
    sample, values = PixelSample(problem, np.array([pixel])), values | point
    found = sample.log_likelihood(sample.dists(values, sample.local_priors(values)))
    assert found == pytest.approx(expected, rel=1e-5)


@every_variant
def test_sweep_keeps_the_joint_distribution(variant):
    model = tiny_model(variant)
    scores = z_scores(model, gibbs_steps(model), chains=250, rounds=3)
    assert len(scores) > 12
    assert not failures(scores)


def test_weights_that_ignore_the_data_are_caught(monkeypatch):
    right = states.StateLikelihood.draw_states

    def wrong(self, *given):
        states, distances = right(self, *given)
        return states, 0 * distances + self.planes

    monkeypatch.setattr(states.StateLikelihood, "draw_states", wrong)
    model = tiny_model("tails")
    assert failures(z_scores(model, gibbs_steps(model), chains=250, rounds=1))


def test_edges_that_ignore_their_odds_are_caught(monkeypatch):
    right = states.StateLikelihood.draw_states

    def wrong(self, *given):
        self.constant = -self.constant
        return right(self, *given)

    monkeypatch.setattr(states.StateLikelihood, "draw_states", wrong)
    model = tiny_model("edges")
    assert failures(z_scores(model, gibbs_steps(model), chains=250, rounds=1))
