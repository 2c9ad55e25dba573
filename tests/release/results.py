"""A few results of whichever unbleed is importable, as plain data.

Run this file on a release to write that release's record.
"""

import json
import sys
import warnings
from pathlib import Path

import unbleed
from unbleed.models import build_model, simulate

SPECS = {
    "default": {},
    "paper": {"class_variance": "free", "noise": "full", "beta": "infer"},
    "cross": {"channel_mixing": "cross", "classes": (2, 3), "noise_sd": 0.03},
    "smooth": {"source_prior": "smooth", "channel_labels": "independent"},
}
SHAPE = (48, 60)


def layout(tree):
    return {
        f"{node.path}/{name}": list(array.dims)
        for node in tree.subtree
        for name, array in node.data_vars.items()
    }


def model_record(name):
    spec = unbleed.ModelSpec(**SPECS[name])
    model = build_model(simulate(spec, shape=(6, 40)).x, spec)
    start = model.initial_point()
    point = start | {"labels": 0 * start["labels"], "sources": 0 * start["sources"] + 0.8}
    return {
        "dims": {name: list(dims) for name, dims in model.named_vars_to_dims.items()},
        "steps": [step.name for step in unbleed.custom_steps.gibbs_steps(model)],
        "logp": float(model.compile_logp(mode="FAST_COMPILE")(point)),
    }


def gibbs_record(name, draws):
    spec = unbleed.ModelSpec(**SPECS[name])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", unbleed.UnbleedWarning)
        fit = unbleed.separate(simulate(spec, shape=SHAPE).x, spec, draws=draws)
    table = fit.summary()
    return {
        "layout": layout(fit.tree),
        "attrs": sorted(fit.tree.attrs),
        "settings": fit.settings,
        "columns": list(table),
        "means": table.loc[~table.fixed, ["mean", "mcse_mean"]].T.to_dict("list"),
    }


def mean_field_record():
    fit = unbleed.separate(simulate(shape=SHAPE).x, engine="mean-field")
    return fit.summary().estimate.to_dict() | {"ink": float(fit.labels.mean())}


if __name__ == "__main__":
    record = {
        "models": {name: model_record(name) for name in SPECS},
        "gibbs": {name: gibbs_record(name, 400 if name == "default" else 10) for name in SPECS},
        "mean field": mean_field_record(),
    }
    for name, each in record["gibbs"].items():
        if name != "default":
            del each["means"]
    (Path(sys.argv[1]) / "results.json").write_text(json.dumps(record, indent=1) + "\n")
