"""The region's model in NumPy against the PyMC model's own logp, which sampling never calls."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from sheet.regions import made_region

from unbleed import InputError
from unbleed.custom_steps.sheet import sheet_steps
from unbleed.custom_steps.sheet.sites import own_terms
from unbleed.custom_steps.sheet.state import Constants, State
from unbleed.custom_steps.sheet.steps import FieldStep
from unbleed.inference.sheet_family import SheetFamily
from unbleed.models.sheet import SheetSpec
from unbleed.models.sheet.build import build_sheet_model
from unbleed.models.sheet.likelihood import INK
from unbleed.restoration.em.fit import run_round
from unbleed.restoration.em.start import first_sides
from unbleed.restoration.region import _inferred, region_models
from unbleed.restoration.registration import Pair
from unbleed.restoration.subtraction.page import FullSize
from unbleed.scans import Scan
from unbleed.scans.grids import Box

LATTICE = (7, 10)
FAST = {"mode": "FAST_COMPILE"}


class Case:
    def __init__(self, **options):
        self.region = made_region(LATTICE, **options)
        self.model, rng = build_sheet_model(self.region, {}), np.random.default_rng(1)
        self.point = {
            name: value + rng.normal(0, 0.5 if value.ndim > 1 else 0.01, value.shape)
            for name, value in self.model.initial_point().items()
        }
        self.point["labels"] = rng.integers(0, 4, (2, *LATTICE), np.int8)
        self.state = State(Constants(self.region), self.point)


@pytest.fixture(scope="module")
def case():
    return Case()


@pytest.mark.parametrize(
    "options",
    [{}, {"channels": (1, 3)}, {"spec": SheetSpec(ghost_scatter=False, soft_strokes=False)}],
)
def test_the_likelihood_is_the_models(options):
    case = Case(**options)
    (theirs,) = case.model.compile_logp(case.model["density"], sum=False, **FAST)(case.point)
    ours = stats.norm.logpdf(case.region.darkness, case.state.mean, np.sqrt(case.state.variance))
    np.testing.assert_allclose(ours[case.region.seen], theirs, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("held", [False, True])
def test_field_draws_have_the_spread_of_their_conditional(case, held):
    with case.model.copy() as model:
        if held:
            pm.Potential("faint", -(model["strength"] ** 2).sum())
    step, logp = FieldStep(model=model, rng=5), model.compile_logp(**FAST)
    draws = [step.step(case.point)[0] for _ in range(150)]
    # Between two independent draws of a Gaussian, the midpoint gains an eighth of 2 chi-squared.
    gains = []
    for first, second in zip(draws[::2], draws[1::2], strict=True):
        middle = case.point | {name: (first[name] + second[name]) / 2 for name in step.dtypes}
        gains.append(4 * (logp(middle) - (logp(first) + logp(second)) / 2))
    mean = case.point | {name: np.mean([d[name] for d in draws], axis=0) for name in step.dtypes}
    for name in step.dtypes:  # the draws are centred on the mode
        nudge = (draws[0][name] - mean[name]) / 10
        slope = logp(mean | {name: mean[name] + nudge}) - logp(mean | {name: mean[name] - nudge})
        assert abs(slope) < 0.8 * np.sqrt(sum(mean[k].size for k in step.dtypes) / len(draws))
    count = sum(case.point[name].size for name in step.dtypes)
    assert stats.kstest(gains, stats.chi2(count).cdf).pvalue > 1e-3


def test_the_e_step_is_the_models_conditional(sheet):
    """With no coupling the labels are independent, so the mean field is exact."""
    spec = SheetSpec(beta=0, varying_strength=False)
    sides = first_sides(
        pair := Pair.of([Scan.from_array(x) for x in (sheet.front, sheet.back)]), spec
    )
    for number in range(2):
        run_round(sides, [], number, refit=number > 0)
    box = Box(120, 150, 160, 198)
    fulls = list(map(FullSize, sides, sides[::-1]))
    (region, start, *_), _ = region_models(fulls, pair.warps, box)
    own = own_terms(State(Constants(region), start), 0)
    variance, deviation = (
        own.variance + own.sd[..., None, None] ** 2,
        own.deviation - own.mean[..., None, None],
    )
    chance = special.softmax(
        own.odds + stats.norm.logpdf(deviation, 0, np.sqrt(variance)).sum(1), axis=0
    )
    found = _inferred(sides[0], box.grown(8))[1].probability[:, 8:-8, 8:-8]
    assert 0.1 < chance[INK].mean() < 0.5
    assert np.quantile(np.abs(found - chance), 0.99) < 0.02


def test_a_pixels_likelihood_has_its_label_and_mark_summed_out():
    """Where the other side is not seen, a mark casts on nothing, and the sum is exact."""
    region = made_region((1, 2), channels=(1, 1))
    region.darkness[1] = np.nan
    model = build_sheet_model(region, {})
    point, grid = model.initial_point(), np.linspace(-5, 5, 251)
    terms = (
        model.compile_logp(sum=False, vars=[model["density"]], **FAST),
        model.compile_logp(**FAST),
    )
    joint, without = [], []
    for label in range(4):
        for mark in grid if label in (0, 3) else grid / 3 + 0.4:
            at = {name: value.copy() for name, value in point.items()}
            at["labels"][0, 0, 0], at["marks"][0, 0, 0, 0] = label, mark
            joint.append(terms[1](at) - np.log(1 if label in (0, 3) else 3))
            without.append(joint[-1] - terms[0](at)[0][0])
    wanted = special.logsumexp(joint) - special.logsumexp(without)
    assert SheetFamily(region, point).log_likelihood(point)[0] == pytest.approx(wanted, abs=1e-3)


def drawn(model):
    return {name for step in sheet_steps(model) for name in step.dtypes}


def step_names(model):
    return [step.name.removeprefix("sheet_") for step in sheet_steps(model)]


def test_the_steps_refuse_another_model():
    with pytest.raises(InputError, match="RestoredSide"):
        sheet_steps(pm.Model())


def test_an_added_potential_is_obeyed(case):
    with case.model.copy() as model:
        pm.Potential("no ink", pm.math.where(pm.math.eq(model["labels"], 2), -np.inf, 0))
        point = case.point
        for step in sheet_steps():
            point = step.step(point)[0]
        assert 2 in case.point["labels"] and 2 not in point["labels"]
        pm.Potential("faint", -(model["strength"] ** 2).sum())
        assert set(case.point) - drawn(model) == {"strength"}
        pm.Potential("less behind", -model["behind"].sum())
        assert set(case.point) - drawn(model) == {"strength", "labels", "marks"}


def test_a_term_that_ties_pixels_labels_together_is_refused(case):
    with case.model.copy() as model:
        pm.Potential("little ink", -(pm.math.eq(model["labels"], 2).mean() ** 2))
    with pytest.raises(InputError, match="little ink"):
        sheet_steps(model)


def test_the_steps_follow_copies_interventions_and_other_data(case):
    assert step_names(case.model.copy()) == ["labels", "through", "fields", "parameters"]
    noise = np.array(0.2)
    fixed = pm.do(case.model, {"noise": noise})
    assert set(case.point) - drawn(fixed) == {"noise"}
    point = {name: value for name, value in case.point.items() if name != "noise"}
    wanted = FieldStep(model=case.model, rng=1).step(case.point | {"noise": noise})[0]["strength"]
    np.testing.assert_array_equal(FieldStep(model=fixed, rng=1).step(point)[0]["strength"], wanted)
    blank = pm.observe(case.model, {"density": np.zeros(case.region.seen.sum())})
    assert not FieldStep(model=blank).constants.region.darkness[case.region.seen].any()
    assert not step_names(pm.do(case.model, {"behind": case.state.behind}))
