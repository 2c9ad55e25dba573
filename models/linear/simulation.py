"""The paper's experiment, and the same experiment for each variant."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from unbleed.errors import InputError
from unbleed.models.linear.background import KNOTS, Background
from unbleed.models.linear.classes import channel_distribution
from unbleed.models.linear.forward import add_noise, draw_pixel_fields, draw_sources
from unbleed.models.linear.mixing import mix, mixing_form
from unbleed.models.linear.mixtures import WIDEST_SCALE
from unbleed.models.linear.noise import noise_distribution
from unbleed.models.linear.problem import source_distribution
from unbleed.models.linear.scale import scale_for
from unbleed.models.linear.spec import ModelSpec
from unbleed.models.potts_draws import draw_potts
from unbleed.models.text import render_text

_PAPER, _INK, _TINT = 0.85, 0.25, 0.05
_STAINS = 0.06  # the standard deviation of a background's knots
_INK_SPREAD = 1.5  # of the darkest class against the lightest, when variances are free


@dataclass(frozen=True, eq=False)
class Simulation:
    """Mixtures `x` (mixture, y, x, channel) and the truth, laid out as in a result."""

    x: np.ndarray
    sources: np.ndarray
    labels: np.ndarray
    parameters: dict[str, np.ndarray]


def simulate(
    spec: ModelSpec | None = None,
    *,
    shape: tuple[int, int] = (240, 300),
    channels: int = 3,
    mixtures: int | None = None,
    snr: float = 20.0,
    spread: float = 0.04,
    crosstalk: tuple[float, float] = (0.2, 0.45),
    labels: Literal["text", "potts"] = "text",
    seed: int | None = 0,
) -> Simulation:
    """Mix made-up pages as `spec` says. The defaults are the experiment in the paper's section 4.

    Parameters
    ----------
    mixtures : int, optional
        By default as many as the sources. Source j has unit weight in mixture j.
    snr : float
        Each plane's variance over that of its noise, in dB. Unused if the spec states the noise.
    spread : float
        The standard deviation within a class. Ink and paper are about 0.6 apart.
    crosstalk : (low, high)
        The range of a source's weight in the other mixtures.
    labels : "text" or "potts"
        Rendered text, or a draw from the Potts prior at the spec's beta.

    Returns
    -------
    Simulation
        The mixtures `x` (mixture, y, x, channel), with the true sources, labels and parameters.

    Examples
    --------
    >>> simulate(shape=(48, 60)).x.shape
    (2, 48, 60, 3)
    """
    spec, rng = spec or ModelSpec(), np.random.default_rng(seed)
    count = mixtures or spec.sources
    if count < spec.sources:
        raise InputError(f"{spec.sources} sources need at least as many mixtures, not {count}")
    if labels not in ("text", "potts") or (labels == "potts" and "infer" in spec.betas):
        raise InputError("labels must be 'text', or 'potts' with a number for the spec's beta")
    fields = np.array(
        [
            _lettering(rng, shape, classes)
            if labels == "text"
            else draw_potts(rng, shape, beta, classes, spec.neighbours)
            for classes, beta in zip(spec.class_counts, spec.betas, strict=True)
        ]
    )
    values = _class_parameters(rng, spec, channels, spread)
    form = mixing_form(spec, count, channels)
    values["mixing"] = form.anchored(form.simulated(rng, crosstalk), np.arange(spec.sources))
    hidden = draw_pixel_fields(rng, spec, shape)
    sources = draw_sources(rng, spec, values | hidden, fields)
    mixed = mix(values["mixing"], sources)
    variance = mixed.var((2, 3)) / 10 ** (snr / 10)
    values |= noise_distribution(spec, count, channels).simulated(variance)
    if spec.background:
        background, level = Background(shape, spec.background), _levels(spec)[0]
        values[KNOTS] = level + _STAINS * rng.standard_normal((count, *background.shape, 1))
        values[KNOTS] = values[KNOTS].repeat(channels, 3)
        mixed = mixed + background.planes(values[KNOTS])
    x = scale_for(spec, 1).back(add_noise(rng, spec, values | hidden, mixed))
    if spec.density:  # heavy tails in a logarithm now and then pass what `separate` takes
        x = np.minimum(x, WIDEST_SCALE / 2)
    return Simulation(np.moveaxis(x, 1, 3), np.moveaxis(sources, 1, 3), fields, values)


def _lettering(rng: np.random.Generator, shape: tuple[int, int], classes: int) -> np.ndarray:
    """Text whose ink changes class in vertical stripes."""
    # About an eighth is ink. Near a fifth the kurtosis vanishes, and ICA would be no fair rival.
    inked = render_text(rng, shape, spacing=1.6) > 0.5
    stripe = (np.arange(shape[1]) + rng.integers(40)) // 20 % max(classes - 1, 1)
    return (inked * (stripe + 1) * (classes > 1)).astype(np.int8)


def _class_parameters(
    rng: np.random.Generator, spec: ModelSpec, channels: int, spread: float
) -> dict[str, np.ndarray]:
    depth = np.full((spec.sources, max(spec.class_counts), channels), np.nan)
    for source, classes in enumerate(spec.class_counts):
        depth[source, :classes] = np.linspace(0, 1, classes)[:, None]
    tint = rng.uniform(-_TINT, _TINT, depth.shape)
    paper, ink = _levels(spec)
    values = {"class_mean": paper + (ink - paper) * depth + tint}
    if spec.background:
        values["class_mean"] -= values["class_mean"][:, :1]
    values["class_var"] = np.full((spec.sources, channels), spread**2)
    values |= source_distribution(spec).simulated(values["class_var"])
    if spec.class_variance == "free":
        values["class_var"] = (spread * _INK_SPREAD**depth) ** 2
    # A spare class has no variance, but its matrix must have a root.
    return values | channel_distribution(spec).simulated(np.nan_to_num(values["class_var"], nan=1))


def _levels(spec: ModelSpec) -> np.ndarray:
    """Of paper and ink, on the scale on which they mix."""
    return np.log([_PAPER, _INK]) if spec.density else np.array([_PAPER, _INK])
