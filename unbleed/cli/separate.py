"""`unbleed separate`"""

from typing import Annotated, Any, Literal

import typer
from typer import Option

from unbleed.cli.console import INTERRUPTED, Force, Output, Quiet, Seed, compile_notice, say
from unbleed.cli.fitting import (
    PRESETS,
    Chains,
    Draws,
    Images,
    Mirror,
    PresetName,
    Tune,
    assignments,
    draw_off_screen,
    value_of,
)
from unbleed.errors import InputError
from unbleed.models.linear.spec import (
    FOR_SCANS,
    MAX_MIXTURES,
    MAX_SOURCES,
    ChannelLabels,
    ChannelMixing,
    ClassVariance,
    MixingPrior,
    ModelSpec,
    Noise,
    Priors,
    SourcePrior,
    suits_real_paper,
)

_DEFAULT = ModelSpec.real_paper(**FOR_SCANS)
_EACH = "one value, or one for each source with commas between"
_PRIOR_NAMES = ", ".join(vars(Priors()))


def _field(name: str, meaning: str) -> Any:
    """An option that is None unless given, so that it overrides the preset only then."""
    return Option(help=f"{meaning}  [default: {getattr(_DEFAULT, name)}]", show_default=False)


def separate(
    images: Images,
    output: Output,
    mirror: Mirror = None,
    engine: Annotated[
        Literal["gibbs", "mean-field"] | None,
        Option(
            help="Exact draws, or a fast approximation.  [default: mean-field, but gibbs with "
            "a --preset or an option of sampling]"
        ),
    ] = None,
    preset: Annotated[
        PresetName | None,
        Option(
            help="The settings that the other options change: default is ModelSpec(), the "
            "paper's model with even light.  [default: real-paper]"
        ),
    ] = None,
    sources: Annotated[int | None, _field("sources", "Sources to find.")] = None,
    classes: Annotated[str | None, _field("classes", f"Classes: {_EACH}.")] = None,
    beta: Annotated[str | None, _field("beta", f"Potts coupling, or 'infer': {_EACH}.")] = None,
    neighbours: Annotated[int | None, _field("neighbours", "4 or 8.")] = None,
    channel_mixing: Annotated[
        ChannelMixing | None, _field("channel_mixing", "A matrix for each channel, or for all.")
    ] = None,
    channel_labels: Annotated[
        ChannelLabels | None, _field("channel_labels", "Labels for all channels, or for each.")
    ] = None,
    source_prior: Annotated[
        SourcePrior | None, _field("source_prior", "Whether pixels follow their neighbours.")
    ] = None,
    class_variance: Annotated[
        ClassVariance | None, _field("class_variance", "One for a source, or for each class.")
    ] = None,
    noise: Annotated[Noise | None, _field("noise", "The noise between mixtures.")] = None,
    noise_sd: Annotated[
        str | None, Option(help="Known noise, with white at 1: one value, or one for each image.")
    ] = None,
    mixing_prior: Annotated[MixingPrior | None, _field("mixing_prior", "On the weights.")] = None,
    anchors: Annotated[
        str | None, Option(help="For each source, the image (from 1) that sets its scale.")
    ] = None,
    prior: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help=f"A hyperparameter: {_PRIOR_NAMES}. May be repeated."),
    ] = None,
    chains: Chains = None,
    draws: Draws = None,
    tune: Tune = None,
    max_draws: Annotated[
        int | None, Option(min=1, help="Go on until converged, up to this many draws a chain.")
    ] = None,
    iterations: Annotated[int, Option(min=1, help="The most that mean field may take.")] = 500,
    seed: Seed = 0,
    force: Force = False,
    quiet: Quiet = False,
    background: Annotated[
        str | None, _field("background", "Pixels between a smooth background's knots, or none.")
    ] = None,
    density: Annotated[bool | None, _field("density", "Mix in optical density.")] = None,
    correlated_channels: Annotated[
        bool | None, _field("correlated_channels", "Covariances between the channels.")
    ] = None,
    tails: Annotated[
        str | None, _field("tails", "Degrees of freedom of Student-t tails, or none.")
    ] = None,
    edges: Annotated[
        str | None, _field("edges", "The chance that an inked pixel is partly paper, or none.")
    ] = None,
    edge_cover: Annotated[
        str | None, Option(help=f"With a number for --edges, its share of ink: {_EACH}.")
    ] = None,
    ghost_blur: Annotated[
        bool | None, _field("ghost_blur", "Of two images, take off the halo of each ghost first.")
    ] = None,
    stray_hue: Annotated[
        bool | None, _field("stray_hue", "Label marks of another hue by their darkest channel.")
    ] = None,
) -> None:
    """Separate registered images or bands into sources, with labels and a posterior."""
    given = {name: value for name, value in locals().items() if name in vars(_DEFAULT)}
    for_scans = not preset and suits_real_paper(given)
    base = preset or ("real-paper" if for_scans else "default")
    is_open = for_scans and not prior and all(value is None for value in given.values())
    if for_scans:
        given |= {name: value for name, value in FOR_SCANS.items() if given[name] is None}
    spec = _spec(base, given, assignments("--prior", prior))
    draw_off_screen()
    from unbleed.inference.linear.inputs import read_images, scan_pixels
    from unbleed.outputs import guard_outputs

    scans = read_images(images)
    count = len(scan_pixels(scans))
    if spec.anchors and max(spec.anchors) >= count:
        raise InputError(f"--anchors names image {max(spec.anchors) + 1}, but there are {count}")
    from unbleed.separation.driver import default_engine
    from unbleed.separation.driver import separate as fit
    from unbleed.separation.writing import output_paths, write_separation

    most = min(MAX_SOURCES, count) if is_open else spec.sources
    guard_outputs(output_paths(output, most, scans[0].suffix), inputs=images, force=force)
    with compile_notice(quiet):
        result = fit(
            scans,
            None if is_open else spec,
            engine=engine or default_engine(for_scans, chains, draws, tune, max_draws),
            chains=chains,
            draws=draws,
            tune=tune,
            max_draws=max_draws,
            iterations=iterations,
            seed=seed,
            mirror=mirror or (),
            progress=not quiet,
        )
    assessment = write_separation(result, output, scans, set(mirror or ()), force)
    if not quiet and not result.warnings:
        say(str(result.verdict))
    if assessment and assessment.outcome != "separated":
        say(" ".join([f"Warning: {assessment}", *assessment.advice]))
    elif assessment and not quiet:
        say(str(assessment))
    if not quiet:
        say(f"Wrote {output / 'report.html'}")
    if result.interrupted:
        raise typer.Exit(INTERRUPTED)


def _spec(preset: str, given: dict[str, Any], priors: Any) -> ModelSpec:
    changes = {
        k: value_of(v) if isinstance(v, str) else v for k, v in given.items() if v is not None
    }
    if "anchors" in changes:
        rows = changes["anchors"] if isinstance(changes["anchors"], tuple) else [changes["anchors"]]
        if not all(isinstance(row, int) and 0 < row <= MAX_MIXTURES for row in rows):
            raise InputError(
                f"--anchors counts images from 1 to {MAX_MIXTURES}, not {given['anchors']!r}"
            )
        if len(set(rows)) < len(rows):
            raise InputError(
                f"--anchors needs another image for each source, not {given['anchors']!r}"
            )
        changes["anchors"] = tuple(row - 1 for row in rows)
    return PRESETS[preset](**changes, priors=priors)
