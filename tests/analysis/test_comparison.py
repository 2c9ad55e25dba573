import pytest
from fits import TRUTH, converged_fit, quiet_fit

import unbleed
from unbleed import InputError, ModelSpec, UnbleedWarning
from unbleed.models import simulate
from unbleed.separation.grid import expand

SHORT = {"chains": 2, "draws": 80, "tune": 60}


@pytest.mark.filterwarnings("ignore:over 1% of pixels")
@pytest.mark.parametrize(
    ("true", "rival", "too_simple"),
    [
        ({"channel_mixing": "shared"}, {}, {"channel_mixing": "shared", "classes": 1}),
        ({}, {"channel_mixing": "cross"}, {"channel_mixing": "shared"}),
        ({"channel_mixing": "cross"}, {"channel_mixing": "cross", "noise": "full"}, {}),
        ({"source_prior": "smooth"}, {"classes": 3}, {}),
        ({"classes": 3}, {"classes": 3, "class_variance": "free"}, {}),
    ],
)
@pytest.mark.slow
def test_the_true_variant_leads_and_a_simpler_one_trails(true, rival, too_simple):
    x = simulate(ModelSpec(**true), shape=(120, 150)).x
    specs = {"simple": too_simple, "rival": rival, "true": true}
    table, _ = unbleed.compare_specs(x, {k: ModelSpec(**v) for k, v in specs.items()}, **SHORT)
    assert table.elpd.is_monotonic_decreasing
    # A rival that contains the truth ties with it, so their gap is noise of about one dse.
    assert -table.elpd_diff["true"] <= 3 * table.dse["true"]
    assert -table.elpd_diff["simple"] > 4 * table.dse["simple"]
    # Only smooth sources, which lean on their neighbours' values, reach the 1% that is warned of.
    assert (table.high_pareto_k["true"] > 40) == ("source_prior" in true)


def test_other_data_and_mean_field_are_refused():
    other = TRUTH.x.copy()
    other[0, 0, 0, 0] += 0.01
    with pytest.raises(InputError, match="'a' and 'b' are fits of different data"):
        unbleed.compare({"a": converged_fit(), "b": quiet_fit(other)})
    with pytest.raises(InputError, match="needs posterior draws"):
        unbleed.compare({"a": converged_fit(), "b": quiet_fit(TRUTH.x, engine="mean-field")})
    with pytest.raises(InputError, match="at least two"):
        unbleed.compare({"a": converged_fit()})


def test_a_grid_leaves_out_what_is_not_supported():
    grid = {
        "channel_mixing": ["shared", "cross"],
        "source_prior": ["independent", "smooth"],
        "beta": 1,
    }
    with pytest.warns(UnbleedWarning, match="left out channel_mixing=cross, source_prior=smooth"):
        specs = expand(grid, ModelSpec(classes=3))
    assert len(specs) == 3 and {(s.beta, s.classes) for s in specs.values()} == {(1, 3)}
