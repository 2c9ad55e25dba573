import numpy as np
import pytest
from fits import quiet_fit
from own_models import PAGE, PAIR, hierarchical, one_page

import unbleed
from unbleed import InputError, UnbleedWarning
from unbleed.inference.families import family_of
from unbleed.inference.linear import changed
from unbleed.models import build_model
from unbleed.models.family import by_chain
from unbleed.models.graph.variables import Variables
from unbleed.models.linear.graph_match import LinearMatch

SWAPPED = {"mixing": [[[1, 3.0], [3.0, 1]]], "labels": PAIR.labels[::-1]}


def starts(model, initvals, chains=2):
    return family_of(model).starts(0, by_chain(initvals, chains))[0]


@pytest.mark.parametrize("engine", ["gibbs", "mean-field"])
def test_a_start_can_pick_another_mode(engine):
    weights = PAIR.parameters["mixing"][0]
    crossed = 1 / weights[[1, 0], [0, 1]][::-1]
    start = {
        "mixing_free": crossed[::-1],
        "labels": PAIR.labels[::-1],
        "class_mean": PAIR.parameters["class_mean"][::-1] / crossed[:, None, None],
    }
    fit = quiet_fit(PAIR.x, engine=engine, initvals=start)
    assert (fit.labels != PAIR.labels[::-1]).mean() < 0.01


@pytest.mark.slow
def test_each_chain_starts_exactly_where_it_was_told():
    model = build_model(PAIR.x)
    first, second = starts(model, [{model["noise_var"]: 0.02, **SWAPPED}, None])
    assert (first["noise_var"] == 0.02).all() and (first["mixing_free"] == 3).all()
    assert (first["labels"] == SWAPPED["labels"]).all() and (second["mixing_free"] < 1).all()
    linear = LinearMatch.of(build_model(PAIR.x, priors={"noise_var": hierarchical}))
    variables, given = (
        Variables(linear.model, {"y": 40, "x": 50}),
        {"tau": 0.5, "noise_var": 0.02, "class_var": 0.03},
    )
    first = changed.changed_start(linear, variables, second, given)
    found = (
        np.exp(first["tau_log__"]),
        np.exp(first["noise_var_log__"][0, 0]),
        first["class_var"][0, 0],
    )
    assert found == pytest.approx((0.5, 0.02, 0.03))
    first, second = starts(one_page(), {"sigma": 0.3, "labels": 1 - PAGE.labels})
    assert np.exp(first["sigma_log__"]) == pytest.approx(0.3)
    assert (first["labels"] != PAGE.labels).all() and (first["level"] != second["level"]).all()


def test_labels_drawn_from_their_prior_do_not_decide_which_class_is_which():
    model = one_page()
    model.set_initval(model["labels"], "prior")
    assert (starts(model, None)[0]["labels"] != PAGE.labels).mean() < 0.01


def test_chains_started_in_different_modes_do_not_pass_for_converged():
    with pytest.warns(UnbleedWarning, match="Not converged"):
        unbleed.sample(one_page(), chains=2, draws=50, initvals=[{"labels": 1 - PAGE.labels}, {}])


@pytest.mark.parametrize(
    ("initvals", "cause"),
    [
        ({"noise": 1}, "names 'noise'; this model samples mixing, mixing_free, noise_var"),
        ({"noise_var": [1, 2, 3]}, r"shape \(2, 1\)"),
        ({"noise_var": -1}, "outside its prior's support"),
        ({"class_mean": np.nan}, "NaN"),
        ({"mixing": [[[2, 0.3], [0.3, 1]]]}, "entries that the model fixes"),
        ({"labels": PAIR.labels + 1}, "below"),
        ([{}], "1 dict for 4 chains"),
        (0.5, "must be a dict"),
    ],
)
def test_a_bad_start_names_its_cause(initvals, cause):
    with pytest.raises(InputError, match=cause):
        unbleed.separate(PAIR.x, initvals=initvals)


@pytest.mark.parametrize(
    ("initvals", "cause"),
    [
        ({"mean": 1}, "samples labels, level, sigma"),
        ({"sigma": -1}, "support"),
        ({"labels": 0.5}, "whole"),
    ],
)
def test_a_bad_start_of_ones_own_model_too(initvals, cause):
    with pytest.raises(InputError, match=cause):
        unbleed.sample(one_page(), initvals=initvals)
