"""The Newton move is exact, and takes over from NUTS only where it does as well."""

import arviz as az
import numpy as np
import pymc as pm
from own_models import own_fit
from scipy import special

from unbleed.custom_steps.base import acceptance
from unbleed.custom_steps.user_models import newton
from unbleed.custom_steps.user_models.nuts import Conditional

SHAPES, MIXING = np.array([20.0, 50.0]), np.array([[1, 0.5], [0, 1]])


def worst_error():
    """Of the first two moments of two logarithms of gammas, which are sheared together."""

    def density(position):
        logs = MIXING @ position
        return (SHAPES * logs - np.exp(logs)).sum(), (SHAPES - np.exp(logs)) @ MIXING

    rng, position, draws = np.random.default_rng(0), np.linalg.solve(MIXING, np.log(SHAPES)), []
    for _ in range(20000):
        position, _ = newton.newton_move(
            rng, density, position, np.linalg.inv(MIXING) / SHAPES**0.5
        )
        draws.append(MIXING @ position - special.digamma(SHAPES))
    series = np.hstack([draws, np.square(draws) - special.polygamma(1, SHAPES)]).T
    assert az.ess(series[:1]) > 1000
    return max(abs(each.mean()) / az.mcse(each[None]) for each in series)


def test_the_move_keeps_a_skewed_distribution():
    assert worst_error() < 4


def test_it_would_not_with_a_lenient_correction(monkeypatch):
    monkeypatch.setattr(newton, "acceptance", lambda log_ratio: acceptance(log_ratio + 1))
    assert worst_error() > 4


def test_it_takes_over_given_many_labels():
    stats = own_fit()[1].idata.sample_stats
    assert stats.newton_acceptance.mean() > 0.8 and 0 < stats.energy.notnull().mean() < 0.1


def test_nuts_keeps_a_funnel():
    with pm.Model() as model:
        pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=8)
    point = model.initial_point()
    step = Conditional(model, model.value_vars, point).nuts(point)
    step.setup_chain(np.random.default_rng(0), 100, 1)
    step.reset_tuning()
    for _ in range(100):
        point, (stats,) = step.step(point)
    assert "newton_acceptance" not in stats and stats["tree_size"] >= 1
