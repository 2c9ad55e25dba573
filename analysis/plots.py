"""Pictures of a fit. Each function returns its Matplotlib figure."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from scipy.special import expit

from unbleed.analysis.checks import Check, residuals
from unbleed.analysis.comparison import matched_ink
from unbleed.analysis.diagnostics import diagnose, disagreement
from unbleed.analysis.draws import XARRAY_RENAMING, entries, even_chains
from unbleed.analysis.fit import Fit, data_planes, mean_values, require_draws, sd_name
from unbleed.errors import InputError, counted, ignoring
from unbleed.models.family import SAMPLE_DIMS, LinearMixture

_PANEL_INCHES, _LONGEST_SIDE, _MOST_ENTRIES = 2.8, 1200, 20
_ODDS_BINS, _FEWEST_IN_BIN = np.arange(-6.5, 7), 20


def _grid(rows: int, columns: int, shape: Sequence[int]) -> tuple[Figure, Any]:
    height = _PANEL_INCHES * np.clip(shape[0] / shape[1], 0.4, 1.5) + 0.3
    size = (columns * _PANEL_INCHES, rows * height)
    figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for ax in axes.flat:
        ax.set_axis_off()
    return figure, axes


def _as_image[T: (xr.DataArray, xr.Dataset)](fields: T) -> T:
    """A volume's middle slice, or a graph's nodes in their order, row by row."""
    if "z" in fields.dims:
        return fields.isel(z=fields.sizes["z"] // 2, drop=True)
    if "node" not in fields.dims:
        return fields
    rows = fields.drop_vars("node").coarsen(node=math.isqrt(fields.sizes["node"]), boundary="pad")
    return rows.construct(node=("y", "x"))


def _show(ax: Any, image: Any, title: str, **options: Any) -> Any:
    """A colour or grey image between its own extremes, unless `options` give a colour map."""
    image = np.asarray(image)
    step = -(-max(image.shape[:2]) // _LONGEST_SIDE)
    image = image[::step, ::step]
    if image.ndim == 3 and (image.shape[2] != 3 or options):
        image = image.mean(2)
    if not options:
        low, high = np.nanquantile(image, (0.001, 0.999))
        image, options = ((image - low) / ((high - low) or 1)).clip(0, 1), {"cmap": "gray"}
    ax.set(xticks=[], yticks=[])
    ax.set_axis_on()
    ax.set_title(title, fontsize="medium")
    return ax.imshow(image, **options)


def plot_fields(fit: Fit) -> Figure:
    """For each source: its data, its mean, its labels, and how unsure those two are.

    Any other images that the model has follow in rows of their own. All plots show a volume's
    middle slice, and a graph's nodes row by row.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fields, family = _as_image(fit.fields), fit._stored_family
    count = fields.sizes["source"]
    has_sources = "sources" in fields and fields.sources.dims[:3] == ("source", "y", "x")
    others = [
        str(name)
        for name, field in fields.items()
        if sd_name(str(name)) in fields and set(field.dims) - {"channel"} == {"y", "x"}
    ]
    figure, axes = _grid(count + len(others), 5 if has_sources else 3, fields.labels.shape[1:])
    anchors = family.spec.anchors if isinstance(family, LinearMixture) else range(count)
    for source, (row, anchor) in enumerate(zip(map(iter, axes), anchors, strict=False)):
        labels, first = fields.labels.values[source], next(row)
        doubt = 1 - fields.label_probability.values[source].max(0)
        if anchor < fields.sizes.get("mixture", 0):
            planes = np.moveaxis(fields.mixtures.values, 3, 1)
            shown = family.picture(planes) if family else planes
            _show(first, np.moveaxis(shown[anchor], 0, 2), f"mixture {anchor}")
        if has_sources:
            _show(next(row), fields.sources[source], f"source {source}")
        _show(next(row), labels, "labels", cmap="gray_r", vmin=0, vmax=max(np.nanmax(labels), 1))
        _show_doubt(next(row), doubt, "chance of a wrong label", vmax=0.5)
        if has_sources:
            _show_doubt(next(row), fields.source_sd[source], "source sd")
    for row, name in zip(axes[count:], others, strict=True):
        figure.colorbar(_show(row[0], fields[name], name, cmap="viridis"), shrink=0.7)
        _show_doubt(row[1], fields[sd_name(name)], f"{name} sd")
    return figure


