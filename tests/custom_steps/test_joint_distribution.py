"""Geweke's test of the whole sweep.

Sweeps alternate with fresh data, which must leave the joint law unchanged. Many short chains each
start from one of PyMC's own prior draws, so the change in a statistic is independent between
chains with mean zero, and its standard error needs no estimate of autocorrelation.
"""

import numpy as np
import pytest
from scipy import stats
from tiny_models import VARIANTS, prior_points, tiny_model

from unbleed.custom_steps import conjugate, gibbs_steps, label_fields
from unbleed.custom_steps.linear.collapsed_posterior import CollapsedPosterior
from unbleed.models.lattice import agreement, inside_region
from unbleed.models.linear.forward import add_noise, mix, paint
from unbleed.models.linear.smooth import neighbour_mean

CHAINS, ROUNDS, FALSE_ALARMS = 400, 4, 1e-3


def statistics(problem, point):
    values, labels, sources = problem.values(point), point["labels"], point["sources"]
    residual = problem.data.planes - mix(values["mixing"], sources)
    off_class = (sources - paint(values["class_mean"], labels)) ** 2
    found = {
        "agreement": agreement(labels, problem.spec.neighbours).sum(),
        "labels": labels.mean(),
        "sources": sources.mean(),
        "residual": np.log((residual**2 / values["noise_var"][..., None, None]).mean()),
        "residual by source": np.tanh((residual[0] * sources[-1]).mean()),
        "spread": np.log((off_class / paint(values["class_var"], labels)).mean()),
    }
    if problem.smooth:
        inside = inside_region(labels, problem.spec.neighbours)[..., 1:, 1:]
        inside = inside[:, None] if labels.ndim == 3 else inside.swapaxes(0, 1)
        steps = (sources[..., 1:, 1:] - neighbour_mean(sources)) ** 2
        found["steps"] = (inside * (steps / values["smooth_var"][..., None, None] - 1)).mean()
    if "noise_cov" in values:
        found["noise product"] = np.tanh(
            values["noise_cov"][:, 0, 1] * residual.prod(0).mean()
        ).sum()
    for name, value in values.items():
        if np.ptp(value) and name != "noise_cov":
            value = np.log(value) if name.endswith("_var") else value
            found |= {
                name: value.mean(),
                f"{name} spread": value.std(),
                f"{name} last": value.flat[-1],
            }
    return found


def show_data(problem, steps, planes):
    """Swap the data under the steps, keeping the priors and the tuning."""
    problem.data.planes[...] = planes
    for step in steps:
        step._moments.clear()
        step.counted = None
        for cached in ("panels", "data"):
            vars(step).pop(cached, None)


def z_scores(model, steps):
    problem, rng = model.problem, np.random.default_rng(3)
    (point, planes), *starts = prior_points(model, CHAINS + 1, seed=4)
    show_data(problem, steps, planes)
    for step, stream in zip(steps, rng.spawn(len(steps)), strict=True):
        step.setup_chain(stream, 20, 0)
    for _ in range(20):
        for step in steps:
            point, _ = step.step(point)
    changes = []
    for step in steps:
        step.stop_tuning()
    for point, planes in starts:
        show_data(problem, steps, planes)
        before = statistics(problem, point)
        for _ in range(ROUNDS):
            for step in steps:
                point, _ = step.step(point)
            after, values = statistics(problem, point), problem.values(point)
            show_data(
                problem, steps, add_noise(rng, values, mix(values["mixing"], point["sources"]))
            )
        changes.append([after[name] - before[name] for name in before])
    changes = np.array(changes, float)
    errors = stats.sem(changes)
    return {k: m / e for k, m, e in zip(before, changes.mean(0), errors, strict=True) if e > 1e-12}


def failures(scores):
    limit = stats.norm.isf(FALSE_ALARMS / 2 / len(scores))
    return {name: z for name, z in scores.items() if not abs(z) < limit}


@pytest.mark.parametrize("variant", VARIANTS)
def test_sweep_keeps_the_joint_law(variant):
    model = tiny_model(variant)
    scores = z_scores(model, gibbs_steps(model))
    assert len(scores) > 12
    assert not failures(scores)


def test_the_papers_plain_sweep_keeps_it_too():
    model = tiny_model("paper")
    assert not failures(z_scores(model, gibbs_steps(model, collapsed=False)))


def test_sources_before_labels_is_caught():
    model = tiny_model("base")
    labels, sources, *rest = gibbs_steps(model, collapsed=False)
    assert failures(z_scores(model, [sources, labels, *rest]))


def test_a_miscounted_variance_is_caught(monkeypatch):
    right = conjugate.updated_variance
    monkeypatch.setattr(conjugate, "updated_variance", lambda p, n, s: right(p, n + 4, s))
    model = tiny_model("base")
    assert failures(z_scores(model, gibbs_steps(model)))


def test_a_wrong_coupling_is_caught(monkeypatch):
    right = label_fields.LabelLattice._score
    monkeypatch.setattr(label_fields.LabelLattice, "_score", lambda s, w, b: right(s, w, 1.3 * b))
    model = tiny_model("base")
    assert failures(z_scores(model, gibbs_steps(model)))


def test_a_wrong_collapsed_target_is_caught(monkeypatch):
    right = CollapsedPosterior.with_prior
    monkeypatch.setattr(CollapsedPosterior, "with_prior", lambda self, gram: right(self, gram / 4))
    model = tiny_model("base")
    assert failures(z_scores(model, gibbs_steps(model)))
