"""Panels laid out as one figure, under a title and a legend and over notes on where the data came from.

Margins are measured once. Matplotlib's automatic layout would do so twice for each format that is saved, which
more than doubles the time of a report.
"""

import dataclasses
import itertools
import math
import string
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict, Unpack

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from tune_plasticity.analysis.characters import MissingCharacters
from tune_plasticity.analysis.plots import fonts, legends, style, text_sizes
from tune_plasticity.analysis.plots.style import Plot, literal
from tune_plasticity.errors import UserError

# In inches.
_EDGE = 0.04  # around the figure
_GAP = 0.2  # between panels
_NARROWEST = 2.1  # a panel with its labels
_COLUMN = 4.5  # a figure up to this wide gets the smaller type of a paper's column


class Options(TypedDict, total=False):
    """What every plot takes."""

    title: str | bool  # False leaves it out, and text replaces it
    notes: bool  # False leaves out the footnotes, which stay in the figure's `caption`
    legend: bool
    width: float | None  # of the whole figure, in inches
    height: float | None


@dataclass(frozen=True)
class Panel:
    draw: Callable[[Axes], None]
    title: str = ""
    note: str = ""
    letter: str = ""
    name_ends: bool = False  # whether to name its lines at their ends, where there is room
    rows: int = 0  # of a panel that lists things down its vertical axis, and grows with them


class _Margins(NamedTuple):
    """What labels take up around the axes, in inches. Those at the sides are for each column."""

    left: np.ndarray
    right: np.ndarray
    above: float
    below: float


def lettered(panels: Sequence[Panel]) -> list[Panel]:
    if not 1 < len(panels) <= 26:
        return list(panels)
    return [
        dataclasses.replace(p, letter=letter)
        for p, letter in zip(panels, string.ascii_lowercase, strict=False)
    ]


def draw_on(ax: Axes, panel: Panel, **options: Unpack[Options]) -> Figure:
    """On the user's axes, whose size, style and title are theirs, and which have no room for footnotes."""
    _check(options)
    if options.get("width") or options.get("height"):
        raise UserError("width and height cannot size axes that exist. Leave them out, or leave out ax.")
    panel.draw(ax)
    if isinstance(title := options.get("title"), str):
        ax.set_title(title)
    if options.get("legend", True) and not ax.get_legend() and (named := legends.entries([ax])):
        handles, labels = ax.get_legend_handles_labels()
        named |= dict(zip(labels, handles, strict=True))
        legends.on_axes(ax, named)
    return ax.figure.figure  # the whole figure, also of axes in a subfigure


def _check(options: Options) -> None:
    if strange := sorted(set(options) - set(Options.__annotations__)):
        raise TypeError(f"a plot takes no argument {strange[0]!r}")
    for name, inches in (("width", options.get("width")), ("height", options.get("height"))):
        if inches is not None and not (isinstance(inches, int | float) and 0 < inches <= 100):
            raise UserError(f"{name} is in inches, such as 3.2 for a column of a paper, but got {inches!r}")


def compose(heading: str, panels: Sequence[Panel], columns: int = 2, **options: Unpack[Options]) -> Plot:
    _check(options)
    width = options.get("width")
    columns = min(columns, len(panels), max(1, int(width / _NARROWEST)) if width else columns)
    added = style.settings(narrow=bool(width and width <= _COLUMN))

    def drawn(settings: dict[str, Any]) -> Plot:
        with style.using(settings):
            figure = Plot(dpi=style.DPI)
            figure.set_layout_engine("none")
            text_sizes.Canvas(figure)
            figure.added_settings = settings
            figure.caption = " ".join(_notes(panels))
            _lay_out(figure, heading, panels, columns, options)
        return figure

    figure = drawn(added)
    families, missing = fonts.fallback(figure)
    if families:  # other letters have other widths
        figure = drawn(added | {"font.family": [*matplotlib.rcParams["font.family"], *families]})
    if missing:
        warnings.warn(MissingCharacters(fonts.NO_FONT, missing), stacklevel=3)
    figure.missing = missing
    return figure


def _lay_out(figure: Plot, heading: str, panels: Sequence[Panel], columns: int, options: Options) -> None:
    rows = math.ceil(len(panels) / columns)
    inner_width, inner_height = _usual_size(panels, columns, options.get("width"))
    named = _draw(figure, panels, (inner_width, inner_height), options)
    margins = _measure(figure, columns)
    beside = margins.left.sum() + margins.right.sum() + _GAP * (columns - 1) + 2 * _EDGE
    width = options.get("width") or beside + columns * inner_width
    inner_width = (width - beside) / columns

    top = _put_header(figure, heading, named, width, options)
    bottom = _put_notes(figure, panels, width) if options.get("notes", True) else _EDGE
    around = top + bottom + rows * (margins.above + margins.below) + _GAP * (rows - 1)
    height = options.get("height") or around + rows * inner_height
    inner_height = (height - around) / rows
    if min(inner_width, inner_height) < 0.3:
        raise UserError(
            f"{width:.3g} by {height:.3g} inches leaves no room beside the labels. Give a larger width or "
            "height, or leave out the title, notes or legend."
        )

    figure.set_size_inches(width, height)
    lefts = _EDGE + np.cumsum([0, *(margins.left + inner_width + margins.right + _GAP)])[:-1] + margins.left
    pitch = margins.above + inner_height + margins.below + _GAP
    for index, axes in enumerate(figure.axes):
        row, column = divmod(index, columns)
        lower = height - top - margins.above - inner_height - row * pitch
        axes.set_position((lefts[column] / width, lower / height, inner_width / width, inner_height / height))
    _unligate(figure)


