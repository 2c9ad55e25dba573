"""Simulations and fits that several test modules read, made once."""

import warnings
from functools import cache

import unbleed
from unbleed.models import simulate

TRUTH = simulate(shape=(72, 96), snr=5, spread=0.12)


def quiet_fit(x, spec=None, **options):
    """For runs that are too short to converge, and need not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", unbleed.UnbleedWarning)
        return unbleed.separate(x, spec, **{"draws": 60, "tune": 40, "chains": 2, **options})


@cache
def converged_fit():
    return unbleed.separate(TRUTH.x)
