"""Geweke's test of some steps.

Sweeps alternate with fresh data, which must leave the joint distribution unchanged. Many short
chains each start from one of PyMC's own prior draws, so the change in a statistic is independent
between chains with mean zero, and its standard error needs no estimate of autocorrelation.
"""

import numpy as np
from scipy import stats
from tiny_models import prior_points

from unbleed.custom_steps.linear.states import LabelSums
from unbleed.models.lattice import agreement, inside_region
from unbleed.models.linear.forward import add_noise, paint, source_means
from unbleed.models.linear.mixing import mix
from unbleed.models.linear.source_draws import neighbour_mean

CHAINS, ROUNDS, FALSE_ALARMS = 400, 4, 1e-3


def noiseless(problem, point):
    mixed = mix(problem["mixing"].value(point), point["sources"])
    return (
        mixed + problem.background.planes(point["background_knots"])
        if problem.background
        else mixed
    )


def statistics(linear, raw):
    problem, point = linear.problem, linear.known(raw)
    values, labels, sources = problem.values(point), point["labels"], point["sources"]
    root_weight = np.sqrt(point.get("weight", 1))
    residual = (problem.data.planes - noiseless(problem, point)) * problem.data.seen * root_weight
    miss = (sources - source_means(problem.spec, values, labels, point.get("edge"))) * root_weight
    off_class = miss**2
    found = {
        "agreement": agreement(labels, problem.spec.neighbours).sum(),
        "labels": labels.mean(),
        "first label": labels.flat[0],
        "sources": sources.mean(),
        "first sources": np.tanh(sources[0, :, 0, :3] ** 2).mean(),
        "residual": np.log((residual**2 / values["noise_var"][..., None, None]).mean()),
        "residual by source": np.tanh((residual[0] * sources[-1]).mean()),
        "spread": np.log((off_class / paint(values["class_var"], labels)).mean()),
    }
    if "smooth_var" in values:
        inside = inside_region(labels, problem.spec.neighbours)[..., 1:, 1:]
        inside = inside[:, None] if labels.ndim == 3 else inside.swapaxes(0, 1)
        steps = (sources[..., 1:, 1:] - neighbour_mean(sources)) ** 2
        found["steps"] = (inside * (steps / values["smooth_var"][..., None, None] - 1)).mean()
    for name, planes in (("noise_cov", residual), ("class_cov", miss)):
        if name in values:
            for axis in (0, 1):
                product = planes.take([0, 1], axis).prod(axis).mean()
                found[f"{name} product {axis}"] = np.tanh(values[name][..., 0, 1] * product).sum()
    if "edge" in point:
        found["inked edges"] = (point["edge"] * labels).mean()
    if "background_knots" in point:
        found["paper by residual"] = (residual[0, 0, 0] * point["background_knots"].flat[0]).mean()
    others = {name: value for name, value in raw.items() if name not in ("labels", "sources")}
    for name, value in (others | values).items():
        if not name.endswith("_cov"):
            value = np.log(value) if name.endswith("_var") else value
            found |= {name: value.mean(), f"{name} last": value.flat[-1]}
            found[f"{name} spread"] = value.std() if value.size > 1 else value.item() ** 2
    return found


def show_data(steps, planes):
    """Swap the data under the steps, keeping the priors and the tuning."""
    data = steps[0].problem.data
    data.planes[..., data.seen] = planes[..., data.seen]
    vars(data).pop("observed", None)
    for step in steps:
        step._moments.clear()
        if hasattr(step, "sums") and isinstance(step.sums, LabelSums):
            step.sums = LabelSums(step.problem)
        for cached in ("lattices", "data", *["posterior"] * (step.name == "step_scale")):
            vars(step).pop(cached, None)


def z_scores(model, steps, measure=statistics, chains=CHAINS, rounds=ROUNDS):
    linear, problem, rng = steps[0].linear, steps[0].problem, np.random.default_rng(3)
    (point, planes), *starts = prior_points(model, chains + 1, seed=4)
    show_data(steps, planes)
    for step, stream in zip(steps, rng.spawn(len(steps)), strict=True):
        step.setup_chain(stream, 20, 0)
    for _ in range(20):
        for step in steps:
            point, _ = step.step(point)
    changes = []
    for step in steps:
        step.stop_tuning()
    for point, planes in starts:
        show_data(steps, planes)
        before = measure(linear, point)
        for _ in range(rounds):
            for step in steps:
                point, _ = step.step(point)
            after, known = measure(linear, point), linear.known(point)
            values, mixed = known | problem.values(known), noiseless(problem, known)
            show_data(steps, add_noise(rng, problem.spec, values, mixed))
        changes.append([float(after[name]) - float(before[name]) for name in before])
    changes = np.array(changes)
    errors = stats.sem(changes)
    return {k: m / e for k, m, e in zip(before, changes.mean(0), errors, strict=True) if e > 1e-12}


def failures(scores):
    limit = stats.norm.isf(FALSE_ALARMS / 2 / len(scores))
    return {name: z for name, z in scores.items() if not abs(z) < limit}
