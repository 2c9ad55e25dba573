"""Which variant addresses each statistic that a predictive check can flag."""

from collections.abc import Iterable

from unbleed.errors import InputError
from unbleed.models.linear.spec import ModelSpec

_REMEDIES: dict[str, tuple[tuple[str, object], ...]] = {
    "variance": (("class_variance", "free"),),
    "skewness": (("edges", 0.04), ("density", True)),
    "kurtosis": (("tails", 4),),
    "tail ratio": (("tails", 4),),
    "neighbour correlation": (("background", 24), ("source_prior", "smooth")),
    "sign correlation": (("background", 24), ("source_prior", "smooth")),
    "distant correlation": (("background", 24),),
    "channel correlation": (("correlated_channels", True),),
    "mixture correlation": (("noise", "full"),),
}


def advice_for(spec: ModelSpec, flagged: Iterable[str]) -> str:
    """For each statistic, the first remedy that `spec` lacks and would allow."""
    tried: dict[str, list[str]] = {}
    flagged = [each for each in flagged if each != "median deviation"] or ["variance"]
    if spec.tails and {"kurtosis", "tail ratio"}.intersection(flagged):
        tried[f"another value than tails={spec.tails!r}, or none,"] = ["the tails"]
    # Any other flaw also shows in the variance, and on real ink a free class swallows the ghost.
    for statistic in (each for each in flagged if each != "variance" or len(flagged) == 1):
        for name, value in _REMEDIES.get(statistic, ()):
            if name not in spec.changes() and _allows(spec, name, value):
                tried.setdefault(f"{name}={value!r}", []).append(statistic)
                break
    if not tried:
        return "No further variant of this spec addresses that."
    listed = "; ".join(f"{change} for {' and '.join(why)}" for change, why in tried.items())
    suits_preset = len(tried) > 1 and _allows(spec, "correlated_channels", True)
    several = " ModelSpec.real_paper() combines such variants." if suits_preset else ""
    return f"Try {listed}.{several}"


def _allows(spec: ModelSpec, name: str, value: object) -> bool:
    try:
        spec.replace(**{name: value})
    except InputError:
        return False
    return True
