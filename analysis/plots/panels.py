"""Panels with a line or a row for each winner: a metric over the tasks, plasticity loss, and rank."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from tune_plasticity import text
from tune_plasticity.analysis.conditions import labels_of
from tune_plasticity.analysis.plots import style
from tune_plasticity.analysis.plots.figure import Panel
from tune_plasticity.analysis.plots.lines import Band, binned, draw_bands, name_axis, round_ticks
from tune_plasticity.analysis.stage_results import StageResult, divergences, scale
from tune_plasticity.analysis.stats import estimates
from tune_plasticity.config.metrics import Metric
from tune_plasticity.errors import UserError

_POINTS = 100  # at most, on a line, unless asked


def curves(
    shown: Sequence[StageResult],
    metric: str,
    *,
    labels: Sequence[str] | None = None,
    baseline: StageResult | None = None,
    diverged: bool = True,
    smooth: int | None = None,
    palette: style.Palette | None = None,
    title: str = "",
) -> Panel:
    """A stage that does not record `metric` has no line, and keeps its colour from the others."""
    if len({result.problem.kind for result in shown}) > 1:
        raise UserError(
            "these stages belong to different problems, whose tasks and metrics cannot share axes. "
            "Plot each on axes of its own, with ax=."
        )
    names = labels or labels_of(shown)
    declared = shown[0].problem.metric(metric)
    width = smooth or -(-max(result.stage.tasks for result in shown) // _POINTS)
    measured = [metric in result.metrics or declared in result.problem.metrics for result in shown]

    def band(result: StageResult, line_style: style.LineStyle, name: str) -> Band:
        table = result.curves(metric, diverged)
        if baseline:
            table = table - baseline.curves(metric, diverged)
        places = [result.problem.axis.place(task, result.values) for task in range(table.shape[1])]
        x = binned(np.array(places, dtype=float), width)
        return Band(x, *estimates.mean_and_stderr(binned(table.to_numpy(), width)), line_style, name)

    def draw(axes: Axes) -> None:
        lines = zip(shown, style.line_styles(shown, palette), names, strict=True)
        bands = [band(*line) for line, wanted in zip(lines, measured, strict=True) if wanted]
        few = all(len(one.x) <= 10 for one in bands)
        draw_bands(axes, bands, marker="o" if few else "", markersize=3.5)
        axes.xaxis.set_major_locator(round_ticks(whole=True))
        if baseline:
            axes.axhline(0, color=style.GREY, linewidth=0.8, linestyle=":")
        elif declared.mode is None:
            _choose_scale(axes, bands)
        quantity = f"Difference in {text.uncapitalized(declared.title)}" if baseline else declared.title
        axes.set_xlabel(shown[0].problem.axis.label)
        name_axis(axes.yaxis, declared, quantity)

    everyone, called = ([*shown, baseline], [*names, baseline.label]) if baseline else (shown, names)
    notes = [scale(everyone) + ".", _reading(shown, width)]
    if baseline:
        notes.append(f"Differences are seed by seed, from: {baseline.label}.")
    notes.append(_divergence_note(divergences(everyone, called), diverged, declared))
    return Panel(draw, title, "\n".join(filter(None, notes)))


def _reading(shown: Sequence[StageResult], width: int) -> str:
    sentences = []
    if any(len(result.runs) > 1 for result in shown):
        sentences.append("Bands are one standard error.")
    if width > 1:
        sentences.append(f"Each point is a mean over {width} tasks.")
    return " ".join(sentences)


def _divergence_note(counts: str, included: bool, metric: Metric) -> str:
    if not counts:
        return "" if included else "No run diverged."
    if not included:
        return f"Diverged and left out: {counts}."
    return f"Diverged, and from then on {metric.once_diverged}: {counts}."


def _choose_scale(axes: Axes, bands: Sequence[Band]) -> None:
    """Magnitudes that span powers of ten get a logarithmic axis, unless that would hide a whole line."""
    means = [band.mean[np.isfinite(band.mean)] for band in bands if np.isfinite(band.mean).any()]
    if not means or any(mean.min() < 0 or mean.max() == 0 for mean in means):
        return
    values = np.concatenate([mean[mean > 0] for mean in means])
    if values.max() > 50 * values.min():
        axes.set_yscale("log")
        axes.set_ylim(values.min() / 1.5, values.max() * 1.5)
        axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda y, _: text.value(float(y))))
        axes.yaxis.set_minor_locator(ticker.NullLocator())


def _intervals(axes: Axes, table: pd.DataFrame, names: Sequence[str], colours: Sequence[str]) -> None:
    """A row for each name. `table` has three columns: the estimate, and the ends of its interval."""
    import seaborn

    value, low, high = table.to_numpy(dtype=float).T
    places, shades = np.arange(len(names)), [style.visible(colour) for colour in colours]
    axes.hlines(places, low, high, colors=shades, linewidth=2)
    seaborn.scatterplot(
        x=value, y=places, hue=places, palette=shades, s=36, linewidth=0, legend=False, ax=axes
    )
    axes.set_yticks(
        places, [style.literal(name if len(name) <= 56 else text.shorten(name, 56), 56) for name in names]
    )
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.xaxis.set_major_locator(round_ticks())


def losses(shown: Sequence[StageResult], table: pd.DataFrame, diverged: bool, title: str = "") -> Panel:
    """`table` is `plasticity_loss`, by stage."""
    problem, names, change = shown[0].problem, labels_of(shown), "Fall" if shown[0].sign > 0 else "Rise"
    reference = "the method's own peak" if problem.reference == "peak" else "the network trained from scratch"

    def draw(axes: Axes) -> None:
        axes.axvline(0, color=style.GREY, linewidth=0.8)
        rows = table.loc[[result.stage.name for result in shown], ["loss", "low", "high"]]
        _intervals(axes, rows, names, [one.colour for one in style.line_styles(shown)])
        name_axis(axes.xaxis, shown[0].metric, f"{change} in {text.uncapitalized(shown[0].metric.title)}")

    notes = [
        scale(shown) + ".",
        f"The last tenth of the tasks against {reference}, with 95% intervals.",
        _divergence_note(divergences(shown, names), diverged, shown[0].metric),
    ]
    return Panel(draw, title, "\n".join(filter(None, notes)), rows=max(3, len(shown)))


def ranks(table: pd.DataFrame, colours: Sequence[str]) -> Panel:
    """`table` has the rows of `leaderboard` that were run on every benchmark."""

    def draw(axes: Axes) -> None:
        _intervals(axes, table[["rank", "rank_low", "rank_high"]], list(table["label"]), colours)
        last = int(np.ceil(table[["rank", "rank_high"]].max(axis=None)))
        axes.set_xticks(range(1, last + 1, -(-last // 7)))
        axes.set_xlabel("Mean rank (1 is best)")

    note = f"Over {text.count(table['benchmarks'], 'benchmark')}, with 95% intervals from resampling seeds."
    return Panel(draw, note=note, rows=max(3, len(table)))
