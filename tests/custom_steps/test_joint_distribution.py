"""Each variant's sweep keeps the joint distribution, and a sweep with a fault does not."""

import pytest
from geweke import failures, z_scores
from tiny_models import VARIANTS, tiny_model

from unbleed.custom_steps import gibbs_steps, label_fields
from unbleed.custom_steps.linear import parameters
from unbleed.custom_steps.linear.states import LabelSums
from unbleed.custom_steps.linear.sweep import without_sources

SLOW = ("smooth mixed", "smooth holes", "shared", "bands", "uneven", "own labels")


@pytest.mark.parametrize(
    "variant", [pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in VARIANTS]
)
def test_sweep_keeps_the_joint_distribution(variant):
    model = tiny_model(variant)
    scores = z_scores(model, gibbs_steps(model))
    assert len(scores) > 12
    assert not failures(scores)


def test_the_papers_plain_sweep_keeps_it_too():
    model = tiny_model("paper")
    assert not failures(z_scores(model, gibbs_steps(model, collapsed=False)))


def test_brief_sweeps_between_whole_ones_keep_it_too():
    model = tiny_model("base")
    steps = gibbs_steps(model)
    collapsed_sweep = without_sources(steps)
    assert 0 < len(collapsed_sweep) < len(steps)
    assert not failures(z_scores(model, [*collapsed_sweep, *steps], rounds=2))


def test_sources_before_labels_is_caught():
    model = tiny_model("base")
    labels, sources, *rest = gibbs_steps(model, collapsed=False)
    assert failures(z_scores(model, [sources, labels, *rest]))


def test_a_miscounted_variance_is_caught(monkeypatch):
    right = parameters.updated_variance
    monkeypatch.setattr(parameters, "updated_variance", lambda p, n, s: right(p, n + 4, s))
    model = tiny_model("base")
    assert failures(z_scores(model, gibbs_steps(model)))


def test_a_wrong_coupling_is_caught(monkeypatch):
    right = label_fields.LabelLattice._score
    monkeypatch.setattr(label_fields.LabelLattice, "_score", lambda s, w, b: right(s, w, 1.3 * b))
    model = tiny_model("base")
    assert failures(z_scores(model, gibbs_steps(model)))


def test_a_wrong_collapsed_target_is_caught(monkeypatch):
    right = LabelSums.gram
    monkeypatch.setattr(LabelSums, "gram", lambda self, point: right(self, point) / 4)
    model = tiny_model("base")
    assert failures(z_scores(model, gibbs_steps(model)))
