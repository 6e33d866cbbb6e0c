"""Panels of single runs' progress: a search's configurations over the tasks, and what was reported within tasks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, to_hex

from tune_plasticity import text
from tune_plasticity.analysis.conditions import labels_of
from tune_plasticity.analysis.plots import key_axis, style
from tune_plasticity.analysis.plots.figure import Panel
from tune_plasticity.analysis.plots.legends import NAMED
from tune_plasticity.analysis.plots.lines import Band, binned, draw_bands, name_axis, round_ticks
from tune_plasticity.analysis.plots.search_panels import key_legend, shades
from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.stage_results import StageResult, describe_data, scale
from tune_plasticity.analysis.stats import estimates
from tune_plasticity.store.records import StageRecord

_POINTS = 100  # at most, on a line
_MOST_LEVELS = 8  # in a legend; more numbers get a colour bar


def search_curves(results: Results, stage: StageRecord, table: pd.DataFrame, metric: str, hue: str) -> Panel:
    """`table` is `Results.curves` of the stage's search."""
    study, winner = results.studies[stage.study], results.winner(stage)
    values = [config.point.get(hue, text.MISSING) for config in stage.configs]
    levels, width = key_axis.ordered(values), -(-stage.tasks // _POINTS)
    means = table.groupby(["config", "task"])[metric].mean()

    def draw(axes: Axes) -> None:
        colours = _colours(axes, hue, levels)
        for config, curve in means.groupby("config"):
            own = stage.configs[config]
            x = np.array(
                [study.problem.axis.place(t, own.values) for t in curve.index.get_level_values("task")]
            )
            points = binned(x.astype(float), width), binned(curve.to_numpy(dtype=float), width)
            colour, is_best = colours[levels.index(values[config])], winner and config == winner.config
            line = axes.plot(
                *points, color=colour, linewidth=2.4 if is_best else 1, zorder=3 if is_best else 2
            )[0]
            if is_best:
                line.set(label="Winner" if stage.winner is not None else "Best so far", gid=NAMED)
            if len(curve) < stage.tasks or len(curve) == 1:
                axes.plot(points[0][-1], points[1][-1], "x" if own.stopped else "o", color=colour)
        axes.xaxis.set_major_locator(round_ticks(whole=True))
        axes.set_xlabel(study.problem.axis.label)
        name_axis(axes.yaxis, study.problem.metric(metric))

    notes = [
        f"{study.name}: {describe_data(study.request.data)}; {text.count(table['config'].nunique(), 'configuration')}.",
        "Each line is the mean of a configuration's seeds that have got so far."
        + (f" Each point is a mean over {width} tasks." if width > 1 else ""),
    ]
    if (means.groupby("config").size() < stage.tasks).any():
        notes.append("A dot ends a curve that is unfinished, and a cross one that was stopped.")
    return Panel(draw, note="\n".join(notes))


def _colours(axes: Axes, key: str, levels: Sequence[object]) -> list[str]:
    """One for each level, explained beside the axes."""
    if len(levels) > _MOST_LEVELS and all(type(level) in (int, float) for level in levels):
        numbers = np.array(levels, float)
        is_log = numbers[0] > 0 and numbers[-1] >= 10 * numbers[0]
        scale = ScalarMappable((LogNorm if is_log else Normalize)(numbers[0], numbers[-1]), style.SEQUENTIAL)
        bar = axes.figure.colorbar(scale, cax=axes.inset_axes((1.03, 0, 0.03, 1)), label=style.literal(key))
        bar.formatter = key_axis.range_formatter()
        bar.minorticks_off()
        return [to_hex(colour) for colour in scale.to_rgba(numbers)]
    colours = shades(len(levels))
    if key:
        key_legend(axes, [axes.plot([], [], color=colour)[0] for colour in colours], key, levels)
    return colours


def steps(
    shown: Sequence[StageResult], tables: Sequence[pd.DataFrame], metric: str, title: str = ""
) -> Panel:
    """`tables` has each stage's `Results.steps`."""
    first = shown[0]

    def band(table: pd.DataFrame, line_style: style.LineStyle, label: str) -> list[Band]:
        found = []
        for task, rows in table.groupby("task"):
            curves = rows.pivot(index="run_id", columns="step", values=metric).to_numpy(dtype=float)
            count = curves.shape[1]
            width = -(-count * first.stage.tasks // (3 * _POINTS))
            x = task + binned((np.arange(count) + 0.5) / count, width)
            found.append(Band(x, *estimates.mean_and_stderr(binned(curves, width)), line_style, label))
        return found

    def draw(axes: Axes) -> None:
        lines = zip(tables, style.line_styles(shown), labels_of(shown), strict=True)
        draw_bands(axes, [piece for line in lines for piece in band(*line)])
        axes.xaxis.set_major_locator(round_ticks(whole=True))
        declared = first.problem.metric(metric)
        axes.set_xlabel("Tasks")
        name_axis(axes.yaxis, declared, declared.name.replace("_", " ").capitalize())

    return Panel(
        draw,
        title,
        f"{scale(shown)}.\nWhat the runs reported within each task. Bands are one standard error.",
    )
