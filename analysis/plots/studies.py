"""Figures of any study. Each function returns a Matplotlib figure: a new one, or the one that `ax` lies in."""

import dataclasses
from collections.abc import Sequence
from typing import Unpack

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tune_plasticity.analysis.conditions import Condition
from tune_plasticity.analysis.plots import panels, run_panels, style
from tune_plasticity.analysis.plots.choosing import Stages, Studies, choose, labels, listed
from tune_plasticity.analysis.plots.figure import Options, Panel, compose, draw_on, lettered
from tune_plasticity.analysis.plots.search_panels import Search, importances
from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.stage_results import NoResults, StageResult, stage_result
from tune_plasticity.analysis.stats.importance import importance
from tune_plasticity.analysis.stats.leaderboard import benchmark_scores, leaderboard
from tune_plasticity.analysis.stats.measures import plasticity_loss
from tune_plasticity.analysis.stats.searches import searched
from tune_plasticity.errors import UserError, unknown

_MOST_NAMES = 20  # that fit beside a panel


def plot_curves(
    results: Results,
    study: Studies = None,
    metric: str | None = None,
    *,
    stages: Stages = None,
    condition: str | None = None,
    baseline: str | None = None,
    diverged: bool = True,
    smooth: int | None = None,
    palette: style.Palette | None = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Figure:
    """Each winner's curve over the tasks, with one standard error.

    Args:
        results: From `load`.
        study: Its name, unless the directory has only one, or a list of names. Dashes then tell the study.
        metric: By default, the selected one.
        stages: The lines to draw, as STAGE or STUDY/STAGE. A dict also gives their labels.
        condition: Only this one, such as "Adam". By default each has a panel.
        baseline: A stage to subtract from each line, seed by seed.
        diverged: False leaves out the runs that diverged.
        smooth: The number of tasks in a point. By default, a line has at most 100 points.
        palette: A seaborn palette's name, or a list of colours.
        ax: Axes to draw on.
        options: `width` and `height`, in inches; up to a width of 4.5, the type is smaller. False for `title`,
            `notes` or `legend` leaves that out, and a string replaces the title.

    Returns:
        The figure. Its `caption` has the footnotes.
    """
    if smooth is not None and (not isinstance(smooth, int) or smooth < 1):
        raise UserError(f"smooth must be a whole number of tasks, at least 1, but got {smooth!r}")
    parts = choose(results, study, stages, condition)
    metric = metric or measured(parts[0].stages)
    parts = _measuring(parts, [metric])
    zero = stage_result(results, baseline, parts[0].stages[0].stage.study) if baseline else None
    if zero:
        parts = _beside(zero, parts)
    names = [labels(part.stages, stages) for part in parts]
    crowded = style.CROWD < max(map(len, names)) <= _MOST_NAMES and all(
        len(n) <= 60 for own in names for n in own
    )
    drawn = [
        panels.curves(
            part.stages,
            metric,
            labels=own,
            baseline=zero,
            diverged=diverged,
            smooth=smooth,
            palette=palette,
            title=part.label if len(parts) > 1 else "",
        )
        for part, own in zip(parts, names, strict=True)
    ]
    drawn = [dataclasses.replace(panel, name_ends=crowded) for panel in drawn]
    columns = 1 if crowded and not options.get("width") else 2
    return present(heading_of(parts), drawn, columns, ax, name_one(parts), options)


def measured(shown: Sequence[StageResult]) -> str:
    """The selected metric, or the score if every run diverged before recording that."""
    select = shown[0].stage.select
    return select if any(select in result.metrics for result in shown) else shown[0].problem.score.name


def _beside(zero: StageResult, parts: Sequence[Condition]) -> list[Condition]:
    """The stages that share seeds with a baseline, in its own condition if there are several."""
    own = [part for part in parts if zero in part.stages] or parts
    found = [
        Condition(part.label, [r for r in part.stages if r is not zero and set(r.stored) & set(zero.stored)])
        for part in own
    ]
    if not any(part.stages for part in found):
        raise NoResults(
            f"no other stage has finished a seed that {zero.stage.name} has. Wait for the final runs."
        )
    return [part for part in found if part.stages]


def plot_correlates(
    results: Results,
    study: Studies = None,
    metrics: Sequence[str] | None = None,
    *,
    stages: Stages = None,
    condition: str | None = None,
    diverged: bool = True,
    palette: style.Palette | None = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Figure:
    """A panel for each of several metrics.

    Args:
        results: From `load`.
        study: As for `plot_curves`, like `stages`, `condition`, `diverged`, `palette` and `ax`.
        metrics: By default the problem's diagnostics, and what the methods themselves record.
        options: As for `plot_curves`.

    Returns:
        The figure.
    """
    parts = _measuring(choose(results, study, stages, condition), listed(metrics))
    chosen = listed(metrics) or usual_metrics([result for part in parts for result in part.stages])
    drawn = [
        panels.curves(
            part.stages,
            metric,
            labels=labels(part.stages, stages),
            diverged=diverged,
            palette=palette,
            title=part.label if len(parts) > 1 else "",
        )
        for metric in chosen
        for part in parts
        if any(metric in result.metrics for result in part.stages)
    ]
    if not drawn:
        raise NoResults("no run has measured a diagnostic. If they all diverged, lower the step size.")
    fix = f'Name one metric, such as metrics="{chosen[0]}".' if len(chosen) > 1 else name_one(parts)
    return present(f"{heading_of(parts)}: diagnostics", drawn, 2, ax, fix, options)


def usual_metrics(shown: Sequence[StageResult]) -> list[str]:
    declared = [metric.name for metric in shown[0].problem.metrics if metric.diagnostic]
    measured = [name for name in declared if any(name in result.metrics for result in shown)]
    return measured + sorted({name for result in shown for name in result.method_metrics})


def plot_plasticity_loss(
    results: Results,
    study: str | None = None,
    *,
    condition: str | None = None,
    diverged: bool = True,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Figure:
    """`plasticity_loss` for each winner, with its interval.

    Args:
        results: From `load`.
        study: Its name, unless the directory has only one.
        condition: Only this one. By default each has a panel.
        diverged: False leaves out the runs that diverged.
        ax: Axes to draw on.
        options: As for `plot_curves`.

    Returns:
        The figure.
    """
    if len(listed(study)) > 1:
        raise UserError("plot_plasticity_loss shows one study. Plot each on axes of its own, with ax=.")
    parts = choose(results, study, None, condition)
    name = parts[0].stages[0].stage.study
    table = plasticity_loss(results, name, diverged).set_index("stage")
    drawn = [
        panels.losses(shown, table, diverged, part.label if len(parts) > 1 else "")
        for part in parts
        if (shown := [result for result in part.stages if result.stage.name in table.index])
    ]
    if not drawn:
        raise NoResults(
            f"{name} shows no plasticity loss: that takes two tasks, and where tasks grow harder a stage that "
            "starts each one afresh."
        )
    return present(f"{heading_of(parts)}: plasticity loss", drawn, 1, ax, name_one(parts), options)


def plot_sensitivity(
    results: Results,
    stage: str,
    key: str | Sequence[str] | None = None,
    *,
    metric: str | None = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Figure:
    """AUC against each searched key, and a heat map if a grid has two. For Optuna, the history too.

    Args:
        results: From `load`.
        stage: STAGE or STUDY/STAGE.
        key: Chooses one panel: a key's name, or a grid's two keys for the heat map, the horizontal one first.
        metric: Shows another stored metric's mean over the tasks. The winner stays the selected one's.
        ax: Axes to draw on.
        options: As for `plot_curves`.

    Returns:
        The figure.
    """
    result = stage_result(results, stage)
    if result not in searched(results, result.stage.study):
        raise NoResults(
            f"{stage} has one configuration, so there is no sensitivity to show. Give it a grid, and run it "
            "without --paper-winners."
        )
    if metric and metric not in result.metrics:
        raise UserError(unknown("metric", metric, result.metrics))
    search, keys = Search(results, result, metric), listed(key)
    if strange := [name for name in keys if name not in search.keys]:
        raise UserError(unknown("searched key", strange[0], search.keys))
    if len(keys) > 1 and (result.stage.kind != "grid" or len(search.keys) != 2):
        raise UserError(f"a heat map takes a grid of two keys, which {stage} is not. Give one key.")
    drawn = search.panels() if not keys else [search.heat_map(keys) if keys[1:] else search.along(keys[0])]
    title = f"{_setting([result])}: {result.label}"
    fix = f'Name one key, such as key="{search.keys[0]}".'
    return present(title, drawn, 3 if len(drawn) == 3 else 2, ax, fix, options)


def plot_search(
    results: Results,
    stage: str,
    metric: str | None = None,
    *,
    hue: str | None = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Figure:
    """A curve over the tasks for each configuration of a search, also while its runs are unfinished.

    Args:
        results: From `load`.
        stage: STAGE or STUDY/STAGE.
        metric: By default, the selected one.
        hue: The searched key that colours the curves. By default, the first.
        ax: Axes to draw on.
        options: As for `plot_curves`.

    Returns:
        The figure.
    """
    record = results.stage(stage)
    keys, metric = [*record.grid, *record.space], metric or record.select
    if hue is not None and hue not in keys:
        raise UserError(unknown("searched key", hue, keys))
    runs = [run for run in results.runs_of(record) if run.tasks_done and (run.phase == "search" or not keys)]
    if not runs:
        raise NoResults(f"no run of {stage} has stored a task yet. `runs` shows their progress.")
    table = results.curves(runs, [metric])
    if not pd.api.types.is_numeric_dtype(table[metric]) or table[metric].isna().all():
        raise NoResults(
            unknown("metric", metric, results.curves(runs[:1]).select_dtypes("number").columns[3:])
        )
    panel = run_panels.search_curves(results, record, table, metric, hue or next(iter(keys), ""))
    return present(
        f"{results.studies[record.study].problem.label}: {record.label}", [panel], 1, ax, "", options
    )


def plot_steps(
    results: Results,
    study: Studies = None,
    metric: str | None = None,
    *,
    stages: Stages = None,
    condition: str | None = None,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Figure:
    """Each winner's curve within its tasks, from what its runs reported on the way, such as each epoch's loss.

    Args:
        results: From `load`.
        study: As for `plot_curves`, like `stages`, `condition` and `ax`.
        metric: One of the reported numbers. By default the selected metric if it is among them, or else the
            first.
        options: As for `plot_curves`.

    Returns:
        The figure.
    """
    parts, drawn = choose(results, study, stages, condition), []
    for part in parts:
        tables = {result: results.steps(result.runs) for result in part.stages}
        names = list(dict.fromkeys(name for table in tables.values() for name in table.columns[3:]))
        if not names:
            raise NoResults(
                "these runs reported nothing within their tasks. A loop does that with run.report."
            )
        name = metric or (part.stages[0].stage.select if part.stages[0].stage.select in names else names[0])
        if name not in names:
            raise UserError(unknown("reported number", name, names))
        tables = {result: table for result, table in tables.items() if name in table}
        drawn.append(
            run_panels.steps([*tables], [*tables.values()], name, part.label if len(parts) > 1 else "")
        )
    return present(f"{heading_of(parts)}: within the tasks", drawn, 1, ax, name_one(parts), options)


def plot_importance(
    results: Results, stage: str, *, ax: Axes | None = None, **options: Unpack[Options]
) -> Figure:
    """`importance` as a bar for each searched key.

    Args:
        results: From `load`.
        stage: STAGE or STUDY/STAGE.
        ax: Axes to draw on.
        options: As for `plot_curves`.

    Returns:
        The figure.
    """
    result = stage_result(results, stage)
    panel = importances(result, importance(results, stage))
    return present(f"Which keys matter: {result.label}", [panel], 1, ax, "", options)


def plot_leaderboard(
    results: Results,
    studies: Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
    **options: Unpack[Options],
) -> Figure:
    """The mean rank of each method that was run on every benchmark, with its interval.

    Args:
        results: From `load`.
        studies: Their names. By default, all.
        ax: Axes to draw on.
        options: As for `plot_curves`.

    Returns:
        The figure.
    """
    table = leaderboard(results, studies).dropna(subset="rank")
    table = table[table["missing"].map(len) == 0]
    if table.empty:
        raise NoResults("no method has finished runs on every benchmark. Name the studies to rank.")
    scores = benchmark_scores(results, studies).drop_duplicates("label").set_index("label")
    shown = [
        stage_result(results, scores["stage"][label], scores["study"][label]) for label in table["label"]
    ]
    panel = panels.ranks(table, [one.colour for one in style.line_styles(shown)])
    return present("Rank across benchmarks", [panel], 1, ax, "", options)


def present(
    heading: str, drawn: Sequence[Panel], columns: int, ax: Axes | None, fix: str, options: Options
) -> Figure:
    """`fix` says how to ask for a single panel."""
    if ax is None:
        return compose(heading, lettered(drawn), columns, **options)
    if not isinstance(ax, Axes):
        raise UserError(f"ax must be one Matplotlib Axes, such as axes[0], but got a {type(ax).__name__}")
    if len(drawn) > 1:
        raise UserError(f"this plot has {len(drawn)} panels, and ax holds one. {fix}")
    return draw_on(ax, drawn[0], **options)


def name_one(parts: Sequence[Condition]) -> str:
    return f'Name one condition, such as condition="{parts[0].label}".'


def _measuring(parts: Sequence[Condition], metrics: Sequence[str]) -> list[Condition]:
    """Those in which some stage records one of `metrics`, each of which must be recorded somewhere."""
    known = {metric for part in parts for result in part.stages for metric in result.metrics}
    if strange := [metric for metric in metrics if metric not in known]:
        raise UserError(unknown("metric", strange[0], known))
    return [part for part in parts if not metrics or any(r.metrics & set(metrics) for r in part.stages)]


def heading_of(parts: Sequence[Condition]) -> str:
    setting = _setting([result for part in parts for result in part.stages])
    return f"{setting}, {parts[0].label}" if len(parts) == 1 and parts[0].label else setting


def _setting(shown: Sequence[StageResult]) -> str:
    return "; ".join(dict.fromkeys(result.problem.label for result in shown))
