"""Winners on the edge of their search, and the wider search to run."""

import pandas as pd

from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.stats.measures import frame
from tune_plasticity.analysis.stats.searches import searched
from tune_plasticity.config.yaml_text import dump
from tune_plasticity.store.records import Request


def edge_winners(results: Results, study: str | None = None) -> pd.DataFrame:
    """A row for each key whose winning value is the lowest or highest that its stage tried.

    `wider` is what to put in the study file for that key, or None where no further value is allowed.

    Args:
        results: From `load`.
        study: Its name. By default, every study.

    Returns:
        A DataFrame.
    """
    rows = [
        (r.stage.study, r.stage.name, key, r.values[key], side, r.stage.wider.get(key, {}).get(side))
        for r in searched(results, study)
        for key, side in r.winner.edges.items()
    ]
    return frame(rows, "study stage key value edge wider").assign(
        value=pd.Series([row[3] for row in rows], dtype=object)  # keeps whole numbers whole
    )


def wider_study(results: Results, study: str) -> str | None:
    """The study's file with every such search widened, or None if there is none. Imported stages stay as they are."""
    request = results.studies[study].request
    edges = edge_winners(results, study).itertuples()
    rows = [row for row in edges if row.wider and not request.study.stages[row.stage].imported]
    if not rows:
        return None
    content = request.study.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    for name, stage in content["stages"].items():
        grid = {
            key: axis["values"] if axis.keys() == {"values"} else axis
            for key, axis in stage.get("grid", {}).items()
        }
        content["stages"][name] = {key: item for key, item in (stage | {"grid": grid}).items() if item != {}}
    for row in rows:
        stage = content["stages"][row.stage]
        is_grid, wider = isinstance(row.wider, list), row.wider
        if when := request.study.stages[row.stage].conditional.get(row.key):
            wider = ({"values": wider} if is_grid else wider) | {"when": when}
        (stage["grid"] if is_grid else stage["optuna"]["space"])[row.key] = wider
    for name, record in results.studies[study].stages.items():
        stage = content["stages"][name]
        for part in (stage.get("set", {}), stage.get("grid", {}), stage.get("optuna", {}).get("space", {})):
            part |= {f"problem.{key}": part.pop(key) for key in record.ambiguous if key in part}
    if request.code.paths:  # this file lies in another folder than the study's own
        content["plugins"] = list(request.code.paths.values())
    return _preamble(request) + dump(content)


def _preamble(request: Request) -> str:
    lines = []
    if request.plugins and not request.code.paths:
        lines.append(
            "# Copy this file beside the study's own first: the paths under `plugins` start there.\n"
        )
    if names := ", ".join(pickled.name for pickled in request.code.objects):
        lines.append(f"# Defined in Python: {names}. Run this into the same directory, which keeps a copy.\n")
    return "".join(lines)
