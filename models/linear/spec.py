"""What to fit: the choice of variant and its priors."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from numbers import Real
from typing import Any, Literal, Self, get_args

from unbleed.errors import InputError, one_of, whole_number

MAX_MIXTURES, MAX_SOURCES, MAX_CLASSES, MAX_JOINT_CLASSES = 16, 4, 16, 256
_LARGEST = 1e36  # and its inverse the smallest: pixels are single-precision floats

ChannelMixing = Literal["separate", "shared", "cross"]
ChannelLabels = Literal["shared", "independent"]
SourcePrior = Literal["independent", "smooth"]
ClassVariance = Literal["tied", "free"]
Noise = Literal["diagonal", "full", "known"]
MixingPrior = Literal["flat", "gaussian", "positive"]
CHOICES = {
    "channel_mixing": get_args(ChannelMixing),
    "channel_labels": get_args(ChannelLabels),
    "source_prior": get_args(SourcePrior),
    "class_variance": get_args(ClassVariance),
    "noise": get_args(Noise),
    "mixing_prior": get_args(MixingPrior),
    "neighbours": (4, 8),
}
_CONFLICTS = {
    (("channel_mixing", "cross"), ("channel_labels", "independent")): (
        "channels that mix with each other can't be labelled one at a time"
    ),
    (("channel_mixing", "cross"), ("source_prior", "smooth")): (
        "the smooth step integrates a source out one channel at a time, "
        "and cross-channel mixing couples the channels"
    ),
}
# Variants whose steps treat a pixel's planes as one vector, with its sources integrated out.
_EXTENSIONS = ("background", "correlated_channels", "tails", "edges")
_WITHOUT_EXTENSIONS = {
    ("source_prior", "smooth"): "its step integrates the sources out, which smooth ones can't be",
    ("channel_labels", "independent"): "its step labels all channels of a pixel together",
}
_OPTIONAL_RANGES = {
    "tails": (2, math.inf, "degrees of freedom above 2"),
    "edges": (0, 1, "a chance between 0 and 1, or 'learn'"),
}
_REAL_PAPER = {
    "background": 24,
    "density": True,
    "correlated_channels": True,
    "tails": 2.5,
    "edges": 0.04,
    "beta": 0.5,
    "neighbours": 8,
    "mixing_prior": "gaussian",
}
FOR_SCANS = {"edges": "learn", "ghost_blur": True, "stray_hue": True}  # what files get besides
_REAL_PAPER_PRIORS = {"mixing_mean": 0.3, "mixing_sd": 0.2}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _in_range(name: str, value: Any, least: float = 0.0) -> float:
    if value and not least <= abs(value) <= _LARGEST:
        size = "large" if abs(value) > 1 else "small"
        raise InputError(f"{name} is too {size} to compute with: {value!r}")
    return float(value)


def _positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if not (_is_number(value) and (value > 0 or (or_zero and value == 0))):
        least = "of 0 or more" if or_zero else "above 0"
        raise InputError(f"{name} must be a number {least}, not {value!r}")
    return _in_range(name, value, 0 if or_zero else 1 / _LARGEST)


def _each(value: Any, check: Any) -> Any:
    """Check a number, or each number of nested sequences, which come back as tuples."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return tuple(_each(item, check) for item in value)
    return check(value)


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Hyperparameters, in the data's units. Those left at None are scaled to the data.

    Class means are normal. Variances are inverse gamma; full noise has the inverse Wishart with
    that distribution on its diagonal. The free mixing entries are uniform within `mixing_bound`
    ("flat"), normal ("gaussian") or gamma ("positive"), the last two with `mixing_mean` and
    `mixing_sd`. An inferred beta is uniform up to `beta_max`. A background's knots are normal about
    the paper's level, with `background_sd`. With `density`, the units are those of the data's
    logarithm.
    """

    class_mean_centre: float | None = None
    class_mean_sd: float | None = None
    class_var_shape: float = 2.0
    class_var_scale: float | None = None
    smooth_var_shape: float = 2.0
    smooth_var_scale: float | None = None
    noise_shape: float = 2.0
    noise_scale: float | None = None
    mixing_bound: float | None = None
    mixing_mean: float | None = None
    mixing_sd: float | None = None
    beta_max: float = 4.0
    background_sd: float | None = None

    def __post_init__(self) -> None:
        for entry in fields(self):
            name, value = entry.name, getattr(self, entry.name)
            if value is None and entry.default is None:
                continue
            if name not in ("class_mean_centre", "mixing_mean"):
                _positive(name, value)
            elif not _is_number(value):
                raise InputError(f"{name} must be a number, not {value!r}")
            object.__setattr__(self, name, _in_range(name, value))


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """A variant of the model x = A s + noise, with a Potts label field behind each source.

    Parameters
    ----------
    sources : int
    classes : int, or one for each source
    beta : float, "infer", or one of these for each source
        The Potts coupling for each edge.
    neighbours : 4 or 8
    channel_mixing : "separate", "shared" or "cross"
        A mixing matrix for each channel, one for all, or one that also mixes the channels.
    channel_labels : "shared" or "independent"
        With "independent" each channel has its own labels, which are merged at the end.
    source_prior : "independent" or "smooth"
        Whether pixels inside a region follow their class or their neighbours.
    class_variance : "tied" or "free"
        One variance for all classes of a source, or one for each.
    noise : "diagonal", "full" or "known"
    noise_sd : float, or nested by mixture and then channel
        The known noise level. Giving it sets `noise` to "known".
    mixing_prior : "flat", "gaussian" or "positive"
    anchors : one mixture (from 0) for each source, optional
        Where each source has unit weight. By default, where it is strongest.
    background : int, optional
        Infer a smooth background for each mixture, with knots about this many pixels apart.
        It stands for the paper, so class 0 of each source is at 0.
    density : bool
        Mix in optical density, so that ghosts and lighting multiply.
    correlated_channels : bool
        Classes, and noise that isn't known, have covariances between the channels.
    tails : float, optional
        Student-t tails with these degrees of freedom, above 2, for sources and noise together.
    edges : float or "learn", optional
        The prior chance that an inked pixel is only partly ink. The rest is paper: class 0.
        With "learn", `separate` measures this and `edge_cover` on the strokes of a first fit.
    edge_cover : float, or one for each source
        The share of such a pixel that is ink.
    ghost_blur : bool
        With two mixtures, first take off each the halo of the other's blurred ghost.
    stray_hue : bool
        With a background, label dark marks of another hue than the ink's by their darkest
        channel.
    priors : Priors

    Examples
    --------
    >>> ModelSpec(classes=(2, 3)).replace(noise_sd=0.02)
    ModelSpec(classes=(2, 3), noise='known', noise_sd=0.02)
    """

    sources: int = 2
    classes: int | tuple[int, ...] = 2
    beta: float | Literal["infer"] | tuple[float | Literal["infer"], ...] = 1.5
    neighbours: int = 4
    channel_mixing: ChannelMixing = "separate"
    channel_labels: ChannelLabels = "shared"
    source_prior: SourcePrior = "independent"
    class_variance: ClassVariance = "tied"
    noise: Noise = "diagonal"
    noise_sd: float | tuple[Any, ...] | None = None
    mixing_prior: MixingPrior = "flat"
    anchors: tuple[int, ...] | None = None
    background: int | None = None
    density: bool = False
    correlated_channels: bool = False
    tails: float | None = None
    edges: float | Literal["learn"] | None = None
    edge_cover: float | tuple[float, ...] = 1 / 3
    ghost_blur: bool = False
    stray_hue: bool = False
    priors: Priors = field(default_factory=Priors)

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            one_of(name, getattr(self, name), allowed)
        for name, value in self._checked_numbers().items():
            object.__setattr__(self, name, value)
        if self.noise_sd is not None and self.noise == "diagonal":
            object.__setattr__(self, "noise", "known")
        self._refuse_conflicts()

    def _checked_numbers(self) -> dict[str, Any]:
        def coupling(value: Any) -> Any:
            return value if value == "infer" else _positive("beta", value, or_zero=True)

        def cover(value: Any) -> float:
            if not (_is_number(value) and 0 < value < 1):
                raise InputError(f"edge_cover must be a share between 0 and 1, not {value!r}")
            return float(value)

        checked = {
            "sources": whole_number("sources", self.sources, 1, MAX_SOURCES),
            "neighbours": int(self.neighbours),
            "classes": _each(self.classes, lambda k: whole_number("classes", k, 1, MAX_CLASSES)),
            "beta": _each(self.beta, coupling),
            "edge_cover": _each(self.edge_cover, cover),
        }
        if self.noise_sd is not None:
            checked["noise_sd"] = _each(self.noise_sd, lambda sd: _positive("noise_sd", sd))
        for name in ("density", "correlated_channels", "ghost_blur", "stray_hue"):
            one_of(name, getattr(self, name), (False, True))
            checked[name] = bool(getattr(self, name))
        if self.background is not None:
            if isinstance(self.background, bool):
                raise InputError("background is the pixels between its knots, such as 32, or None")
            checked["background"] = whole_number("background", self.background, 2)
        for name, (low, high, meaning) in _OPTIONAL_RANGES.items():
            if (value := getattr(self, name)) is not None and (name, value) != ("edges", "learn"):
                if not (_is_number(value) and low < value < high):
                    raise InputError(f"{name} must be {meaning}, or None, not {value!r}")
                checked[name] = _in_range(name, value)
        if self.anchors is not None:
            rows = _each(
                self.anchors, lambda row: whole_number("an anchor", row, 0, MAX_MIXTURES - 1)
            )
            checked["anchors"] = rows if isinstance(rows, tuple) else (rows,)
        for name in ("classes", "beta", "edge_cover", "anchors"):
            given = checked.get(name)
            if isinstance(given, tuple) and (
                len(given) != self.sources or any(isinstance(item, tuple) for item in given)
            ):
                raise InputError(f"{name} needs one value for each of {self.sources} sources")
        if isinstance(self.priors, Mapping):
            if unknown := ", ".join(set(self.priors) - set(vars(Priors()))):
                raise InputError(f"no prior {unknown}; there are {', '.join(vars(Priors()))}")
            checked["priors"] = Priors(**self.priors)
        elif not isinstance(self.priors, Priors):
            raise InputError(f"priors must be a Priors, not {self.priors!r}")
        return checked

    def _refuse_conflicts(self) -> None:
        for choices, reason in _CONFLICTS.items():
            if all(getattr(self, name) == value for name, value in choices):
                both = " with ".join(f"{name}={value!r}" for name, value in choices)
                raise InputError(f"{both} is not supported: {reason}")
        for (name, value), reason in _WITHOUT_EXTENSIONS.items():
            if getattr(self, name) == value and (chosen := extensions(self)):
                raise InputError(f"{chosen[0]} with {name}={value!r} is not supported: {reason}")
        if (self.noise == "known") != (self.noise_sd is not None):
            raise InputError("noise='known' and noise_sd go together: give both or neither")
        if self.edge_cover != ModelSpec.edge_cover and self.edges in (None, "learn"):
            raise InputError(f"edge_cover needs a number for edges, not {self.edges!r}")
        if self.anchors and len(set(self.anchors)) < self.sources:
            raise InputError(f"each source needs its own anchor mixture, not {self.anchors}")
        joint = math.prod(count + bool(self.edges) * (count - 1) for count in self.class_counts)
        if joint > MAX_JOINT_CLASSES:
            what = "classes and edges" if self.edges else "classes"
            raise InputError(
                f"the sources' {what} make {joint} joint classes; the limit is {MAX_JOINT_CLASSES}"
            )
        mean = self.priors.mixing_mean
        if self.mixing_prior == "positive" and mean is not None and mean <= 0:
            raise InputError(f"a positive mixing prior needs mixing_mean above 0, not {mean}")

    @property
    def class_counts(self) -> tuple[int, ...]:
        return self.classes if isinstance(self.classes, tuple) else (self.classes,) * self.sources

    @property
    def betas(self) -> tuple[Any, ...]:
        return self.beta if isinstance(self.beta, tuple) else (self.beta,) * self.sources

    @property
    def edge_covers(self) -> tuple[float, ...]:
        cover = self.edge_cover
        return cover if isinstance(cover, tuple) else (cover,) * self.sources

    @property
    def edge_chance(self) -> float:
        if self.edges == "learn":
            raise InputError("only separate can learn the edges; take the spec of its result")
        return self.edges or 0.0

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Su and Mohammad-Djafari's settings. Their beta of 1.75 counts each edge twice."""
        noise = "known" if changes.get("noise_sd") is not None else "full"
        return cls(**{"beta": 3.5, "class_variance": "free", "noise": noise, **changes})

    @classmethod
    def real_paper(cls, **changes: Any) -> Self:
        """The settings that suit scans best. A dict of `priors` is added to this preset's own."""
        noise = "known" if changes.get("noise_sd") is not None else "full"
        if isinstance(priors := changes.get("priors", {}), Mapping):
            changes["priors"] = {**_REAL_PAPER_PRIORS, **priors}
        return cls(**{**_REAL_PAPER, "noise": noise, **changes})

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, from which `ModelSpec(**values)` makes the same spec."""
        return asdict(self)

    def changes(self) -> dict[str, Any]:
        """The fields that differ from the defaults."""
        default = ModelSpec()
        return {k: value for k, value in vars(self).items() if value != getattr(default, k)}

    def __repr__(self) -> str:
        """From the defaults or from the preset for real paper, whichever is shorter."""
        forms = []
        for name, base in (("ModelSpec", ModelSpec()), ("ModelSpec.real_paper", self.real_paper())):
            changed = (f"{k}={v!r}" for k, v in vars(self).items() if v != getattr(base, k))
            forms.append(f"{name}({', '.join(changed)})")
        return min(forms, key=len)


def extensions(spec: ModelSpec) -> list[str]:
    """The names of the chosen variants that need the extended steps."""
    return [name for name in _EXTENSIONS if getattr(spec, name)]


def suits_real_paper(changes: Mapping[str, Any]) -> bool:
    return not any(changes.get(name) == value for name, value in _WITHOUT_EXTENSIONS)


def require_steps(spec: ModelSpec, collapsed: bool) -> None:
    if not collapsed and (chosen := extensions(spec)):
        raise InputError(f"collapsed=False leaves the paper's updates, and none is for {chosen[0]}")


def checked_spec(spec: Any) -> ModelSpec:
    """The default for None."""
    if spec is not None and not isinstance(spec, ModelSpec):
        raise InputError(
            f"spec must be a ModelSpec, not {type(spec).__name__}; give the mixtures as one list"
        )
    return spec or ModelSpec()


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
    alone = len(flagged) == 1 and not spec.background
    for statistic in (each for each in flagged if each != "variance" or alone):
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
