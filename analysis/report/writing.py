"""The way into the report, which imports little, so that a helper gets ready while the rest is imported."""

import contextlib
import os

from tune_plasticity.analysis.report.rendering import Renderer


def write_report(
    directory: str | os.PathLike[str], *, out: str | os.PathLike[str] | None = None, published: bool = False
) -> str:
    """Write `index.html` and its files.

    Args:
        directory: As for `load`.
        out: The folder. By default, the directory's `report/`.
        published: As for `load`.

    Returns:
        Where the page is.
    """
    with contextlib.closing(Renderer()) as renderer:
        from tune_plasticity.analysis.report.page import write_page
        from tune_plasticity.analysis.results import load

        return write_page(load(directory, published=published), out, renderer)
