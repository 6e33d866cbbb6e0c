"""Lines with a band of one standard error, of which most panels consist."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from tune_plasticity.analysis.plots import style
from tune_plasticity.analysis.plots.legends import NAMED
from tune_plasticity.config.metrics import Metric


class Band(NamedTuple):
    x: np.ndarray
    mean: np.ndarray
    error: np.ndarray
    style: style.LineStyle
    label: str = ""  # puts it in the legend


def binned(values: np.ndarray, width: int) -> np.ndarray:
    """Means over each `width` columns, of the values that were measured."""
    starts, present = np.arange(0, values.shape[-1], width), np.isfinite(values)
    sums = np.add.reduceat(np.where(present, values, 0), starts, axis=-1)
    with np.errstate(invalid="ignore"):
        return sums / np.add.reduceat(present.astype(int), starts, axis=-1)


def draw_bands(axes: Axes, bands: Sequence[Band], **more: Any) -> list[Line2D]:
    """Returns a line for each band, through the values that it has.

    Seaborn would work out the means and errors point by point, in ten times the time.
    """
    lines = []
    for band in bands:
        colour, known = style.visible(band.style.colour), np.isfinite(band.x) & np.isfinite(band.mean)
        dashes = (0, band.style.dashes) if band.style.dashes else "-"
        (line,) = axes.plot(
            band.x[known], band.mean[known], color=colour, linestyle=dashes, markeredgewidth=0, **more
        )
        lines.append(line)
        if band.label:
            line.set(label=style.literal(band.label, 1000), gid=NAMED)
        low, high = band.mean - band.error, band.mean + band.error
        if len(band.x) > 1:
            axes.fill_between(band.x, low, high, color=colour, alpha=0.15, linewidth=0)
        else:
            axes.vlines(band.x, low, high, color=colour)
    return lines


def round_ticks(whole: bool = False) -> ticker.Locator:
    return ticker.MaxNLocator(7, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1 if whole else 3)


def name_axis(axis: Axis, metric: Metric, words: str = "") -> None:
    """A share stays a fraction in the data, and its ticks are written in percent."""
    axis.set_label_text(style.literal(words or metric.title, 30 if axis.axis_name == "y" else 60))  # type: ignore[attr-defined]
    if axis.get_scale() == "linear":
        axis.set_major_locator(round_ticks())
    if metric.percent:
        axis.set_major_formatter(
            lambda share, _: style.literal(f"{round(100 * share, 6) + 0.0:g}%".replace("-", "−"))
        )
