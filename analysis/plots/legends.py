"""Telling lines apart: a legend that fits a given width, or a name at the end of each line."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

#: The `gid` of a line that belongs in the legend.
NAMED = "named"

_TIGHT: dict[str, Any] = {
    "handlelength": 1.8,
    "handletextpad": 0.4,
    "columnspacing": 0.8,
    "labelspacing": 0.3,
    "borderaxespad": 0,
    "borderpad": 0.1,
}


def entries(panels: Sequence[Axes]) -> dict[str, Artist]:
    # Not `get_legend_handles_labels`, which hides a user's label that starts with "_".
    return {str(line.get_label()): line for axes in panels for line in axes.lines if line.get_gid() == NAMED}


def _font() -> FontProperties:
    return FontProperties(size=matplotlib.rcParams["legend.fontsize"])


def across(owner: Figure | Axes, named: dict[str, Artist], inches: float, **options: Any) -> Legend:
    """A legend in as many columns as fit, to be hung by its upper left corner."""
    size = FontProperties(size=options.get("fontsize", matplotlib.rcParams["legend.fontsize"]))
    letters = max(12, int(72 * inches / (0.58 * size.get_size_in_points())) - 4)
    labels = [
        label if re.search(r"(?<!\\)\$", label) else textwrap.fill(label, letters, break_on_hyphens=False)
        for label in named
    ]
    for columns in sorted({math.ceil(len(named) / rows) for rows in range(1, len(named) + 1)}, reverse=True):
        legend = owner.legend(named.values(), labels, loc="upper left", ncols=columns, **_TIGHT | options)
        if columns == 1 or 1.04 * legend.get_window_extent().width <= inches * legend.figure.dpi:
            break
        legend.remove()
    return legend


def on_axes(axes: Axes, named: dict[str, Artist]) -> None:
    """Inside the user's axes, or beneath them if it would hide a line."""
    axes.autoscale_view()
    box, inner, figure = axes.legend(named.values(), named).get_window_extent(), axes.bbox, axes.figure
    paths = (line.get_transform().transform_path(line.get_path()) for line in axes.lines)
    if box.width < inner.width and not any(path.intersects_bbox(box, filled=False) for path in paths):
        return
    outer = axes.get_tightbbox(bbox_extra_artists=[], for_layout_only=True) or inner
    left, below = (inner.x0 - max(outer.x0, 0)) / figure.dpi, (inner.y0 - outer.y0) / figure.dpi + 0.04
    size = matplotlib.rcParams["legend.fontsize"]
    if size == matplotlib.rcParamsDefault["legend.fontsize"]:
        size = min(_font().get_size_in_points(), 6.5 if inner.width < 4 * figure.dpi else 9)
    legend = across(axes, named, inner.width / figure.dpi + left + 0.2, fontsize=size)
    legend.set_bbox_to_anchor(
        (0, 0), axes.transAxes + ScaledTranslation(-left, -below, figure.dpi_scale_trans)
    )
    if figure.figure.get_layout_engine() is None:  # so take the room, as a colour bar does
        place, reach = axes.get_position(), legend.get_window_extent()
        taken = min(max(reach.height, 4 - reach.y0) / figure.bbox.height, 0.7 * place.height)
        axes.set_position((place.x0, place.y0 + taken, place.width, place.height - taken))
        axes.set_in_layout(True)


def name_ends(axes: Axes) -> None:
    """Name each line beside its end. A dozen colours are too many to look up in a legend."""
    lines = [line for line in axes.lines if line.get_gid() == NAMED and np.size(line.get_xdata())]
    if not lines:
        return
    axes.autoscale_view()
    ends = [np.asarray(line.get_xydata())[-1] for line in lines]
    heights = axes.transAxes.inverted().transform(axes.transData.transform(ends))[:, 1]
    size = 0.9 * _font().get_size_in_points()
    gap = 1.3 * size * axes.figure.dpi / 72 / axes.bbox.height
    for line, end, place in zip(lines, ends, spread(heights, gap), strict=True):
        axes.annotate(
            str(line.get_label()),
            tuple(end),
            (1.06, place),
            textcoords="axes fraction",
            va="center",
            size=size,
            annotation_clip=False,
            arrowprops={
                "arrowstyle": "-",
                "color": line.get_color(),
                "linestyle": ":",
                "relpos": (0, 0.5),
                "patchA": None,
            },
        )


def spread(wanted: np.ndarray, gap: float) -> np.ndarray:
    """The places from 0 to 1 that are nearest to `wanted`, in its order and at least `gap` apart."""
    from scipy.optimize import isotonic_regression

    order = np.argsort(wanted)
    steps = min(gap, 1 / len(wanted)) * np.arange(len(wanted))
    places = np.empty(len(wanted))
    places[order] = np.clip(isotonic_regression(wanted[order] - steps).x, 0, 1 - steps[-1]) + steps
    return places
