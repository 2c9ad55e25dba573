"""The Newton move is exact, and takes over from NUTS only where it does as well."""

import numpy as np
import pymc as pm
from own_models import own_fit
from scipy import special, stats

from unbleed.custom_steps.base import acceptance
from unbleed.custom_steps.user_models import newton
from unbleed.custom_steps.user_models.nuts import Conditional

SHAPES, MIXING = np.array([3.0, 8.0]), np.array([[1, 0.5], [0, 1]])


def worst_error():
    """By which one move shifts the quantiles of exact draws: logarithms of gammas, sheared."""

    def density(position):
        logs = MIXING @ position
        return (SHAPES * logs - np.exp(logs)).sum(), (SHAPES - np.exp(logs)) @ MIXING

    rng, back = np.random.default_rng(0), np.linalg.inv(MIXING)
    logs, root = np.log(rng.gamma(SHAPES, size=(40000, 2))), back / SHAPES**0.5
    moved = np.array([MIXING @ newton.newton_move(rng, density, back @ at, root)[0] for at in logs])
    assert (abs(moved - logs) > 1e-6).mean() > 0.5
    before, after = (each - special.digamma(SHAPES) for each in (logs, moved))
    # With no correction at all, one move would still keep the first two moments.
    shifts = np.hstack([1.0 * (after < cut) - (before < cut) for cut in (-0.6, -0.3, 0, 0.3, 0.6)])
    return np.abs(shifts.mean(0) / stats.sem(shifts)).max()


def test_the_move_keeps_a_skewed_distribution():
    assert worst_error() < 4


def test_it_would_not_with_the_ratio_upside_down(monkeypatch):
    monkeypatch.setattr(newton, "acceptance", lambda log_ratio: acceptance(-log_ratio))
    assert worst_error() > 4


def test_it_takes_over_given_many_labels():
    found = own_fit()[1].idata.sample_stats
    assert found.newton_acceptance.mean() > 0.8 and 0 < found.energy.notnull().mean() < 0.1


def test_nuts_keeps_a_funnel():
    with pm.Model() as model:
        pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=8)
    point = model.initial_point()
    step = Conditional(model, model.value_vars, point).nuts(point)
    step.setup_chain(np.random.default_rng(0), 100, 1)
    step.reset_tuning()
    for _ in range(100):
        point, (found,) = step.step(point)
    assert "newton_acceptance" not in found and found["tree_size"] >= 1
