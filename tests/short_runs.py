"""Cuts every chain short, so that examples written for users can run as they stand."""

import pymc as pm

from unbleed.inference import gibbs

DRAWS, TUNE = 40, 15


def shorten(patch=setattr):
    run, sample = gibbs._run, pm.sample

    def short_run(family, started, settings, options):
        draws = min(settings["draws"], started.chains[0].drawn + DRAWS)
        settings = {**settings, "draws": draws, "tune": min(settings["tune"], TUNE)}
        return run(family, started, settings, options._replace(max_draws=None, reach=0))

    def short_sample(draws=None, **options):
        return sample(DRAWS, **options | {"tune": TUNE, "chains": 2, "cores": 1})

    patch(gibbs, "_run", short_run)
    patch(pm, "sample", short_sample)