def _em() -> float:
    """The font's size, in inches."""
    return float(matplotlib.rcParams["font.size"]) / 72


def _letters(inches: float, size: float = 1) -> int:
    """About how many fit, at `size` times the font's size."""
    return max(8, int(inches / (0.58 * size * _em())))


def _usual_size(panels: Sequence[Panel], columns: int, width: float | None) -> tuple[float, float]:
    """Of each panel's axes. Larger type gets larger axes, unless the figure's width is given."""
    scale = max(1, _em() * 72 / 10)
    listed = 1.7 * _em() * max(panel.rows for panel in panels)
    if width:
        inner = max(0.5, width / columns - 0.6)
        return inner, listed or min(0.66 * inner, 3.1)
    if any(panel.name_ends for panel in panels):
        return 4.3 * scale, 3.1 * scale
    if columns == 1:
        return (3.6 * scale, listed) if listed else (5.6 * scale, 2.9 * scale)
    return (3.1 if columns == 2 else 2.6) * scale, listed or 2.1 * scale


def _draw(figure: Plot, panels: Sequence[Panel], inner: tuple[float, float], options: Options) -> list[Axes]:
    """Draw each panel at its size, in a place to be settled later. Returns those that need the legend."""
    figure.set_size_inches(inner)
    named = []
    for panel in panels:
        axes = figure.add_axes((0, 0, 1, 1))
        panel.draw(axes)
        if name := f"({panel.letter}) {panel.title}" if panel.letter else panel.title:
            axes.set_title(literal(name, _letters(inner[0]) + 2))
        if not options.get("legend", True):
            continue
        if panel.name_ends and not options.get("width") and not options.get("height"):
            legends.name_ends(axes)
        else:
            named.append(axes)
    return named


def _measure(figure: Plot, columns: int) -> _Margins:
    sides = []
    for axes in figure.axes:
        inner = axes.bbox
        outer = axes.get_tightbbox(bbox_extra_artists=_outside(axes), for_layout_only=True) or inner
        sides.append([inner.x0 - outer.x0, outer.x1 - inner.x1, outer.y1 - inner.y1, inner.y0 - outer.y0])
    left, right, above, below = np.maximum(sides, 0).T / figure.dpi + _EDGE
    return _Margins(
        np.array([left[column::columns].max() for column in range(columns)]),
        np.array([right[column::columns].max() for column in range(columns)]),
        above.max(),
        below.max(),
    )


def _outside(axes: Axes) -> list[matplotlib.artist.Artist]:
    """What may reach beyond the axes, apart from their own labels."""
    names = [label for label in axes.texts if isinstance(label, matplotlib.text.Annotation)]
    return [*names, *axes.child_axes, *filter(None, [axes.get_legend()])]


def _put_header(figure: Plot, heading: str, named: Sequence[Axes], width: float, options: Options) -> float:
    """The title and the legend, hung from the top. Returns their height."""

    def corner(down: float) -> matplotlib.transforms.Transform:
        shift = matplotlib.transforms.ScaledTranslation(_EDGE, -down, figure.dpi_scale_trans)
        return figure.transFigure + shift

    used, title = _EDGE, options.get("title", True)
    if title:
        words = title if isinstance(title, str) else literal(heading, _letters(width, 1.25))
        label = figure.suptitle(words, x=0, y=1, ha="left", transform=corner(used))
        used += label.get_window_extent().height / figure.dpi + 0.8 * _em()
    if entries := legends.entries(named):
        legend = legends.across(figure, entries, width - 2 * _EDGE)
        legend.set_bbox_to_anchor((0, 1), corner(used))
        used += 1.05 * legend.get_window_extent().height / figure.dpi + 0.4 * _em()  # text grows at other dpi
    return used


def _put_notes(figure: Plot, panels: Sequence[Panel], width: float) -> float:
    """Returns their height."""
    size = 0.83
    lines = [
        line for note in _notes(panels) for line in literal(note, _letters(width, size * 0.97)).split("\n")
    ]
    pitch = 1.35 * size * _em()
    for index, line in enumerate(reversed(lines)):  # one by one, or `_unligate` has no effect on them
        place = (_EDGE, _EDGE + (index + 0.3) * pitch)
        figure.text(*place, line, size=size * _em() * 72, alpha=0.7, transform=figure.dpi_scale_trans)
    return _EDGE + (len(lines) + 0.6) * pitch


def _unligate(figure: Plot) -> None:
    """A PDF gets a further font for its ligatures, as for a bold title, and each takes as long as the drawing."""
    for label in figure.findobj(Text):
        if hasattr(label, "set_fontfeatures"):  # earlier Matplotlib forms no ligatures
            label.set_fontfeatures(["-liga"])


def _notes(panels: Sequence[Panel]) -> list[str]:
    """Each distinct note once, after the letters of its panels unless it holds for all."""
    owners: dict[str, list[str]] = {}
    for lines in itertools.zip_longest(*(panel.note.splitlines() for panel in panels)):
        for panel, line in zip(panels, lines, strict=True):
            owners.setdefault(line, []).append(panel.letter)
    return [
        f"({', '.join(sorted(own))}) {note}" if len(own) < len(panels) and all(own) else note
        for note, own in owners.items()
        if note
    ]