def _show_doubt(ax: Any, image: Any, title: str, **options: Any) -> None:
    ax.figure.colorbar(_show(ax, image, title, cmap="magma_r", vmin=0, **options), shrink=0.7)


def _map_row(maps: xr.DataArray, title: str, **options: Any) -> Figure:
    maps, columns = _as_image(maps), min(len(maps), 4)
    figure, axes = _grid(-(-len(maps) // columns), columns, maps.shape[1:3])
    for number, (ax, image) in enumerate(zip(axes.flat, maps, strict=False)):
        drawn = _show(ax, image, f"{title} {number}", **options)
    figure.colorbar(drawn, ax=axes, shrink=0.7)
    return figure


def plot_residuals(fit: Fit) -> Figure:
    """Each mixture's standardised residuals, averaged over the channels.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return _map_row(residuals(fit), "residuals of mixture", cmap="RdBu", vmin=-3, vmax=3)


def plot_disagreement(fit: Fit) -> Figure:
    """Where the chains give different label probabilities.

    Returns
    -------
    matplotlib.figure.Figure
    """
    return _map_row(disagreement(fit), "disagreement, source", cmap="magma_r", vmin=0, vmax=1)


def plot_joint_histogram(fit: Fit, mixtures: tuple[int, int] = (0, 1), channel: int = 0) -> Figure:
    """Two mixtures against each other, with each joint class's two-sd ellipse and its labels.

    Returns
    -------
    matplotlib.figure.Figure
    """
    data = data_planes(fit, "a joint histogram")
    count, channels = data.shape[:2]
    if channel not in range(channels) or not set(mixtures) <= set(range(count)):
        held = f"{counted(count, 'mixture')} and {counted(channels, 'channel')}"
        raise InputError(f"the fit has {held}, counted from 0")
    planes, family = [mixture * channels + channel for mixture in mixtures], fit._stored_family
    clouds = (
        family.class_clouds(mean_values(fit), planes) if isinstance(family, LinearMixture) else {}
    )
    figure, ax = plt.subplots(figsize=(5.6, 4.6), layout="constrained")
    values = data[list(mixtures), channel].reshape(2, -1)
    values = values[:, ~np.isnan(values).any(0)]
    *_, drawn = ax.hist2d(values[0], values[1], bins=64, norm="log", cmap="Blues")
    for name, (mean, covariance) in clouds.items():
        centre, (power, axes) = (mean[0], mean[1]), np.linalg.eigh(covariance)
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        ax.add_patch(Ellipse(centre, *4 * np.sqrt(power), angle=angle, fill=False, color="C3"))
        ax.annotate(name, centre, color="C1", ha="center", weight="bold")
    ax.set(xlabel=f"mixture {mixtures[0]}", ylabel=f"mixture {mixtures[1]}")
    figure.colorbar(drawn, label="pixels")
    return figure


def _chosen_draws(fit: Fit, names: Sequence[str] | str | None) -> xr.DataTree:
    require_draws(fit, "this plot")
    groups = [entries(even_chains(fit.trace[g].to_dataset())) for g in ("posterior", "field_draws")]
    chains = {name: draws for g in groups for name, draws in zip(g.names, g.values, strict=True)}
    chains = {name: draws for name, draws in chains.items() if np.ptp(draws) > 0}
    if names is None:  # the entry of each parameter that mixes worst
        ess = diagnose(fit).table.reindex(groups[0].names, columns=["ess_bulk"]).ess_bulk.fillna(0)
        ess = ess[ess.index.isin(chains)]
        chosen = list(ess.groupby(lambda name: name.partition("[")[0], sort=False).idxmin())
    else:
        wanted = {names} if isinstance(names, str) else set(names)
        chosen = [name for name in chains if {name, name.partition("[")[0]} & wanted]
    if not 0 < len(chosen) <= _MOST_ENTRIES:
        raise InputError(
            f"{names} selects {len(chosen)} entries that vary; name 1 to {_MOST_ENTRIES}, "
            f"such as {next(iter(chains), 'noise_var')!r}"
        )
    posterior = xr.Dataset({name: (SAMPLE_DIMS, chains[name]) for name in chosen})
    coords = {dim: np.arange(size) for dim, size in posterior.sizes.items()}
    return xr.DataTree.from_dict({"posterior": posterior.assign_coords(coords)})


def _arviz_figure(
    plot: str, draws: xr.DataTree, size: tuple[float, float], **options: Any
) -> Figure:
    import arviz as az

    layout = {"figsize": size, "layout": "constrained"}
    with ignoring(XARRAY_RENAMING, FutureWarning):
        made = getattr(az, plot)(draws, backend="matplotlib", figure_kwargs=layout, **options)
    figure = made.viz["figure"].item()
    for ax in figure.axes:  # variances have long tick labels, which would run together
        ax.locator_params(axis="x", nbins=4)
    return figure


def plot_trace(fit: Fit, names: Sequence[str] | str | None = None) -> Figure:
    """ArviZ's densities and traces of whole variables, or entries such as "mixing[0, 0, 1]".

    By default, the entry of each parameter that mixes worst.

    Returns
    -------
    matplotlib.figure.Figure
    """
    draws = _chosen_draws(fit, names)
    return _arviz_figure("plot_trace_dist", draws, (10, 1.7 * len(draws["posterior"].data_vars)))


def plot_rank(fit: Fit, names: Sequence[str] | str | None = None) -> Figure:
    """ArviZ's rank plots, chosen as in `plot_trace`. Chains that agree stay near zero.

    Returns
    -------
    matplotlib.figure.Figure
    """
    draws = _chosen_draws(fit, names)
    rows = -(-len(draws["posterior"].data_vars) // 4)
    return _arviz_figure("plot_rank", draws, (12, 2.8 * rows), col_wrap=4)


def plot_check(fit: Fit, check: Check) -> Figure:
    """The first mixtures above their replicates.

    Returns
    -------
    matplotlib.figure.Figure
    """
    count = min(len(fit.mixtures), 4)
    both = [*map(_as_image, (fit.mixtures.reindex_like(check.replicate), check.replicate))]
    figure, axes = _grid(2, count, both[0].shape[1:3])
    for row, images, title in zip(axes, both, ("mixture", "replicate"), strict=True):
        for number, ax in enumerate(row):
            _show(ax, images[number], f"{title} {number}")
    return figure


def plot_comparison(table: pd.DataFrame) -> Figure:
    """The table of `compare`: each fit's distance from the first, with two standard errors.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, ax = plt.subplots(figsize=(8, 1.2 + 0.4 * len(table)), layout="constrained")
    rows = np.arange(len(table))
    ax.errorbar(table.elpd_diff, rows, xerr=2 * table.dse, fmt="o", capsize=3)
    ax.axvline(0, color="grey", linestyle=":")
    converged = table.get("converged", pd.Series(True, table.index))
    names = [f"{name}{'' if done else ' (not converged)'}" for name, done in converged.items()]
    ax.set_yticks(rows, names, parse_math=False)
    ax.set(xlabel="elpd less the first's (± 2 standard errors)", ylim=(len(table) - 0.5, -0.5))
    return figure


def plot_reliability(fits: Fit | Mapping[str, Fit], truth: Any) -> Figure:
    """How often pixels are ink in the `truth` of `compare`, by the probability that each fit gave.

    Honest probabilities lie on the diagonal. The axes are in log odds, to show the sure ones.

    Returns
    -------
    matplotlib.figure.Figure
    """
    figure, ax = plt.subplots(figsize=(5.6, 5.2), layout="constrained")
    least, lines = expit(_ODDS_BINS[0] - 1), {}
    for name, fit in (fits if isinstance(fits, Mapping) else {"fit": fits}).items():
        ink, masks = (each.ravel() for each in matched_ink(fit, truth))
        bins = np.digitize(ink, expit(_ODDS_BINS))
        count, given, found = (np.bincount(bins, each) for each in (None, ink, masks))
        held = count >= _FEWEST_IN_BIN
        shares = ((each[held] / count[held]).clip(least, 1 - least) for each in (given, found))
        (lines[name],) = ax.plot(*shares, "o-")
    ax.plot([least, 1 - least], [least, 1 - least], color="grey", linestyle=":")
    ax.set(xscale="logit", yscale="logit", xlabel="probability of ink", ylabel="share that is ink")
    for text in ax.legend(lines.values(), map(str, lines)).get_texts():
        text.set_parse_math(False)
    return figure


def png_bytes(figure: Figure) -> bytes:
    """Render a figure and close it.

    Returns
    -------
    bytes
    """
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    plt.close(figure)
    return buffer.getvalue()
