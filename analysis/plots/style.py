"""Colours, dashes and the look of every plot.

A process that only saves figures imports this, so it imports neither seaborn nor the results.
"""

from __future__ import annotations

import io
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from colorsys import hls_to_rgb
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap, to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from tune_plasticity import text
from tune_plasticity.analysis.plots import text_sizes
from tune_plasticity.errors import UserError

if TYPE_CHECKING:
    from tune_plasticity.analysis.stage_results import StageResult
    from tune_plasticity.store.records import StageRecord

DPI = 150
#: How each is saved: quickly, and without a date, so that the same results give the same bytes.
FORMATS: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 2}},
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}
#: More lines than this are hard to tell apart by colour.
CROWD = 8
#: From dark to light, short of the yellow that white paper would swallow.
SEQUENTIAL = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.85, 256)))
GREY = "#777777"  # shows on white and on black

#: A seaborn palette's name, or a colour for each line.
Palette = str | Sequence[Any]

# For users' methods: hues that no built-in method has.
_SPARE = ("#EE3377", "#7B3FE4", "#00B4D8", "#CC6677")
#: For a line whose own colour is taken: all hues, in shades that show on white and on black.
_CANDIDATES = np.array([hls_to_rgb(hue / 36, light, 0.7) for light in (0.3, 0.42, 0.55) for hue in range(36)])
_SENSITIVITY = np.array([3, 4, 2]) ** 0.5  # of the eye, to red, green and blue
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.5, 1, 1.5), (8, 2), (3, 1, 1, 1, 1, 1))

# Whatever the style: publishers refuse Type 3 fonts, and the same results should give the same file.
_FILES = {"pdf.fonttype": 42, "svg.hashsalt": "tune-plasticity"}
_LOOK: dict[Any, Any] = {
    "axes.titlesize": "medium",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#E8E8E8",
    "xtick.major.size": 3,
    "ytick.major.size": 3,
    "lines.markersize": 4,
    "legend.frameon": False,
    "text.hinting": "none",  # so a PNG sets text as a PDF does, and in half the time
}
_WIDE = {"font.size": 9, "xtick.labelsize": 8, "ytick.labelsize": 8, "lines.linewidth": 1.4}
_NARROW = {
    "font.size": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 6.5,
    "lines.linewidth": 1,
}
_APPEARANCE = ("axes.", "grid.", "legend.", "lines.", "xtick.", "ytick.")


class LineStyle(NamedTuple):
    colour: str
    dashes: tuple[float, ...] = ()


def line_style(stage: StageRecord, values: Mapping[str, object]) -> LineStyle:
    """The line of one configuration, which is the same in every plot."""
    looks = [look for look in stage.looks if all(values.get(key) == value for key, value in look.where)]
    usual = stage.colour or _SPARE[zlib.crc32(stage.method.encode()) % len(_SPARE)]
    dashes = next((look.dashes for look in looks if look.dashes), "")
    return LineStyle(
        next((look.colour for look in looks if look.colour), usual),
        _DASHES[("", "dashed", "dotted").index(dashes)],
    )


def _own_colours(wanted: Sequence[str]) -> list[str]:
    """The same colours. One that repeats an earlier one gives way to the spare one that is least like the others."""
    given: list[str] = []
    for colour in wanted:
        if colour.upper() in map(str.upper, given):
            taken = np.array([to_rgb(other) for other in (*wanted, *given)])
            distances = (((_CANDIDATES[:, None] - taken) * _SENSITIVITY) ** 2).sum(axis=2).min(axis=1)
            colour = to_hex(_CANDIDATES[distances.argmax()])
        given.append(colour)
    return given


