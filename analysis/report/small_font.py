"""The usual font, cut down to Western letters.

Matplotlib parses the whole of a font for each PDF that it embeds a part of, which takes longer than the drawing.
"""

import functools
import io
import uuid
import zlib
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text
from platformdirs import user_cache_path

_FAMILY = "tune-plasticity"  # only for finding it: a PDF names the font as its file does
_CHARACTERS = frozenset([*map(chr, range(32, 127)), *"\n±×·−–’…"])


def settings_for(figure: Figure) -> dict[Any, list[str]]:
    """Those that set the figure in it, or none if some text needs more. Matplotlib's style must be its default."""
    for label in figure.findobj(Text):
        font = label.get_fontproperties()
        usual = (font.get_family(), font.get_weight(), font.get_style()) == (
            ["sans-serif"],
            "normal",
            "normal",
        )
        if not (usual and _CHARACTERS.issuperset(words := label.get_text()) and "$" not in words):
            return {}
    return {"font.sans-serif": [_FAMILY]} if _is_registered() else {}


@functools.cache
def _is_registered() -> bool:
    """The file is kept in the user's cache. Without one, the whole font serves."""
    key = zlib.crc32(matplotlib.__version__.encode() + Path(__file__).read_bytes())
    path = user_cache_path("tune-plasticity") / "fonts" / f"{key:08x}.ttf"
    try:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            (new := path.with_name(uuid.uuid4().hex)).write_bytes(_cut_down())
            new.replace(path)
        font_manager.get_font(path)
    except (OSError, RuntimeError):  # FreeType raises the second for a damaged file
        return False
    entry = font_manager.FontEntry(fname=str(path), name=_FAMILY, size="scalable")
    font_manager.fontManager.ttflist.append(entry)
    return True


def _cut_down() -> bytes:
    from fontTools import subset

    options = subset.Options(glyph_names=True, notdef_outline=True, name_IDs=["*"], legacy_kern=True)
    # GPOS has the same kerning as the older table, in a form that is slow to read.
    options.drop_tables += ["FFTM", "MATH", "GPOS"]
    subsetter = subset.Subsetter(options)
    subsetter.populate(text="".join(_CHARACTERS))
    with subset.load_font(font_manager.findfont("DejaVu Sans"), options) as font:
        subsetter.subset(font)
        font.save(file := io.BytesIO())
    return file.getvalue()
