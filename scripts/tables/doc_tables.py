"""Putting tables and figures into the docs.

A table replaces what stands between `<!-- NAME -->` and `<!-- /NAME -->`.
"""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from tune_plasticity import analysis, text
from tune_plasticity.analysis.results import Results

DOCS = Path(__file__).parents[2] / "docs"
FILES = DOCS / "results"


def put(page: str, name: str, table: pd.DataFrame) -> None:
    path = DOCS / page
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    content, found = block.subn(lambda m: m[1] + analysis.to_markdown(table) + m[2], path.read_text("utf-8"))
    if not found:
        raise SystemExit(f"{path} has no place for the table {name}")
    path.write_text(content, "utf-8")


def draw(name: str, figure: Figure) -> None:
    figure.savefig(FILES / f"{name}.png", dpi=120, pil_kwargs={"optimize": True})


def scores(results: Results) -> pd.DataFrame:
    """Each winner's AUC and plasticity loss."""
    losses = analysis.plasticity_loss(results)[["study", "stage", "late", "loss", "low", "high"]]
    return analysis.summary(results).merge(losses, on=["study", "stage"], how="left", suffixes=("", "_loss"))


def listed(values: Iterable[object]) -> str:
    return ", ".join(map(text.value, values))


def with_error(row: pd.Series) -> str:
    return f"{100 * row.auc:.2f} ± {100 * row.stderr:.2f}"
