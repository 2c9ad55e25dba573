import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from unbleed.models import Potts, draw_potts, priors
from unbleed.models.lattice import agreement, edge_count, inside_region
from unbleed.models.linear.distributions import InverseWishart
from unbleed.models.neighbourhood import Lattice
from unbleed.models.normaliser import potts_normaliser
from unbleed.models.swendsen_wang import cluster_sweeps

SCALE = np.array([[2.0, 0.5], [0.5, 1.0]])


def evaluate(tensor):
    return tensor.eval(mode="FAST_COMPILE")


def every_agreement(classes, neighbours):
    every = np.array(list(np.ndindex((classes,) * 9))).reshape(-1, 3, 3)
    return agreement(every, neighbours)


def test_potts_logp_counts_each_edge_once():
    labels = np.array([[[0, 0, 1], [0, 1, 1]]], "int8")
    for neighbours, equal in ((4, 4), (8, 6)):
        field = Potts.dist(0.5, classes=[2], lattice=(2, 3), neighbours=neighbours)
        assert evaluate(pm.logp(field, labels)) == pytest.approx(0.5 * equal)
    assert evaluate(pm.logp(field, 2 * labels)) == -np.inf
    assert (edge_count((2, 3), 4), edge_count((2, 3), 8)) == (7, 11)


def test_potts_with_a_variable_beta_is_normalised():
    every = np.array(list(np.ndindex((2,) * 6)), "int8").reshape(-1, 1, 2, 3)
    field = Potts.dist(pt.ones(1) * 0.7, classes=[2], lattice=(2, 3))
    assert special.logsumexp(evaluate(pm.logp(field, every))) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(("classes", "neighbours", "beta"), [(2, 4, 0.8), (3, 8, 0.5)])
def test_cluster_sweeps_and_normaliser_match_enumeration(classes, neighbours, beta):
    equal, labels = every_agreement(classes, neighbours), np.zeros((3, 3), "int8")
    sites = Lattice((3, 3), neighbours)
    seen = cluster_sweeps(np.random.default_rng(0), labels, beta, classes, sites, 20000)[50:]
    assert abs(seen.mean() - special.softmax(beta * equal) @ equal) < 4 * az.mcse(seen[None])
    log_z = potts_normaliser(sites, classes)
    for each in (0.1, beta, 2.0):
        assert log_z(each) == pytest.approx(special.logsumexp(each * equal), abs=0.02)


def test_a_large_lattice_matches_onsagers_energy():
    beta, shape = 0.6, (200, 200)
    k = 2 * np.sinh(beta) / np.cosh(beta) ** 2
    inner = 1 + 2 / np.pi * (2 * np.tanh(beta) ** 2 - 1) * special.ellipk(k**2)
    exact = (1 + inner / np.tanh(beta) / 2) / 2
    rng = np.random.default_rng(0)
    shares = [agreement(draw_potts(rng, shape, beta, sweeps=30), 4) / 79600 for _ in range(12)]
    assert abs(np.mean(shares) - exact) < 4 * stats.sem(shares)
    table = potts_normaliser(Lattice(shape, 4), 2)
    assert table.equal_edges(beta) / 79600 == pytest.approx(exact, abs=0.003)


def test_the_normaliser_of_a_large_ordered_field_counts_its_border():
    """Scaling a smaller lattice's share put this over three standard deviations out."""
    shape, beta = (400, 400), 1.0
    sites = Lattice(shape, 4)
    equal = cluster_sweeps(np.random.default_rng(5), np.zeros(shape, "int8"), beta, 2, sites, 160)[
        20:
    ]
    table = potts_normaliser(sites, 2)
    # The table's own Monte Carlo error is about that of as many sweeps.
    error = np.sqrt(2) * az.mcse(equal[None])
    assert abs(table.equal_edges(beta) - equal.mean()) < 4 * error


@pytest.mark.parametrize(
    ("classes", "neighbours", "beta"), [(8, 4, 1.3), (8, 4, 1.4), (6, 8, 0.54)]
)
def test_the_normaliser_is_right_on_both_sides_of_a_first_order_transition(
    classes, neighbours, beta
):
    rng, labels = np.random.default_rng(0), np.zeros((32, 32), "int8")
    sites = Lattice((32, 32), neighbours)
    equal = cluster_sweeps(rng, labels, beta, classes, sites, 20000)[2000:]
    table = potts_normaliser(sites, classes)
    error = np.hypot(az.mcse(equal[None]), table.error(beta) * equal.std())
    assert abs(table.equal_edges(beta) - equal.mean()) < 4 * error < 0.6 * equal.std()


def test_a_draw_at_the_transition_is_not_stuck_in_the_phase_that_it_began_in():
    rng, beta = np.random.default_rng(0), 1.33
    drawn = [agreement(draw_potts(rng, (32, 32), beta, 8, sweeps=10), 4) for _ in range(40)]
    labels = np.zeros((32, 32), "int8")
    equal = cluster_sweeps(rng, labels, beta, 8, Lattice((32, 32), 4), 20000)[2000:]
    assert abs(np.mean(drawn) - equal.mean()) < 4 * np.hypot(stats.sem(drawn), az.mcse(equal[None]))


def test_inverse_wishart_logp_and_draws():
    value = np.array([[0.7, -0.1], [-0.1, 0.3]])
    found = evaluate(pm.logp(InverseWishart.dist(6, SCALE), value))
    assert found == pytest.approx(stats.invwishart.logpdf(value, 6, SCALE))
    draws = priors.InverseWishart(12, SCALE).draw(np.random.default_rng(0), (20000, 2, 2))
    assert (abs(draws.mean(0) - SCALE / 9) < 4 * stats.sem(draws)).all()


def test_contours_are_the_border_and_both_sides_of_a_change():
    labels = np.zeros((5, 5), "int8")
    labels[1, 1] = 1
    assert inside_region(labels, 4)[1:-1, 1:-1].tolist() == [[0, 0, 1], [0, 1, 1], [1, 1, 1]]
    assert inside_region(labels, 8).sum() == 5
