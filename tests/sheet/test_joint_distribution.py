"""Geweke's test of the sheet model's steps; see `geweke`. All that is simulated comes from PyMC."""

import itertools

import numpy as np
import pymc as pm
import pytest
from geweke import failures
from pytensor.graph.replace import clone_replace
from scipy import special, stats
from sheet.regions import made_region

from unbleed.custom_steps.sheet import sheet_steps, site_kernels, sites
from unbleed.custom_steps.sheet.state import State
from unbleed.custom_steps.sheet.steps import ParameterStep, ThroughStep
from unbleed.models.sheet.build import build_sheet_model

CHAINS, ROUNDS = 500, 2


class Joint:
    def __init__(self):
        self.region = made_region((1, 3))
        model = self.model = build_sheet_model(self.region, {})
        # The potentials are part of the labels' prior. The sides are independent under it.
        prior = model.compile_logp([model["labels"], *model.potentials], mode="FAST_COMPILE")
        self.fields, start = (
            np.array([*itertools.product(range(4), repeat=3)], np.int8),
            model.initial_point(),
        )
        self.chances = [
            special.softmax(
                [prior(start | {"labels": np.array([[z], [0 * z]])[::order]}) for z in self.fields]
            )
            for order in (1, -1)
        ]
        self.others = [each for each in model.free_RVs if each.name != "labels"]
        self.draw_others = self.given([model["labels"]], self.others)
        self.draw_data = self.given(model.free_RVs, [model["density"]])

    @staticmethod
    def given(known, wanted):
        inputs = [each.type(each.name) for each in known]
        outputs = clone_replace(wanted, dict(zip(known, inputs, strict=True)))
        return pm.compile(
            inputs, outputs, random_seed=1, mode="FAST_COMPILE", on_unused_input="ignore"
        )

    def prior_point(self, rng):
        labels = np.array([[rng.choice(self.fields, p=chances)] for chances in self.chances])
        drawn = zip(self.others, self.draw_others(labels), strict=True)
        return {"labels": labels} | {each.name: np.array(value) for each, value in drawn}

    def z_scores(self, kinds, chains=CHAINS):
        rng, changes = np.random.default_rng(0), []
        steps = [
            step for step in sheet_steps(self.model) if step.name.removeprefix("sheet_") in kinds
        ]
        for step, stream in zip(steps, rng.spawn(len(steps)), strict=True):
            step.rng = stream
        for _ in range(chains):
            point, change = self.prior_point(rng), 0
            for _ in range(ROUNDS):
                (data,) = self.draw_data(**point)
                for step in steps:
                    step.constants.region.darkness[self.region.seen] = data
                before = statistics(steps[0].constants, point)
                for step in steps:
                    point = step.step(point)[0]
                after = statistics(steps[0].constants, point)
                change += np.subtract([*after.values()], [*before.values()])
            changes.append(change)
        scores = zip(after, np.mean(changes, axis=0), stats.sem(changes), strict=True)
        return {name: mean / error for name, mean, error in scores if error > 1e-12}


def statistics(constants, point):
    state = State(constants, point)
    misfit = state.deviation**2 / state.variance
    found = {f"class {k}": np.mean(point["labels"] == k) for k in range(4)}
    found |= {
        "agreement": np.mean(np.diff(point["labels"]) == 0),
        "front misfit": np.log(misfit[0].mean()),
        "back misfit": np.log(misfit[1].mean()),
        "deviance": (constants.seen * (misfit + np.log(state.variance))).sum(),
        "ghost": state.behind.mean(),
        "miss by ghost": np.tanh(10 * state.deviation * state.behind).mean(),
        "shown marks": np.mean(state.marks**2),
    }
    for name, value in point.items():
        found |= {name: value.mean(), f"{name} squared": np.log(np.mean(value**2.0) + 0.01)}
    return found


@pytest.fixture(scope="module")
def joint():
    return Joint()


def test_the_steps_keep_the_joint_distribution(joint):
    assert not failures(joint.z_scores({"labels", "through", "fields", "parameters"}))


def test_accepting_every_mark_is_noticed(joint, monkeypatch):
    sweep = site_kernels.sweep_side

    def deaf(own, cast, other, *rest):
        sweep(own, cast, other._replace(exposure=0 * other.exposure), *rest)

    monkeypatch.setattr(sites.site_kernels, "sweep_side", deaf)
    assert failures(joint.z_scores({"labels"}, 300))


def test_a_through_mark_that_ignores_the_data_is_noticed(joint, monkeypatch):
    def blind(self, point):
        return {"through": self.rng.standard_normal(point["through"].shape)}

    monkeypatch.setattr(ThroughStep, "update", blind)
    assert failures(joint.z_scores({"through"}, 300))


def test_parameters_that_ignore_the_data_are_noticed(joint, monkeypatch):
    redraw = ParameterStep._redraw

    def blind(self, state, name, side, likelihood, count):
        return redraw(self, state, name, side, lambda factor: 0.0, count)

    monkeypatch.setattr(ParameterStep, "_redraw", blind)
    assert failures(joint.z_scores({"parameters"}, 300))
