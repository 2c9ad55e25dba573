"""However a model was changed, the steps that it gets keep its posterior, and not the old one."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from changed_models import CHANGED, FIELDS, LABELS, PARAMETERS, changed
from geweke import failures, z_scores
from pymc.model.transform.conditioning import change_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data
from tiny_models import VARIANTS, prior_points, problem_of, tiny_model

from unbleed import InputError, UnbleedWarning
from unbleed.custom_steps import gibbs_steps
from unbleed.custom_steps.user_models import corrected, joint, user_priors
from unbleed.models import Potts
from unbleed.models.linear.graph_match import LinearMatch

pytestmark = pytest.mark.filterwarnings(
    "ignore:Intervention expression", "ignore:The labels are drawn"
)


def names(model):
    return " ".join(step.name for step in gibbs_steps(model))


@pytest.fixture(autouse=True)
def short_joint_sweeps(monkeypatch):
    monkeypatch.setattr(joint, "_MOST_ROUNDS", 2)


SLOW = ("tied variances", "doubled noise", "terms on own labels", "terms on smooth labels")


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in CHANGED]
)
def test_the_fast_steps_keep_the_changed_distribution(name):
    model, steps = changed(name)
    assert " ".join(step.name for step in steps) == CHANGED[name][1]
    assert {value for step in steps for value in step.vars} == set(model.value_vars)
    assert not failures(z_scores(model, steps, chains=300, rounds=3))


def test_the_joint_density_is_the_collapsed_one_times_the_users_terms():
    model, (step, *_) = changed("hierarchies")
    (first, _), (second, _) = prior_points(model, 2, seed=1)
    second["labels"] = first["labels"]
    theirs = [model[name] for name in ("typical", "mixing_free", "tau", "z", "mu")]
    prior = model.compile_logp(theirs, mode="FAST_COMPILE")
    step.reset()
    gaps = []
    for point in (first, second):
        position, target = step.target(point)
        logp, gradient = step.logp(target, position)
        collapsed, _ = step.posterior.logp(
            step.posterior.table(step.linear.known(point)), target.gram
        )
        gaps.append(logp - collapsed - prior(point))
    assert gaps == pytest.approx([0, 0], abs=1e-8)
    step.step(second)
    for position, target in (step.target(second), step.recentred(*step.target(second)[::-1])):
        gradient, nudges = step.logp(target, position)[1], 1e-6 * np.eye(position.size)
        slopes = [
            step.logp(target, position + h)[0] - step.logp(target, position - h)[0] for h in nudges
        ]
        np.testing.assert_allclose(gradient, np.array(slopes) / 2e-6, 1e-4, 1e-3)


def test_a_covariance_under_a_potential_moves_as_its_lower_half():
    """Uncompiled, as numba takes a minute over the linear algebra."""
    model = with_term(lambda m: pm.Potential("t", -20 * m["noise_cov"][:, 0, 1] ** 2), "paper")
    linear, ((point, _),) = LinearMatch.of(model), prior_points(model, 1, seed=1)
    priors = user_priors.UserPriors(linear, user_priors.linked_variables(linear))
    assert priors.size == 6
    packed, *outputs = priors.as_graph()
    function = pm.compile([packed], outputs, mode="FAST_COMPILE")
    inputs = priors.inputs(point)
    entries, (logp, *gradient) = function(inputs)
    np.testing.assert_allclose(entries, point["noise_cov"].ravel())
    assert logp == pytest.approx(
        model.compile_logp([model["noise_cov"], model["t"]], mode="FAST_COMPILE")(point)
    )
    nudges = 1e-7 * np.eye(inputs.size)[:6]
    slopes = [(function(inputs + h)[1][0] - function(inputs - h)[1][0]) / 2e-7 for h in nudges]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-4)


def test_recentring_without_its_jacobian_is_caught(monkeypatch):
    monkeypatch.setattr(joint, "log_jacobian", lambda units: 0.0)
    assert "tau_log__" in failures(z_scores(*changed("hierarchies"), chains=300, rounds=3))


def test_proposed_fields_without_their_correction_are_caught(monkeypatch):
    monkeypatch.setattr(corrected.CorrectedFieldStep, "added", lambda self, point: np.zeros((5, 5)))
    assert failures(z_scores(*changed("source term"), chains=300, rounds=3))


@pytest.mark.parametrize("variant", VARIANTS)
def test_copies_keep_the_steps_and_the_start(variant):
    model = tiny_model(variant)
    start = model.initial_point()
    for copy in (model.copy(), pickle.loads(cloudpickle.dumps(model)), freeze_dims_and_data(model)):
        assert names(copy) == names(model)
        np.testing.assert_equal(copy.initial_point(), start)


def with_term(declare, variant="base"):
    with tiny_model(variant) as model:
        declare(model)
    return model


@pytest.mark.parametrize(
    ("make", "kept"),
    [
        (
            lambda: pm.observe(tiny_model("base"), {"noise_var": np.full((2, 2), 0.1)}),
            f"{FIELDS} mixing class_mean class_var",
        ),
        (
            lambda: pm.observe(tiny_model("uneven"), {"labels": LABELS}),
            f"collapsed sources {PARAMETERS} beta",
        ),
        (lambda: pm.observe(tiny_model("base"), {"sources": np.ones((2, 2, 5, 5))}), PARAMETERS),
        (
            lambda: pm.do(tiny_model("base"), {"sources": np.ones((2, 2, 5, 5))}),
            "mixing noise prior",
        ),
        (lambda: with_term(lambda m: pm.Potential("t", -(m["sources"].sum() ** 2))), PARAMETERS),
        (
            lambda: with_term(lambda m: pm.Normal("t", m["beta"][0], observed=0.5), "uneven"),
            f"{FIELDS} {PARAMETERS}",
        ),
        (
            lambda: with_term(
                lambda m: Potts("t", m["noise_var"][0, 0], classes=[2], lattice=(3, 3))
            ),
            f"{FIELDS} mixing class_mean class_var",
        ),
        (
            lambda: with_term(lambda m: pm.Potential("t", -0.5 * m.observedlogp)),
            "corrected_fields class_mean class_var",
        ),
        (
            lambda: with_term(lambda m: pm.Potential("t", -m["sources"][m["sources"] > 1].size)),
            PARAMETERS,
        ),
        (
            lambda: change_value_transforms(
                tiny_model("smooth"), {"smooth_var": pm.distributions.transforms.log}
            ),
            f"smooth_fields {PARAMETERS} level_shift",
        ),
        (
            lambda: (
                lambda m: pm.do(m, {"noise_var": 0.1 + pt.zeros((2, 2)) + m["labels"].mean()})
            )(tiny_model("base")),
            "collapsed sources mixing class_mean class_var",
        ),
    ],
)
def test_a_step_goes_when_its_conditional_has_changed(make, kept):
    assert names(make()) == kept


@pytest.mark.parametrize("variant", ["base", "holes"])
def test_other_observed_data_are_used_under_the_declared_priors(variant):
    model = tiny_model(variant)
    data = model.rvs_to_values[model["observed"]].eval(mode="FAST_COMPILE")
    old, new = problem_of(model), problem_of(pm.observe(model, {"observed": 2 * data}))
    np.testing.assert_allclose(new.data.with_gaps(), 2 * old.data.with_gaps())
    assert new["class_mean"].prior is old["class_mean"].prior


def test_steps_refuse_a_model_that_changed_after_they_were_made():
    model = pm.do(tiny_model("base"), {"noise_var": np.full((2, 2), 0.1)})
    steps = gibbs_steps(model)
    model.set_data("noise_var", np.full((2, 2), 0.2))
    with pytest.raises(InputError, match="changed since"):
        pm.sample(2, tune=0, chains=1, step=steps, model=model, quiet=True)
    steps = gibbs_steps(model)
    pm.Potential("late", -model["class_mean"].sum(), model=model)
    with pytest.raises(InputError, match="changed since"):
        pm.sample(2, tune=0, chains=1, step=steps, model=model, quiet=True)


def test_what_no_step_can_sample_exactly_is_refused():
    with pytest.raises(InputError, match=r"in 'few', Sum.* labels of different pixels"):
        names(with_term(lambda m: pm.Potential("few", -(m["labels"].sum() ** 2))))
    lopsided = with_term(lambda m: pm.Potential("t", -m["noise_cov"].sum()), "smooth mixed")
    with pytest.raises(InputError, match=r"'noise_cov' can't be sampled.*symmetric"):
        pm.sample(2, tune=0, chains=1, model=lopsided, quiet=True)
    with pytest.raises(InputError, match=r"noise_var has the shape \(4,\), not \(2, 2\)"):
        tiny_model("base", declared={"noise_var": lambda name, dims: pm.HalfNormal(name, shape=4)})
    with pytest.raises(InputError, match=r"class_mean was given the shape \(2, 3, 2\)"):
        names(pm.do(tiny_model("base"), {"class_mean": np.ones((2, 3, 2))}))


@pytest.mark.parametrize(
    ("variant", "first", "second"), [("smooth", 0, 1), ("own labels", (0, 0), (1, 0))]
)
def test_a_term_that_ties_fields_which_are_drawn_apart_brings_a_warning(variant, first, second):
    def tie(model):
        pm.Potential("t", -20 * pt.neq(model["labels"][first], model["labels"][second]))

    with pytest.warns(UnbleedWarning, match="one field at a time"):
        gibbs_steps(with_term(tie, variant))
