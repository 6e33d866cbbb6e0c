"""The commands that turn results into files."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from tune_plasticity.cli import options as o
from tune_plasticity.cli.printing import chatter_to_stderr, print_json

Elsewhere = Annotated[
    str | None, typer.Option("--out", metavar="FOLDER", help="Write here instead. `published` needs it.")
]


def report(
    directory: o.Readable,
    out: Elsewhere = None,
    published: Annotated[
        bool,
        typer.Option("--published", help="Set each study beside the published runs of other methods."),
    ] = False,
    json: o.Json = False,
) -> None:
    """Write DIR/report/index.html, and the figures and tables beside it."""
    from tune_plasticity.analysis.report.writing import write_report

    with chatter_to_stderr():
        page = write_report(directory, out=out, published=published)
    if json:
        print_json({"report": page})
    else:
        print(f"Report: {page}")


def notebook(
    directory: o.Readable,
    execute: Annotated[bool, typer.Option("--execute", help="Run them, to fill in their outputs.")] = False,
    out: Elsewhere = None,
    json: o.Json = False,
) -> None:
    """Write analysis notebooks under DIR/notebooks."""
    from tune_plasticity.analysis.report.notebooks import write_notebooks

    with chatter_to_stderr():
        paths = write_notebooks(directory, execute, out=out)
    if json:
        print_json({"notebooks": paths})
    else:
        print(*paths, sep="\n")
        print(_how_to_open(paths[0]), file=sys.stderr)


def _how_to_open(path: str) -> str:
    if "://" in path:
        return "To open them, copy them to this machine and start `jupyter lab` (pip install jupyterlab)."
    return f"To open them: pip install jupyterlab, then jupyter lab {shlex.quote(str(Path(path).parent))}"


def export(
    directory: o.Readable,
    out: Annotated[str, typer.Option(metavar="FILE", help="A name that ends in .csv or .parquet.")],
    json: o.Json = False,
) -> None:
    """Write a row per run and task, with every metric and hyper-parameter."""
    from tune_plasticity.analysis.export import export as export_table
    from tune_plasticity.analysis.results import load

    rows = export_table(load(directory), out)
    if json:
        print_json({"file": out, "rows": rows})
    else:
        print(f"Wrote {rows:,} rows to {out}")
