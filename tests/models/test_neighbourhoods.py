"""Volumes and graphs as Potts priors, against sums over every labelling."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from enumeration import SITES, assert_frequencies, equal_weight, labellings
from scipy import sparse, special

from unbleed import InputError
from unbleed.models import Potts, draw_potts, neighbour_graph
from unbleed.models.neighbourhood import checked_neighbourhood
from unbleed.models.normaliser import potts_normaliser
from unbleed.models.potts import log_pseudolikelihood
from unbleed.models.swendsen_wang import cluster_sweeps

UNCOMPILED = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize("name", SITES)
def test_the_logp_and_the_draws_match_enumeration(name):
    options, shape, weights = SITES[name]
    every, prior = labellings((2,), shape), Potts.dist(0.4, classes=(2,), **options)
    exponents = 0.4 * equal_weight(every, weights)[:, 0]
    np.testing.assert_allclose(pm.logp(prior, every).eval(**UNCOMPILED), exponents)
    assert_frequencies(pm.draw(prior, 1500, random_seed=0, **UNCOMPILED), every, exponents)


@pytest.mark.parametrize(
    "name", ["volume", "volume of 18", "volume of 26", "graph", "halved graph"]
)
def test_a_variable_beta_is_normalised(name):
    options, shape, _ = SITES[name]
    for beta in (0.1, 0.7, 3.0):
        prior = Potts.dist(pt.ones(1) * beta, classes=(3,), **options)
        logp = pm.logp(prior, labellings((3,), shape)).eval(**UNCOMPILED)
        assert special.logsumexp(logp) == pytest.approx(0, abs=0.03)


def hubs_and_leaves():
    """Degrees from 0 to 40, in several parts."""
    rng, weights = np.random.default_rng(0), np.zeros((400, 400))
    pull = np.append(rng.pareto(1.5, 390).clip(0, 10) + 0.3, np.zeros(10))
    weights[rng.random(weights.shape) < np.outer(pull, pull) / 130] = 1
    return sparse.csr_array(np.triu(weights, 1) + np.triu(weights, 1).T)


@pytest.mark.parametrize(
    ("lattice", "graph", "beta"),
    [
        ((8, 8, 8), None, 0.4),
        ((8, 8, 8), None, 0.7),
        *((None, hubs_and_leaves(), b) for b in (0.3, 1, 3)),
    ],
)
def test_the_normaliser_of_larger_ones_expects_what_plain_sweeps_find(lattice, graph, beta):
    import arviz as az

    sites, _ = checked_neighbourhood(lattice, graph, None)
    labels, log_z = np.zeros(sites.shape, np.int8), potts_normaliser(sites, 3)
    equal = cluster_sweeps(np.random.default_rng(0), labels, beta, 3, sites, 5000)[200:]
    error = np.hypot(az.mcse(equal[None]), log_z.error(beta) * equal.std())
    assert abs(log_z.equal_edges(beta) - equal.mean()) < 4 * error < 0.6 * equal.std()


@pytest.mark.parametrize("name", ["volume of 18", "weighted graph"])
def test_the_pseudolikelihood_multiplies_each_sites_conditional(name):
    options, shape, weights = SITES[name]
    rng, op = np.random.default_rng(0), Potts.dist(1.0, classes=(3,), **options).owner.op
    labels, field = rng.integers(3, size=(1, *shape)), rng.normal(size=(1, *shape, 3))
    odds = 0.6 * weights @ np.eye(3)[labels.ravel()] + field.reshape(-1, 3)
    exact = special.log_softmax(odds, 1)[np.arange(labels.size), labels.ravel()].sum()
    found = log_pseudolikelihood(op, *map(pt.as_tensor, (labels, np.array([0.6]), field)))
    assert found.eval(**UNCOMPILED) == pytest.approx(exact)


PATH = np.array([[0, 1, 0], [1, 0, 2.0], [0, 2, 0]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"graph": sparse.csr_array(np.triu(PATH))}, r"not symmetric: entry \(0, 1\) is 1 and"),
        ({"graph": sparse.csr_array(PATH + np.triu(PATH) / 100)}, "not symmetric"),
        ({"graph": sparse.csr_array(-PATH)}, r"negative weight: entry \(0, 1\) is -1"),
        ({"graph": sparse.csr_array(PATH + np.diag([0, 0, 1]))}, r"loop.*entry \(2, 2\)"),
        ({"graph": sparse.csr_array(np.where(PATH, np.nan, 0))}, "not finite"),
        ({"graph": sparse.csr_array(PATH[:2])}, "square"),
        ({"graph": sparse.csr_array(1j * PATH)}, "real weights"),
        ({"graph": [(0, 1), (1, 2)]}, "scipy.sparse"),
        ({"graph": sparse.coo_array((10**9, 10**9))}, "1,000,000,000 sites, and the limit"),
        ({"graph": PATH, "neighbours": 8}, "for a lattice"),
        ({"graph": PATH, "lattice": (1, 3)}, "not both"),
        ({"graph": PATH, "field": np.zeros((4, 2))}, r"\(source, node, class\)"),
        ({}, "either"),
        ({"lattice": (2, 3, 4), "neighbours": 8}, "6, 18 or 26"),
        ({"lattice": (1000, 1000, 1000)}, "sites, and the limit"),
        ({"lattice": (500, 500, 500), "neighbours": 26}, "edges, and the limit"),
    ],
)
def test_a_malformed_or_oversized_neighbourhood_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        Potts.dist(1.0, classes=(2,), **options)


def test_every_sparse_format_gives_one_graph_and_is_left_as_it_was():
    repeated = sparse.coo_matrix(([1, 1, 1, 1, 2, 0], ([0, 1, 1, 1, 2, 0], [1, 0, 2, 2, 1, 0])))
    forms = [PATH, repeated, sparse.lil_array(PATH), sparse.csc_matrix(PATH.astype("float32"))]
    assert len({checked_neighbourhood(None, each, None) for each in forms}) == 1
    assert repeated.nnz == 6
    halves = sparse.csr_array((PATH > 0) / 2)
    assert checked_neighbourhood(None, halves, None)[1] == halves.max() == 0.5


def test_a_graph_without_edges_has_independent_labels():
    labels = draw_potts(np.random.default_rng(0), sparse.csr_array((4000, 4000)), 2.0, 3)
    assert np.abs(np.bincount(labels) - 4000 / 3).max() < 4 * np.sqrt(4000 * 2 / 9)


@pytest.mark.parametrize(("regions", "node"), [([[0, 255]], 1), ([[1, 2], [3, -1]], 0)])
def test_regions_that_skip_a_number_are_refused(regions, node):
    with pytest.raises(InputError, match=f"no node {node}:"):
        neighbour_graph(regions)


def test_the_graph_of_a_mask_joins_its_neighbouring_sites_in_their_order():
    mask = np.random.default_rng(0).random((3, 4, 5)) < 0.7
    places, exact = np.argwhere(mask), np.zeros((mask.sum(),) * 2)
    for a, b in product(range(len(places)), repeat=2):
        step = np.abs(places[a] - places[b])
        exact[a, b] = step @ [0.5, 1, 2] if step.sum() == 1 else 0
    np.testing.assert_array_equal(neighbour_graph(mask, along=(0.5, 1, 2)).toarray(), exact)
