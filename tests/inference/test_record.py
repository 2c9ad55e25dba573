from types import SimpleNamespace

import numpy as np
import pytest

from unbleed.inference.record import Chain, Recorder
from unbleed.inference.thinning import Thinning
from unbleed.models.family import Draw
from unbleed.models.neighbourhood import Lattice


@pytest.mark.parametrize("repeats", [False, True])
def test_a_field_that_stays_for_several_draws_counts_for_each(repeats):
    labels, rng = np.zeros((1, 1, 4, 5), np.int8), np.random.default_rng(0)
    family = SimpleNamespace(
        neighbourhoods=(Lattice((4, 5), 4),),
        read=lambda point: Draw({}, labels, point),
        probed=lambda *_: {},
        pixel_draw=lambda *_: {},
        log_likelihood=lambda _: None,
        kept=dict,
    )
    fields = rng.random((3, 4, 5), np.float32)
    draws = [field for field, times in zip(fields, (4, 1, 2), strict=True) for _ in range(times)]
    chain = Chain({}, np.zeros((1, 1, 2, 4, 5), np.uint8))
    recorder = Recorder(family, chain, np.zeros(0, int), Thinning(0, len(draws), 1), rng, repeats)
    for field in draws:
        recorder.record({"sources": field}, [])
    found = recorder.finished()["sources"]
    np.testing.assert_allclose(found.mean, np.mean(draws, 0), atol=1e-6)
    np.testing.assert_allclose(found.squares / found.count, np.var(draws, 0), atol=1e-6)
