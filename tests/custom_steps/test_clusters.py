"""`PottsGibbs` on volumes and graphs, with and without its cluster move, against enumeration."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from enumeration import SITES, assert_frequencies, equal_weight, labellings, run
from scipy import sparse, special, stats

from unbleed import InputError
from unbleed.custom_steps import PottsGibbs, scored_labels
from unbleed.custom_steps.scored_labels import Fields
from unbleed.models import Potts, swendsen_wang
from unbleed.models.neighbourhood import Lattice, checked_neighbourhood

UNCOMPILED, LEVEL = {"mode": "FAST_COMPILE"}, np.array([0, 0.5, 1])


def assert_exact(name, classes=(3,), sweeps=4000, **options):
    """Two sources share each site's datum, and the first site can't be in the last class."""
    sites, shape, weights = SITES[name]
    data, beta = (
        np.random.default_rng(0).normal(0.5, 0.5, shape),
        np.array([0.5, 0.3])[: len(classes)],
    )
    field = np.zeros((len(classes), *shape, max(classes)))
    field.reshape(-1, max(classes))[0, -1] = -np.inf if classes == (3,) else 0
    with pm.Model() as model:
        labels = Potts("labels", beta, classes=classes, field=field, **sites)
        pm.Normal("data", pt.constant(LEVEL)[labels].sum(0), 0.5, observed=data)
    every = labellings(classes, shape)
    misfit = stats.norm.logpdf(data, LEVEL[every].sum(1), 0.5).reshape(len(every), -1).sum(1)
    forbidden = np.where(every.reshape(len(every), -1)[:, 0] == 2, -np.inf, 0)
    step = PottsGibbs(model=model, compile_kwargs=UNCOMPILED, **options)
    draws = run(step, model.initial_point(), sweeps)
    assert all(each.flat[0] != 2 for each in draws)
    assert_frequencies(draws, every, equal_weight(every, weights) @ beta + misfit + forbidden)


@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.parametrize("name", ["volume", "volume of 26", "graph", "weighted graph"])
def test_labels_match_enumeration(name, clusters):
    assert_exact(name, clusters=clusters)


@pytest.mark.parametrize("classes", [(3,), (2, 2)])
def test_the_cluster_move_alone_matches_enumeration(classes, monkeypatch):
    monkeypatch.setattr(Fields, "draw", lambda self, rng, labels, *_: labels)
    assert_exact("weighted graph", classes)


@pytest.mark.parametrize("fault", ["weights", "coupling", "data"])
def test_a_planted_fault_in_the_cluster_move_fails(fault, monkeypatch):
    chance, sweeps = swendsen_wang._bond_chance, scored_labels.field_sweeps
    if fault == "weights":
        monkeypatch.setattr(swendsen_wang, "_bond_chance", lambda b, _: -np.expm1([-b]))
    elif fault == "coupling":
        monkeypatch.setattr(swendsen_wang, "_bond_chance", lambda b, sites: chance(2 * b, sites))
    else:
        monkeypatch.setattr(
            scored_labels, "field_sweeps", lambda r, z, b, h, *rest: sweeps(r, z, b, h / 2, *rest)
        )
    with pytest.raises(AssertionError):
        assert_exact("weighted graph")


@pytest.mark.parametrize(("clusters", "mixes"), [(True, True), (False, False)])
def test_only_cluster_moves_turn_a_tightly_coupled_region_over(clusters, mixes):
    data = np.random.default_rng(0).normal(0.5, 0.1, (8, 8))
    with pm.Model() as model:
        labels = Potts("labels", 3.0, classes=(2,), lattice=data.shape)
        pm.Normal("data", labels[0], 2, observed=data + 0.05)
    step = PottsGibbs(model=model, clusters=clusters, compile_kwargs=UNCOMPILED)
    share = np.mean(run(step, model.initial_point(), 2000))
    exact = special.expit((data + 0.05 - 0.5).sum() / 4)  # all but two labellings are negligible
    # About 500 draws take a cluster move, each of which gives an independent one.
    assert (abs(share - exact) < 4 * np.sqrt(2 * exact * (1 - exact) / 500)) == mixes


def test_fields_on_different_graphs_keep_their_own():
    (first, _, one), (_, _, other) = SITES["graph"], SITES["weighted graph"]
    other, data = other[::-1, ::-1], np.linspace(0, 2, 7)
    with pm.Model() as model:
        a = Potts("a", 0.8, classes=(2,), **first)
        b = Potts("b", 0.4, classes=(2,), graph=sparse.csr_array(other))
        pm.Normal("data", a[0] + b[0], 1, observed=data)
    step, point, draws = (
        PottsGibbs(model=model, compile_kwargs=UNCOMPILED),
        model.initial_point(),
        [],
    )
    step.setup_chain(np.random.default_rng(0), 0, 4000)
    for _ in range(4000):
        point = step.step(point)[0]
        draws.append(np.vstack([point["a"], point["b"]]))
    every = labellings((2, 2), (7,))
    prior = 0.8 * equal_weight(every, one)[:, 0] + 0.4 * equal_weight(every, other)[:, 1]
    assert_frequencies(draws, every, prior + stats.norm.logpdf(data, every.sum(1)).sum(1))


def test_the_mean_field_of_an_image_is_that_of_its_graph():
    rng, image = np.random.default_rng(0), Lattice((6, 7), 8)
    graph, _ = checked_neighbourhood(None, image.matrix, None)
    scores, found = rng.normal(size=(6, 6, 7)), []
    for sites in (image, graph):
        soft, priors = np.zeros((2, 3, *sites.shape)), Fields(np.full(2, 0.2), (3, 2), (sites,) * 2)
        found.append(priors.relax(soft, scores.reshape(6, *sites.shape), 40))
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(np.ravel(ours), np.ravel(theirs), atol=1e-3)


def test_a_node_with_no_possible_class_is_named():
    with pm.Model() as model:
        labels = Potts("labels", 1.0, classes=(2,), **SITES["graph"][0])
        pm.Uniform("data", labels[0] - 1, labels[0] + 1, observed=[0, 0, 0, 5, 0, 0, 0])
    with pytest.raises(InputError, match="at node 3"):
        PottsGibbs(model=model, compile_kwargs=UNCOMPILED).step(model.initial_point())