def line_styles(shown: Sequence[StageResult], palette: Palette | None = None) -> list[LineStyle]:
    """A style for each. No two share a colour; where studies are mixed, the dashes tell the study."""
    styles = [line_style(result.stage, result.values) for result in shown]
    studies = list(dict.fromkeys(result.stage.study for result in shown))
    if len(studies) > 1:
        places = (studies.index(result.stage.study) % len(_DASHES) for result in shown)
        styles = [one._replace(dashes=_DASHES[place]) for one, place in zip(styles, places, strict=True)]
    elif len(shown) > CROWD:  # each six share their dashes, which leaves six colours to tell apart
        styles = [
            one._replace(dashes=one.dashes or _DASHES[index // 6 % 3]) for index, one in enumerate(styles)
        ]
    colours = _own_colours(
        [one.colour for one in styles] if palette is None else _colours(palette, len(shown))
    )
    return [one._replace(colour=colour) for one, colour in zip(styles, colours, strict=True)]


def _colours(palette: Palette, count: int) -> list[str]:
    import seaborn

    try:
        return list(seaborn.color_palette(palette, count).as_hex())
    except (ValueError, TypeError, KeyError):
        fix = 'Give a seaborn palette\'s name, such as "colorblind", or a list of colours.'
        raise UserError(f"{palette!r} is no palette. {fix}") from None


def visible(colour: str) -> str:
    """The colour, unless it is the background's, as black is in a dark style."""
    background = matplotlib.rcParams["axes.facecolor"]
    if background != "none" and max(*to_rgb(colour), *to_rgb(background)) < 0.25:
        return to_hex(matplotlib.rcParams["text.color"])
    return colour


def literal(words: object, width: int = 60) -> str:
    """Wrapped, and drawn as written whether Matplotlib or LaTeX sets it. A `Latex` label is left to them."""
    if isinstance(words, text.Latex) and (matplotlib.rcParams["text.usetex"] or _is_mathtext(words.source)):
        return words.source
    wrapped = text.wrap(words, width)
    if matplotlib.rcParams["text.usetex"]:
        return "\n".join(map(text.for_latex, wrapped.splitlines()))
    return wrapped.replace("$", r"\$")


def _is_mathtext(source: str) -> bool:
    """Matplotlib sets a part of LaTeX's mathematics by itself, and no command outside of that."""
    with suppress(ValueError):
        MathTextParser("path").parse(source)
        if "\\" not in "".join(source.replace(r"\$", "").split("$")[::2]):
            return True
    warnings.warn(
        f"Matplotlib cannot set {source}, so its plain label is drawn. Set text.usetex to use LaTeX.",
        stacklevel=2,
    )
    return False


def settings(narrow: bool = False) -> dict[str, Any]:
    """What to add to Matplotlib's current settings.

    A user who has chosen a style gets it pure. One who has changed only the font gets ours in that font.
    """
    now: Any = matplotlib.rcParams
    usual: Any = matplotlib.rcParamsDefault
    ours = dict(_FILES)
    if all(now[key] == usual[key] for key in usual if key.startswith(_APPEARANCE)):
        ours |= _LOOK
        if now["font.size"] == usual["font.size"]:
            ours |= _NARROW if narrow else _WIDE
    return {key: value for key, value in ours.items() if now[key] == usual[key]}


@contextmanager
def using(added: Mapping[Any, Any], missing: Iterable[str] | None = None) -> Iterator[None]:
    """These settings for a while, so that the user's own plots do not change.

    Matplotlib does not warn of the `missing` characters, by default of any, since `compose` does.
    """
    codes = r"\d+" if missing is None else "|".join(str(ord(character)) for character in missing)
    with matplotlib.rc_context(dict(added)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"Glyph ({codes}) .*missing")
        yield


class Plot(Figure):
    """A Matplotlib figure that shows itself in a notebook, and that pyplot does not keep alive."""

    #: What the footnotes say, also when they are left out: the data, seeds, bands and diverged runs.
    caption = ""
    added_settings: Mapping[str, Any] = {}
    missing: frozenset[str] = frozenset()  # characters that no font has

    def draw(self, renderer: Any) -> None:
        text_sizes.share(renderer)
        super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with using(self.added_settings, self.missing):
            super().savefig(*args, **kwargs)

    def render(self, form: str) -> bytes:
        return render(self, form)

    def _repr_png_(self) -> bytes:
        return self.render("png")


def render(figure: Figure, form: str, dpi: int = DPI) -> bytes:
    figure.savefig(file := io.BytesIO(), format=form, dpi=dpi, **FORMATS[form])
    return file.getvalue()
