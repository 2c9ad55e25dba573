"""A fit's spec and parameters in words. Images and sources count from 1, as the files do."""

from collections.abc import Mapping

import numpy as np

from unbleed.inference.result import Result
from unbleed.models.linear.spec import ModelSpec
from unbleed.phrases import counted

_SUBJECTS = {
    "mixing": "Weight of {source} in {mixture}",
    "class_mean": "Level of {source}",
    "class_var": "Variance of {source}",
    "class_cov": "Covariance of {source}",
    "smooth_var": "Variance between neighbours in {source}",
    "noise_var": "Noise variance of {mixture}",
    "noise_cov": "Noise covariance of {mixture}",
    "beta": "Coupling of neighbouring labels in {source}",
}
_COLOURS = ("red", "green", "blue")


def spec_in_words(spec: ModelSpec) -> str:
    classes = " and ".join(map(str, dict.fromkeys(spec.class_counts)))
    variants = {
        "mix in optical density": spec.density,
        f"lie on paper whose tone can change over {spec.background} pixels": spec.background,
        "have strokes with pale edges": spec.edges,
        "cast a blurred ghost": spec.ghost_blur,
        "are smooth inside each region": spec.source_prior == "smooth",
        "have labels for each channel": spec.channel_labels == "independent",
        "vary by another amount in each class": spec.class_variance == "free",
    }
    sources = ", and ".join(words for words, chosen in variants.items() if chosen)
    noise = f"Student-t with {spec.tails:g} degrees of freedom" if spec.tails else "normal"
    return (
        f"The model has {counted(spec.sources, 'source')} of {classes} classes, which "
        f"{sources or 'mix linearly under even light'}. The noise is {noise}."
    )


def unit_of(entry: str, spec: ModelSpec) -> str:
    level = "log of the light" if spec.density else "share of white"
    units = {"mixing": "ratio", "beta": "log odds an edge", "class_mean": level}
    return units.get(entry.partition("[")[0], f"{level}, squared")


def row_names(result: Result) -> dict[str, str]:
    """By the names in `result.summary()`, such as "class_mean[1, 0, 2]"."""
    names = {}
    for variable, draws in result.tree["posterior"].dataset.items():
        one = draws.isel(chain=0, draw=0)
        for index in np.ndindex(one.shape):
            entry = f"{variable}{list(index) if index else ''}"
            at = dict(zip(map(str, one.dims), index, strict=True))
            names[entry] = _name(str(variable), _without_planes(at, result), result)
    return names


def _without_planes(at: dict[str, int], result: Result) -> dict[str, int]:
    """A plane is one channel of one mixture."""
    if "plane" not in at:
        return at
    channels = result.mixtures.sizes["channel"]
    indices = *divmod(at["plane"], channels), *divmod(at["other_plane"], channels)
    return dict(zip(("mixture", "channel", "other_mixture", "other_channel"), indices, strict=True))


def _name(variable: str, at: Mapping[str, int], result: Result) -> str:
    subject = _SUBJECTS.get(variable, variable.replace("_", " ").capitalize())
    words = {dim: _word(dim, at, result) for dim in at}
    # The second index of a covariance, and a source's own channel, are set against the first.
    rest = [dim for dim in at if f"{{{dim}}}" not in subject and words[dim]]
    others = [dim for dim in rest if dim.startswith("other_") or dim == "source_channel"]
    first = [subject.format_map(words), *(words[dim] for dim in rest if dim not in others)]
    link = " from " if "source_channel" in at else " with "
    return link.join(filter(None, (", ".join(first), ", ".join(words[dim] for dim in others))))


def _word(dim: str, at: Mapping[str, int], result: Result) -> str:
    index, channels = at[dim], result.mixtures.sizes["channel"]
    if dim.endswith("channel"):
        return {1: "", 3: _COLOURS[index % 3]}.get(channels, f"channel {index + 1}")
    if dim == "label":
        several = result.spec.class_counts[at["source"]] > 2
        return "paper" if index == 0 else f"ink {index}" if several else "ink"
    return f"{'image' if dim.endswith('mixture') else dim.replace('_', ' ')} {index + 1}"
