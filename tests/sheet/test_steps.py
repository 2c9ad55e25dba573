"""Every conditional against the PyMC model's own logp, which sampling never calls."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from unbleed import InputError
from unbleed.custom_steps.sheet import sheet_steps
from unbleed.custom_steps.sheet.field_draw import PatchSolver
from unbleed.custom_steps.sheet.fields import FieldEvidence
from unbleed.custom_steps.sheet.shades import ShadeConditional
from unbleed.custom_steps.sheet.steps import (
    KNOTS,
    FieldStep,
    ShadeStep,
    SheetLabelStep,
    indicators,
    pixels_at,
)
from unbleed.models.sheet.build import build_sheet_model
from unbleed.models.sheet.spec import (
    FIELDS,
    INK_SPREAD,
    Shades,
    SheetSpec,
    SideData,
    SideProblem,
    Strokes,
)

SHAPE, CELL = (2, 32, 32), 2
TRUTH, STRENGTH, PALE = Shades(0.03, 0.05, 0.9), 0.3, 0.12


def make_problem(spec):
    """Two small patches, drawn from the likelihood with level fields."""
    rng = np.random.default_rng(0)
    behind = rng.uniform(0, 1, SHAPE) * (rng.random(SHAPE) < 0.6)
    doubt, depth = behind + rng.uniform(0, 0.2, SHAPE), rng.uniform(0.5, 1, SHAPE)
    labels = rng.choice(3, (2, 8, 8), p=[0.6, 0.1, 0.3]).repeat(4, 1).repeat(4, 2).astype(np.int8)
    density = STRENGTH * behind + rng.normal(0, np.hypot(TRUTH.noise, TRUTH.scatter * doubt))
    density += (labels == 1) * rng.normal(PALE, PALE, SHAPE)
    density += (labels == 2) * depth * TRUTH.ink_level * rng.normal(1, INK_SPREAD, SHAPE)
    seen, fringe = np.ones(SHAPE), (labels > 0) & (rng.random(SHAPE) < 0.5)
    seen[1, :, 27:] = 0
    data = SideData(*np.float32([density, behind, doubt, seen]), CELL)
    strokes = Strokes(*np.float32([depth, fringe]), PALE)
    start = {"labels": labels, "strength": np.array(STRENGTH)}
    return SideProblem(data, strokes, spec.field_sd(TRUTH, STRENGTH), spec, TRUTH, start)


class Case:
    def __init__(self, **settings):
        self.problem = make_problem(SheetSpec(**settings))
        self.model = build_sheet_model(self.problem)
        self.logp = self.model.compile_logp(mode="FAST_COMPILE")
        rng, self.point = np.random.default_rng(1), self.model.initial_point()
        self.point |= {name: rng.standard_normal(self.point[name].shape) for name in KNOTS}
        self.pixels = pixels_at(self.problem, self.point)
        self.classes = indicators(self.point["labels"])

    def with_label(self, at, label):
        labels = self.point["labels"].copy()
        labels[at] = label
        return self.logp(self.point | {"labels": labels})

    def with_fields(self, standard):
        grid = self.evidence().grid
        knots = map(np.stack, zip(*map(grid.levels, standard), strict=True))
        return self.point | dict(zip((*KNOTS, *FIELDS), (*knots, *standard[:, -1]), strict=True))

    def evidence(self):
        return FieldEvidence(self.pixels.cell_sums(self.pixels.weights(self.classes)))

    def field_mode(self):
        evidence, field_sd = self.evidence(), self.problem.field_sd
        linear = evidence.grid.scales(field_sd) * evidence.linear
        return PatchSolver(field_sd).solve(evidence, linear)


@pytest.fixture(scope="module")
def case():
    return Case()


@pytest.fixture(scope="module")
def plain_case():
    return Case(ghost_scatter=False, varying_strength=False)


@pytest.fixture(params=["case", "plain_case"])
def each_case(request):
    return request.getfixturevalue(request.param)


def test_class_scores_are_the_models(each_case):
    case, rng = each_case, np.random.default_rng(2)
    scores, labels = case.pixels.class_scores(), case.point["labels"]
    for patch, y, x in [*rng.integers(1, (2, 31, 31), (10, 3)), (0, 5, 5), (1, 9, 29)]:
        around = labels[patch, [y - 1, y + 1, y, y], [x, x, x - 1, x + 1]]
        ours = scores[:, patch, y, x] + case.problem.spec.beta * np.bincount(around, minlength=3)
        theirs = np.array([case.with_label((patch, y, x), label) for label in range(3)])
        np.testing.assert_allclose(ours - ours[0], theirs - theirs[0], rtol=1e-4, atol=1e-3)


def test_labels_are_drawn_from_their_conditional(case):
    step, draws = SheetLabelStep(model=case.model, rng=3), 1500
    drawn = np.array([step.step(case.point)[0]["labels"] for _ in range(draws)])
    # The first colour of the checkerboard sees only the old labels. Take its least certain pixels.
    first_colour = np.indices(SHAPE)[1:].sum(0) % 2 == 0
    for flat in np.argsort(-drawn.var(0) * first_colour, axis=None)[:40:5]:
        at = np.unravel_index(flat, SHAPE)
        chance = special.softmax([case.with_label(at, label) for label in range(3)])
        share = np.bincount(drawn[:, *at], minlength=3) / draws
        assert (np.abs(share - chance) <= 4 * np.sqrt(chance * (1 - chance) / draws) + 1e-3).all()


def test_the_solver_finds_the_mode_of_the_fields(each_case):
    case, rng = each_case, np.random.default_rng(4)
    mode = case.field_mode()
    for _ in range(5):
        nudge = 0.1 * rng.standard_normal(mode.shape) * np.append(np.ones(mode.shape[1] - 1), 0.01)
        ahead, behind = (case.logp(case.with_fields(mode + sign * nudge)) for sign in (1, -1))
        assert ahead == pytest.approx(behind, abs=0.01)
        assert ahead < case.logp(case.with_fields(mode)) - 1


def test_conjugate_gradients_reach_the_same_mode(case):
    evidence, field_sd = case.evidence(), case.problem.field_sd
    values = evidence.conditional_mean(field_sd, np.zeros_like(evidence.linear), 500)
    np.testing.assert_allclose(
        values / evidence.grid.scales(field_sd), case.field_mode(), atol=1e-3
    )


def test_field_draws_have_the_spread_of_their_conditional(case):
    step, mode, draws = FieldStep(model=case.model, rng=5), case.field_mode(), 150
    peak = case.logp(case.with_fields(mode))
    # Twice the drop from the mode of a Gaussian is chi-squared.
    drops = [2 * (peak - case.logp(step.step(case.point)[0])) for _ in range(draws)]
    assert stats.kstest(drops, stats.chi2(mode.size).cdf).pvalue > 1e-3


def test_the_shades_conditional_is_the_models(each_case):
    case, rng = each_case, np.random.default_rng(6)
    conditional = ShadeConditional(case.pixels, case.classes)
    gaps = []
    for _ in range(5):
        logs = conditional.logs(TRUTH) + rng.normal(0, 0.3, 3) * conditional.free
        shades = {k: v for k, v in conditional.shades(logs)._asdict().items() if k in case.point}
        gaps.append(conditional.logp(logs) - case.logp(case.point | shades) - logs.sum())
    assert np.ptp(gaps) < 0.01


def test_fisher_scoring_ends_at_the_mode(case):
    conditional = ShadeConditional(case.pixels, case.classes)
    logs = conditional.logs(conditional.towards_mode(Shades(0.1, 0.01, 0.5), 20))
    for nudge in 0.01 * np.vstack([np.eye(3), -np.eye(3)]):
        assert conditional.logp(logs + nudge) < conditional.logp(logs)


def test_shade_draws_follow_the_models_density(case):
    step, point, levels = ShadeStep(model=case.model, rng=7), case.point, []
    for _ in range(800):
        point, _ = step.step(point)
        levels.append(point["ink_level"])
    # The ink level is all but independent of the other two, so one line of the logp will do.
    grid = np.linspace(0.8, 1.0, 101)
    density = special.softmax([case.logp(point | {"ink_level": level}) for level in grid])
    cumulative = density.cumsum() - density / 2
    assert stats.kstest(levels[::4], lambda x: np.interp(x, grid, cumulative)).pvalue > 1e-3


def test_marks_and_ghost_are_the_gaussian_conditional_means(case):
    data, pixels, labels = case.problem.data, case.pixels, case.point["labels"]
    own = np.choose(labels, [0, PALE, case.problem.strokes.depth * TRUTH.ink_level])
    variances = (
        np.array([(own * np.where(labels == 2, INK_SPREAD, 1)), TRUTH.scatter * data.doubt]) ** 2
    )
    shares = variances / (variances.sum(0) + TRUTH.noise**2) * (pixels.residual - own)
    marks, ghost = pixels.layers(case.classes)
    np.testing.assert_allclose(marks, np.maximum(own + shares[0], 0) * data.seen, atol=1.1e-3)
    np.testing.assert_allclose(ghost, pixels.ghost + shares[1], atol=1e-5)


def test_pm_sample_recovers_the_truth(case):
    steps = sheet_steps(case.model)
    assert {v.name for step in steps for v in step.vars} == set(case.point)
    truth = TRUTH._asdict() | {"strength": STRENGTH, "tone": 0}
    options = {"chains": 1, "random_seed": 8, "quiet": True, "compute_convergence_checks": False}
    start = {"noise": 0.06, "scatter": 0.01, "ink_level": 0.5, "strength": 0.2}
    trace = pm.sample(
        150, tune=50, step=steps, model=case.model, var_names=list(truth), initvals=start, **options
    )
    for name, value in truth.items():
        draws = trace.posterior[name].values
        assert abs(draws.mean() - value) < 4 * draws.std() < 0.25


def test_the_steps_refuse_another_model():
    with pytest.raises(InputError, match="RestoredSide"):
        sheet_steps(pm.Model())


def step_names(model):
    return [step.name for step in sheet_steps(model)]


def test_an_added_potential_is_obeyed():
    with build_sheet_model(make_problem(SheetSpec())) as model:
        pm.Potential("no ink", pm.math.where(pm.math.eq(model["labels"], 2), -np.inf, 0))
        assert step_names(model) == ["sheet_fields", "sheet_shades"]
        options = {"chains": 1, "quiet": True, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        trace = pm.sample(3, tune=0, step=sheet_steps(), var_names=["labels"], **options)
        assert trace.posterior.labels.max() == 1
        pm.Potential("faint", -(model["strength"] ** 2))
        assert step_names(model) == ["sheet_shades"]


def test_the_steps_follow_copies_interventions_and_other_data(case):
    assert step_names(case.model.copy()) == step_names(case.model)
    fixed = pm.do(case.model, {"noise": 0.2})
    assert step_names(fixed) == ["sheet_labels", "sheet_fields"]
    point = {name: value for name, value in case.point.items() if name != "noise"}
    wanted = FieldStep(model=case.model, rng=1).step(case.point | {"noise": np.array(0.2)})[0]
    assert FieldStep(model=fixed, rng=1).step(point)[0]["strength"] == wanted["strength"]
    seen = case.problem.data.seen > 0
    blank = pm.observe(case.model, {"density": np.zeros(seen.sum())})
    assert not FieldStep(model=blank).problem.data.density[seen].any()
