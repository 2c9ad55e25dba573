"""Tiny models as users might change them, each with the fast steps that must still serve."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from tiny_models import tiny_model

from unbleed.custom_steps import gibbs_steps

FIELDS = "potts_labels collapsed sources"
PARAMETERS = "mixing noise class_mean class_var"
SMOOTH = f"smooth_fields {PARAMETERS} smooth_var step_scale level_shift"
LABELS = (np.indices((2, 5, 5)).sum(0) // 4 % 2).astype("int8")


def tied_variances():
    def tied(name, dims):
        return pm.Deterministic(name, 4 * pm.modelcontext(None)["noise_var"], dims=dims)

    return tiny_model("base", declared={"class_var": tied})


def hierarchies():
    def noise(name, dims):
        spread = pm.HalfNormal("tau", 0.5) * pm.Normal("z", dims=dims)
        return pm.Deterministic(name, pt.exp(pm.Normal("mu", -2.3, 0.4) + spread), dims=dims)

    def mixing(name, dims):
        return pm.Normal(name, pm.Normal("typical", 0.3, 0.2), 0.2, dims=dims)

    return tiny_model("base", declared={"noise_var": noise, "mixing_free": mixing})


def terms_on_labels(variant):
    with tiny_model(variant) as model:
        first, second = model["labels"][..., 0, :, :], model["labels"][..., 1, :, :]
        pm.Potential("apart", -0.7 * (first * second)[..., 0, :2].sum(-1) - 0.5 * second[..., 0, 0])
        pm.Potential("pin", pt.where(pt.eq(model["labels"].ravel()[0], 1), 0, -np.inf))
    return model


def term_on_sources():
    with tiny_model("base") as model:
        pm.Potential("dark", -2 * model["sources"][0, :, 0, :3] ** 2)
    return model


def doubled_noise():
    model = tiny_model("base")
    return pm.do(model, {"noise_var": 2 * model["noise_var"]})


CHANGED = {
    "tied variances": (tied_variances, f"joint {FIELDS} mixing class_mean"),
    "hierarchies": (hierarchies, f"joint {FIELDS} class_mean class_var"),
    "doubled noise": (doubled_noise, f"joint {FIELDS} mixing class_mean class_var"),
    "label terms": (lambda: terms_on_labels("base"), f"{FIELDS} {PARAMETERS}"),
    "terms on own labels": (lambda: terms_on_labels("own labels"), f"{FIELDS} {PARAMETERS} beta"),
    "terms on smooth labels": (lambda: terms_on_labels("smooth"), SMOOTH),
    "source term": (term_on_sources, f"corrected_fields {PARAMETERS}"),
    "fixed mixing": (
        lambda: pm.do(tiny_model("shared"), {"mixing": [[0.8, 0.3], [0.4, 1.1]]}),
        f"{FIELDS} noise class_mean class_var prior",
    ),
    "fixed labels": (
        lambda: pm.do(tiny_model("uneven"), {"labels": LABELS}),
        f"collapsed sources {PARAMETERS} prior",
    ),
    "fixed smooth labels": (lambda: pm.do(tiny_model("smooth"), {"labels": LABELS}), SMOOTH),
}


@cache
def changed(name):
    """The model and its fast steps."""
    model = CHANGED[name][0]()
    return model, gibbs_steps(model)
