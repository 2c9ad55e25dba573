"""The region's model in NumPy against the PyMC model's own logp, which sampling never calls."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from sheet.regions import made_region

from unbleed import InputError
from unbleed.custom_steps.sheet import sheet_steps
from unbleed.custom_steps.sheet.family import SheetFamily
from unbleed.custom_steps.sheet.fields import FieldEvidence, KnotGrid
from unbleed.custom_steps.sheet.patch import Patch
from unbleed.custom_steps.sheet.pixels import cell_sums, field_planes, infer
from unbleed.custom_steps.sheet.sites import own_terms
from unbleed.custom_steps.sheet.state import Laws, State
from unbleed.custom_steps.sheet.steps import FieldStep
from unbleed.models.sheet import SheetSpec, tuning
from unbleed.models.sheet.build import build_sheet_model
from unbleed.models.sheet.classes import ClassTable
from unbleed.models.sheet.ghost import as_one_ghost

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
        self.point["labels"] = rng.integers(0, 5, (2, *LATTICE), np.int8)
        self.state = State(Laws(self.region), self.point)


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


def test_the_mean_fields_kernels_are_the_models_conditionals(case):
    """With no coupling the labels are independent, so the mean field is exact."""
    spec, state, region = SheetSpec(beta=0, soft_strokes=False), case.state, case.region
    planes = region.darkness[0] - state.level[0], state.behind[0], state.unsure[0, 0]
    patch = Patch(*map(np.float32, (*planes, region.rough[0], region.covered[0], np.ones(LATTICE))))
    table = ClassTable(**{name: both[0] for name, both in state.tables.items()})
    pixels = infer(patch, np.float32(state.fields[0]), table, 3, spec)

    confined = state.fields[:, tuning.STRENGTH] - pixels.on_marks
    state = State(
        Laws(region._replace(spec=spec, held=state.fields, confined=confined)), case.point
    )
    own = own_terms(state, 0)
    variance, miss = (
        own.variance + own.spread[..., None, None] ** 2,
        own.miss - own.mean[..., None, None],
    )
    chance = special.softmax(
        own.odds + stats.norm.logpdf(miss, 0, np.sqrt(variance)).sum(1), axis=0
    )
    marks = own.mean[..., None, None] + miss * own.spread[..., None, None] ** 2 / variance
    np.testing.assert_allclose(pixels.probability, chance, atol=1e-3)
    np.testing.assert_allclose(pixels.shares.marks, (chance[:, None] * marks).sum(0), atol=2e-3)


@pytest.mark.parametrize("ghosts", [1, 3])
def test_conjugate_gradients_reach_the_mode_of_the_fields(ghosts):
    rng, cell, grid = np.random.default_rng(2), 2, KnotGrid(1, 16, 16)
    weight, datum, *behind = rng.uniform(0, 1, (2 + ghosts, 32, 32))
    weight, causes = 50 * weight, [1, *behind]
    pairs = [causes[a] * causes[b] for a, b in zip(*np.triu_indices(1 + ghosts), strict=True)]
    planes = np.float32([weight * each for each in (*pairs, *(datum * c for c in causes))])
    field_sd = np.array([[0.1, 0.05, 0.2], *[[0.2, 0.1, 0.1]] * ghosts])
    mode = FieldEvidence(cell_sums(planes, cell)).conditional_mean(
        field_sd, np.zeros((1 + ghosts, grid.size)), 500
    )

    def deviance(values):
        tone, *strengths = field_planes(grid.expand(values), cell)
        return (weight * (datum - tone - np.multiply(strengths, behind).sum(0)) ** 2).sum() + (
            (values / grid.scales(field_sd)) ** 2
        ).sum()

    for nudge in rng.normal(0, 0.01, (5, *mode.shape)):
        assert deviance(mode + nudge) == pytest.approx(deviance(mode - nudge), abs=0.01)


def test_several_ghosts_as_one_are_their_sum():
    rng = np.random.default_rng(4)
    parts, strengths = rng.uniform(0, 1, (3, 2, 8, 8)), rng.uniform(0.01, 0.3, (3, 8, 8))
    parts[..., 0] = 0
    usual = np.tensordot([1, 0.5, 0.2], parts, 1)
    strength, ghost = as_one_ghost(parts, strengths, usual, 0.25)
    np.testing.assert_allclose(strength * ghost, (strengths[:, None] * parts).sum(0), atol=3e-4)
    np.testing.assert_allclose(strength[:, 0], 0.25)


def test_a_few_steps_move_the_mean_of_a_field_that_started_far_off():
    """Marks take the mean, so the knots must not be left to make up for it."""
    grid, (weight, behind) = (
        KnotGrid(1, 48, 48),
        np.random.default_rng(3).uniform(0, 1, (2, 96, 96)),
    )
    terms = ((1, 0), (1, 1), (1, 2), (0.3, 1), (0.3, 2))
    planes = np.float32([1e4 * share * weight * behind**power for share, power in terms])
    start = np.zeros((2, grid.size))
    start[tuning.STRENGTH, -1] = 0.6
    field_sd = np.array([[0.002, 0.003, 0.005], [0.02, 0.05, 0.1]])
    found = FieldEvidence(cell_sums(planes, 2)).conditional_mean(field_sd, start, 15)
    assert found[tuning.STRENGTH, -1] == pytest.approx(0.3, abs=0.02)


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
    for label in range(5):
        for mark in grid if label in (0, 4) else grid / 3 + 0.4:
            at = {name: value.copy() for name, value in point.items()}
            at["labels"][0, 0, 0], at["marks"][0, 0, 0, 0] = label, mark
            joint.append(terms[1](at) - np.log(1 if label in (0, 4) else 3))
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
    assert step_names(case.model.copy()) == ["labels", "through", "fields", "shades"]
    noise = np.array(0.2)
    fixed = pm.do(case.model, {"noise": noise})
    assert set(case.point) - drawn(fixed) == {"noise"}
    point = {name: value for name, value in case.point.items() if name != "noise"}
    wanted = FieldStep(model=case.model, rng=1).step(case.point | {"noise": noise})[0]["strength"]
    np.testing.assert_array_equal(FieldStep(model=fixed, rng=1).step(point)[0]["strength"], wanted)
    blank = pm.observe(case.model, {"density": np.zeros(case.region.seen.sum())})
    assert not FieldStep(model=blank).laws.region.darkness[case.region.seen].any()
    assert not step_names(pm.do(case.model, {"behind": case.state.behind}))
