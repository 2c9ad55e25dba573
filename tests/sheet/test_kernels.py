"""The sheet model's compiled loops against plain NumPy."""

import numba
import numpy as np
import pytest
from scipy import stats

from unbleed.custom_steps.sheet import site_kernels


@numba.njit
def ratios_of_changes(other, blur, changes):
    window = site_kernels.empty_window(other, len(blur))
    found = np.empty(other.rim.shape)
    for y in range(-(len(blur) // 2), len(found)):
        site_kernels.move_window(window, other, blur, y)
        for x in range(found.shape[1] if y >= 0 else 0):
            found[y, x] = site_kernels.ghost_log_ratio(window, changes[y, x], x)
            site_kernels.cast_change(window, changes[y, x], x)
    return found


@pytest.mark.parametrize(("reach", "lattice"), [(0, (2, 3)), (8, (3, 5)), (8, (21, 19))])
def test_the_window_gives_the_likelihood_of_each_change_in_turn(reach, lattice):
    rng, span = np.random.default_rng(0), 2 * reach + 1
    planes = rng.uniform(0.1, 1, (6, 3, *lattice))
    other = site_kernels.Other(*planes, *rng.uniform(0, 1, (2, *lattice)))
    unseen = rng.random(other.fixed.shape) < 0.2
    other.fixed[unseen], other.rest[unseen] = np.inf, np.nan
    blur, changes = rng.uniform(0, 1 / span, (span, span)), rng.normal(0, 0.2, (*lattice, 3))

    def log_likelihood(behind):
        variance = (other.scatter * (behind[0] + other.rim)) ** 2 + (other.gain_sd * behind) ** 2
        sd = np.sqrt(other.fixed + variance)
        return stats.norm.logpdf(*(a[~unseen] for a in (other.rest, other.gain * behind, sd))).sum()

    behind, wanted = other.behind, [log_likelihood(other.behind)]
    for y, x in np.ndindex(lattice):
        weight = np.zeros(np.add(lattice, 2 * reach))
        weight[y : y + span, x : x + span] = blur
        weight = weight[reach : reach + lattice[0], reach : reach + lattice[1]] * other.exposure
        behind = behind + weight * changes[y, x, :, None, None]
        wanted.append(log_likelihood(behind))
    found = ratios_of_changes(other, blur, changes)
    np.testing.assert_allclose(found.ravel(), np.diff(wanted), atol=1e-4)
