"""The shape of a posterior near a point: for climbing it, and as a Hamiltonian metric."""

from collections.abc import Callable

import numpy as np

type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the logp and its gradient

_HALVINGS = 30
_FLATTEST = 1e-13  # of an axis's curvature, against that of single coordinates
_FIRST_WINDOW = 25


def covariance_root(information: np.ndarray) -> np.ndarray:
    """A square root of the inverse, with any negative curvature taken as positive."""
    scale = _unit_scale(information)
    power, axes = np.linalg.eigh(information * scale * scale[:, None])
    return np.ascontiguousarray(scale[:, None] * axes / np.sqrt(np.maximum(abs(power), _FLATTEST)))


def jacobian(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """(input, output), by forward differences. Zero where those leave the support."""
    value, nudges = function(at), 1e-5 * np.abs(at) + 1e-9
    rows = [(function(at + nudge) - value) / nudge.sum() for nudge in np.diag(nudges)]
    return np.nan_to_num(np.array(rows), nan=0, posinf=0, neginf=0)


def measured_curvature(gradient: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> np.ndarray:
    """The Hessian, with the curvature along each of its axes taken as positive."""
    measured = jacobian(gradient, at)
    scale = _unit_scale(measured)
    power, axes = np.linalg.eigh((measured + measured.T) / 2 * scale * scale[:, None])
    return axes * np.abs(power) @ axes.T / scale / scale[:, None]


def measured_root(density: Density, at: np.ndarray) -> np.ndarray:
    """Of the covariance of a normal with this `density`'s curvature."""
    return covariance_root(measured_curvature(lambda position: density(position)[1], at))


def _unit_scale(matrix: np.ndarray) -> np.ndarray:
    diagonal = np.abs(np.diag(matrix))
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))


def climb(
    density: Density,
    root_at: Callable[[np.ndarray], np.ndarray],
    position: np.ndarray,
    steps: int,
    least_gain: float,
) -> np.ndarray:
    """Newton steps towards the mode, none of them downhill, until one gains too little."""
    logp, gradient = density(position)
    for _ in range(steps):
        root = root_at(position)
        step = root @ (gradient @ root)
        for halving in range(_HALVINGS):
            moved = position + step / 2**halving
            reached, slope = density(moved)
            if reached > logp:
                break
        else:
            break
        position, gain, logp, gradient = moved, reached - logp, reached, slope
        if gain < least_gain:
            break
    return position


def reach_bulk(
    density: Density, root_at: Callable[[np.ndarray], np.ndarray], position: np.ndarray
) -> np.ndarray:
    """Climb only while a step gains more than draws differ by. The very mode of a hierarchical
    model lies in the neck of its funnel."""
    return climb(density, root_at, position, 100, least_gain=position.size / 2)


def learnt_root(root: np.ndarray, draws: list[np.ndarray]) -> np.ndarray:
    """The covariance root after the latest of the tuning `draws`; mostly `root` itself.

    At the end of each window, of doubling length, it moves towards that of the window's draws.
    """
    windows = len(draws) / _FIRST_WINDOW + 1
    if windows < 2 or not np.log2(windows).is_integer():
        return root
    white = np.linalg.solve(root, np.transpose(draws[-int(windows / 2 * _FIRST_WINDOW) :]))
    size, count = white.shape
    spread = (count * np.atleast_2d(np.cov(white)) + size * np.eye(size)) / (count + size)
    return np.ascontiguousarray(root @ np.linalg.cholesky(spread))
