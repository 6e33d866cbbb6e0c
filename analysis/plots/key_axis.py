"""An axis along which the values of a searched key lie."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from tune_plasticity import text
from tune_plasticity.analysis.plots.style import literal


def ordered(values: Iterable[Any]) -> list[Any]:
    """The distinct values, rising if they are numbers."""
    levels = list(dict.fromkeys(values))
    return sorted(levels) if _numeric(levels) else levels


def places(levels: Sequence[Any]) -> np.ndarray:
    return np.arange(len(levels), dtype=float) if _stepped(levels) else np.array(levels, float)


def lay_out(axes: Axes, key: str, levels: Sequence[Any]) -> None:
    """Name as many of the values as there is room for, at their `places`."""
    x = spread = places(levels)
    if x[0] > 0 and x[-1] >= 4 * x[0]:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
        spread = np.log(x)
    names = [tick(level) for level in levels]
    room, kept = np.ptp(spread) * (max(map(len, names)) + 1) / 36, [0]
    for index in range(1, len(levels)):
        if spread[index] - spread[kept[-1]] >= room:
            kept.append(index)
    axes.set_xticks(x[kept], [names[index] for index in kept])
    axes.set_xlabel(_name(key))
    axes.margins(x=0.08 if _numeric(levels) else 0.25)


def lay_out_range(axes: Axes, key: str, log: bool, low: float, high: float) -> None:
    """Over the whole of a sampled range."""
    axes.set(xscale="log" if log else "linear", xlabel=_name(key))
    axes.update_datalim([(low, 0), (high, 0)], updatey=False)
    axes.autoscale(axis="x")
    subs = (1,) if high >= 300 * low else (1, 3) if high >= 20 * low else (1, 2, 5)
    is_wide = log and high >= 4 * low
    axes.xaxis.set_major_locator(
        ticker.LogLocator(subs=subs, numticks=6) if is_wide else ticker.MaxNLocator(3)
    )
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.xaxis.set_major_formatter(range_formatter())


def range_formatter() -> ticker.Formatter:
    """For ticks that Matplotlib places, whose last digits are rounding."""
    return ticker.FuncFormatter(lambda x, _: tick(float(f"{x:.6g}")))


def name_cells(axis: Axis, key: str, levels: Sequence[Any], most: int) -> None:
    """Along a heat map."""
    kept = range(0, len(levels), -(-len(levels) // most))
    axis.set_ticks([index + 0.5 for index in kept], [tick(levels[index], 8) for index in kept])
    axis.set_label_text(_name(key))


def tick(level: object, most: int = 12) -> str:
    return literal(text.shorten(text.value(level), most))


def _name(key: str) -> str:
    return literal(text.shorten(key, 32))


def _numeric(levels: Sequence[object]) -> bool:
    return all(isinstance(level, int | float) and not isinstance(level, bool) for level in levels)


def _stepped(levels: Sequence[Any]) -> bool:
    """Whether only equal steps suit these values: words, zero beside powers of ten, or 0.9, 0.99, 0.999."""
    if not _numeric(levels):
        return True
    from_zero = len(levels) > 2 and levels[0] == 0 and levels[-1] >= 10 * levels[1]
    return bool(from_zero or (len(levels) < 6 and 0.99 <= levels[-1] < 1))
