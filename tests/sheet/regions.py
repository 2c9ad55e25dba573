"""Small made-up regions in which every term of the sheet model counts."""

import numpy as np

from unbleed.models.sheet import SheetSpec
from unbleed.models.sheet.ghost import RESPONSES
from unbleed.models.sheet.likelihood import Parameters, classes_of
from unbleed.models.sheet.region import Region


def made_region(lattice, channels=(2, 2), spec=None):
    """Its data are only placeholders. Sides with fewer `channels` than the other are padded."""
    rng, count = np.random.default_rng(0), max(channels)
    has = np.arange(count) < np.array(channels)[:, None]

    def planes(low, high, *shape):
        return rng.uniform(low, high, (2, *shape, *lattice))

    darkness = np.where(has[..., None, None], planes(0, 0.8, count), np.nan)
    darkness[1, :, -1, -1] = np.nan
    turns = np.eye(count) + rng.uniform(-0.3, 0.3, (2, 2, count, count))
    spec, noise = spec or SheetSpec(beta=0.3), rng.uniform(0.06, 0.1, (2, count))
    scatter, ink = (
        rng.uniform(0.2, 0.3, (2, count)),
        np.where(np.arange(count), 0.1, [[0.8], [0.6]]),
    )
    tables = [
        classes_of(Parameters(*own, 2.5), spec, 0.6)
        for own in zip(noise, scatter, ink, strict=True)
    ]
    # A fit of format 2 also has paper with a shifted ghost, which is drawn to plain paper.
    classes = np.array([np.broadcast_arrays(*table) for table in tables])[:, :, [0, 1, 2, 0]]
    classes[:, 2, 3], classes[:, 3, 3] = 2 * classes[:, 2, 3], 0.1
    coupling = np.zeros((4, 4))
    coupling[0, 3] = coupling[3, 0] = 0.2
    return Region(
        darkness=darkness,
        background=planes(0, 0.1, count),
        background_variance=planes(0, 0.001, count),
        given=planes(0, 0.01, count),
        wash=planes(0, 0.1, count) * has[..., None, None],
        through_sd=planes(0, 0.2),
        class_odds=planes(-2, 0, 4),
        clear=1.0 * (planes(0, 1) > 0.2),
        held=planes(0, 0.1, 2) + np.array([0, 0.5])[:, None, None],
        confined=planes(0, 0.2),
        slow=planes(-0.02, 0.02, 2),
        exposure=planes(0.6, 1),
        beyond=planes(0, 0.3, count),
        rim=planes(0, 0.1),
        bound=planes(0.5, 1),
        ink_limit=planes(0.3, 0.5),
        field_mean=np.array([[0.0, 0.6], [0.01, 0.5]]),
        field_sd=np.array([[[0.03, 0.02, 0.02, 0.04], [0.1, 0.08, 0.05, 0.1]]] * 2),
        estimates=np.column_stack([each[:, 0] for each in (noise, scatter, ink)]),
        log_sd=np.full((2, 3), 0.3),
        noise=noise,
        classes=classes,
        coupling=coupling,
        to_channels=turns[0] * has[:, :, None] * has[:, None],
        unit=np.array([0.6, 0.8]),
        curves=rng.dirichlet(np.ones(len(RESPONSES)), 2),
        widths=np.array([[0, 0.7, 1.1]] * 2),
        shares=np.array([[0.7, 0.3, 0], [0.8, 0, 0.2]]),
        colour=turns[1] * has[:, :, None] * has[::-1, None],
        cell=2,
        reach=2,
        additive=False,
        viewed=1,
        spec=spec,
    )
