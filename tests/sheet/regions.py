"""Small made-up regions in which every term of the sheet model counts."""

import numpy as np

from unbleed.models.sheet import SheetSpec, tuning
from unbleed.models.sheet.region import Region


def made_region(lattice, channels=(2, 2), spec=None):
    """Its data are only placeholders. Sides with fewer `channels` than the other are padded."""
    rng, count = np.random.default_rng(0), max(channels)
    has = np.arange(count) < np.array(channels)[:, None]

    def planes(low, high, *shape):
        return rng.uniform(low, high, (2, *shape, *lattice))

    darkness = np.where(has[..., None, None], planes(0, 0.8, count), np.nan)
    darkness[1, :, -1, -1] = np.nan
    blurs = np.zeros((2, len(tuning.BLUR_WIDTHS)))
    blurs[:, :3] = [[0.7, 0.3, 0], [0.8, 0, 0.2]]
    turns = np.eye(count) + rng.uniform(-0.3, 0.3, (2, 2, count, count))
    grey = np.arange(count) == 0
    return Region(
        darkness=darkness,
        ground=planes(0, 0.1, count),
        wash=planes(0, 0.1, count) * has[..., None, None],
        through_depth=planes(0, 2),
        rough=planes(0, 0.001),
        covered=1.0 * (planes(0, 1) < 0.2),
        exposure=planes(0.6, 1),
        beyond=planes(0, 0.3, count),
        rim=planes(0, 0.1),
        haze=planes(0, 0.01, count),
        ink_limit=planes(0.3, 0.5),
        confined=planes(0, 0.2),
        held=planes(0, 0.1, 2) + np.array([0, 0.5])[:, None, None],
        slow=planes(-0.02, 0.02, 2),
        field_mean=np.array([[0.0, 0.6], [0.01, 0.5]]),
        field_sd=np.array([[[0.03, 0.02, 0.02, 0.04], [0.1, 0.08, 0.05, 0.1]]] * 2),
        noise=rng.uniform(0.06, 0.1, (2, count)),
        scatter=rng.uniform(0.1, 0.2, (2, count)) * (spec is None or spec.ghost_scatter),
        ink=np.where(grey, [[0.8], [0.6]], 0.1),
        shade_sd=np.full((2, 3), 0.3),
        usual_strength=np.array([0.6, 0.5]),
        to_channels=turns[0] * has[:, :, None] * has[:, None],
        unit=np.array([0.6, 0.8]),
        curves=rng.dirichlet(np.ones(len(tuning.RESPONSES)), 2),
        widths=np.array([tuning.BLUR_WIDTHS] * 2),
        shares=blurs,
        colour=turns[1] * has[:, :, None] * has[::-1, None],
        cell=2,
        reach=2,
        additive=False,
        viewed=1,
        spec=spec or SheetSpec(beta=0.3),
    )
