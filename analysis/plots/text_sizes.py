"""Matplotlib measures every label anew for each figure and format. A report's figures share most of theirs."""

import functools
import weakref
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg

_MOST = 20_000  # sizes for one kind of renderer
_SETTINGS = sorted(
    key for key in matplotlib.rcParams if key.startswith(("font.", "text.", "pdf.", "ps.", "pgf."))
)


@functools.lru_cache(maxsize=16)
def _known(*circumstances: object) -> dict[tuple[str, Any], tuple[float, float, float]]:
    return {}


def share(renderer: Any) -> None:
    """Let it use the sizes of plain text that renderers like it have found under the same settings."""
    if "get_text_width_height_descent" in vars(renderer):
        return
    method = renderer.get_text_width_height_descent
    settings = repr([matplotlib.rcParams[key] for key in _SETTINGS])
    fonts = len(font_manager.fontManager.ttflist)
    known = _known(type(method.__self__).__name__, renderer.points_to_pixels(1), settings, fonts)
    measure: Any = weakref.WeakMethod(method)  # a cycle would keep each figure's pixels in memory

    def remembered(words: str, font: Any, ismath: Any) -> Any:
        if ismath or len(known) > _MOST:
            return measure()(words, font, ismath)
        if (words, font) not in known:
            known[words, font.copy()] = measure()(words, font, ismath)
        return known[words, font]

    renderer.get_text_width_height_descent = remembered


class Canvas(FigureCanvasAgg):
    def get_renderer(self) -> RendererAgg:
        share(renderer := super().get_renderer())
        return renderer
