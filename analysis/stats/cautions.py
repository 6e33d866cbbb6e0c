"""Where the evidence is thin."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from tune_plasticity import text
from tune_plasticity.analysis.conditions import conditions
from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.rivals import Rival
from tune_plasticity.analysis.stage_results import StageResult, compared, ranked, stage_results, studies
from tune_plasticity.analysis.stats.budgets import budget_curve
from tune_plasticity.analysis.stats.measures import compare, frame, of_leader
from tune_plasticity.analysis.stats.searches import config_table, searched, stability
from tune_plasticity.analysis.stats.widening import edge_winners
from tune_plasticity.errors import command
from tune_plasticity.selection.comebacks import comebacks, tolerance_of
from tune_plasticity.store.published import MARK

ENOUGH_SEEDS = 5
STEADY_SHARE = 0.6

#: Each kind of caution, the gravest first.
HEADINGS = {
    "sample": "These results are from a sample",
    "failed": "Some runs failed",
    "unfinished": "Some runs have not finished",
    "overtaken": "Winners that fell behind points which a race had dropped",
    "shortened": "Rivals that were tuned for a longer stream",
    "diverged": "Some runs diverged",
    "unscored": "Some runs have no score",
    "seeds": "Few or unequal seeds",
    "close": "No clear lead",
    "budget": "Leads that a larger search could explain",
    "biased": "Scores that may be too good",
    "edge": "Winners on the edge of their search",
    "idle": "Keys that made no difference",
    "unsteady": "Winners that could change with other seeds",
    "confounded": "Searches whose points differ in other keys too",
    "raced": "Points that a race dropped",
    "published": "Runs that come with the package",
}


class Caution(NamedTuple):
    kind: str
    stage: str  # empty for a whole study
    message: str


def list_cautions(results: Results, study: str | None = None) -> pd.DataFrame:
    """A row for each reason to distrust a result, the gravest kinds first.

    Args:
        results: From `load`.
        study: Its name. By default, every study.

    Returns:
        A DataFrame.
    """
    rows = [
        (kind, record.name, stage, message)
        for record in studies(results, study)
        for source in (
            _of_runs,
            _of_published,
            _of_seeds,
            _of_ranking,
            _of_budgets,
            _of_grids,
            _of_races,
            _of_searches,
        )
        for kind, stage, message in source(results, record.name)
    ]
    return frame(sorted(rows, key=lambda row: list(HEADINGS).index(row[0])), "kind study stage message")


def _of_runs(results: Results, study: str) -> Iterator[Caution]:
    record, where = results.studies[study], results.store.files.location
    if record.request.data.sample:
        data = record.request.data.description
        yield Caution("sample", "", f"The data is {data}. This is not the paper's experiment.")
    counts = results.counts(record.stages.values())
    if counts["failed"]:
        failed = ", ".join(name for name, stage in record.stages.items() if results.counts([stage])["failed"])
        message = f"{text.count(counts['failed'], 'run')} failed, in {failed}. Results rest on the others."
        yield Caution("failed", "", f"{message} For the causes: {command('status', where)}")
    if left := counts["running"] + counts["pending"]:
        advice = "It is running." if results.busy else f"To go on: {command('resume', where)}"
        share = f"{left:,} of {text.count(sum(counts.values()), 'run')} {'is' if left == 1 else 'are'}"
        yield Caution("unfinished", "", f"{share} unfinished, so winners and scores may change. {advice}")
    for result in stage_results(results, study):
        yield from _of_divergence(result)


def _of_published(results: Results, study: str) -> Iterator[Caution]:
    shown = stage_results(results, study)
    if names := [r.stage.name for r in shown if any(MARK in run.about for run in r.stored.values())]:
        owners = "The runs" if len(names) == len(shown) else f"The runs of {', '.join(names)}"
        message = (
            f"{owners} are published ones, rounded to four digits of accuracy and three of other metrics."
        )
        if results.in_package:
            merge = f"tune-plasticity merge {results.store.files.location} --out {results.out}"
            message += f" To add to them, first copy them: `{merge}`"
        yield Caution("published", "", message)
    if cut := [r.stage for r in shown if isinstance(r.stage, Rival) and r.stage.tasks < r.stage.full_tasks]:
        message = (
            f"The published runs are cut to their first {text.count(cut[0].tasks, 'task')}. Their values "
            f"were chosen for {cut[0].full_tasks:,}, so a method that was tuned on the shorter stream has an advantage."
        )
        yield Caution("shortened", "", message)


def _of_divergence(result: StageResult) -> Iterator[Caution]:
    stage, runs = result.stage, f"of the winner's {text.count(len(result.runs), 'run')}"
    if result.unscored:
        cause = (
            "diverged" if set(result.unscored) <= set(result.diverged) else "did not report it in every task"
        )
        rest = (
            " Its AUC and comparisons rest on the others, which may flatter it." if len(result.aucs) else ""
        )
        message = f"No mean {stage.select} for {len(result.unscored)} {runs}, which {cause}.{rest}"
        yield Caution("unscored", stage.name, message)
    elif result.diverged:
        stable = result.aucs.drop(result.diverged)
        rest = f" The others' AUC is {text.score(stable.mean())}." if len(stable) else ""
        message = f"{len(result.diverged)} {runs} diverged, and count {result.metric.once_diverged} from then on.{rest}"
        yield Caution("diverged", stage.name, message)


def _of_seeds(results: Results, study: str) -> Iterator[Caution]:
    shown = compared(results, study)
    seeds = [len(result.runs) for result in shown]
    if seeds and min(seeds) < ENOUGH_SEEDS:
        effect = "Intervals on so few are rough."
        if min(seeds) == 1:
            effect = (
                "One seed gives no interval or test, and a long swing in its curve counts as lost plasticity."
            )
        message = f"Winners have {text.count(seeds, 'seed')}. {effect} `rerun --seeds` adds more."
        yield Caution("seeds", "", message)
    if len(set(seeds)) > 1:
        listed = ", ".join(f"{result.stage.name} {len(result.runs)}" for result in shown)
        message = f"Unequal numbers of seeds: {listed}. A paired comparison uses only shared ones."
        yield Caution("seeds", "", message)
    chosen = [r for r in shown if len(r.stage.configs) > 1]
    if names := [r.stage.name for r in chosen if set(r.stage.seeds_in("search")) & set(r.aucs.index)]:
        message = f"The scores of {', '.join(names)} include the seeds that chose their winners."
        yield Caution("biased", "", message)
    for message in dict.fromkeys(result.metric.caution for result in shown if result.metric.caution):
        yield Caution("biased", "", message)


def _of_ranking(results: Results, study: str) -> Iterator[Caution]:
    shown, pairs = compared(results, study), compare(results, study)
    if len({result.stage.tasks for result in shown}) > 1:
        message = "Its stages have different numbers of tasks, so their AUCs cannot all be compared."
        yield Caution("close", "", message)
    for condition in conditions(shown):
        leader = ranked(condition.stages)[0]
        own = of_leader(pairs[pairs["seeds"] > 0], leader.stage.name)
        if close := ", ".join(own["second"][~own["significant"]]):
            best = f"{'highest' if leader.sign > 0 else 'lowest'} AUC"
            best += f" with {condition.label}" if condition.label else ""
            message = f"It has the {best}, but these seeds do not set it apart from {close}."
            yield Caution("close", leader.stage.name, message)


def _of_budgets(results: Results, study: str) -> Iterator[Caution]:
    """A rival without a search is left out, since its values may have been tuned elsewhere."""
    searching = searched(results, study)
    for condition in conditions(compared(results, study)):
        leader, *rivals = ranked(condition.stages)
        curve = budget_curve(results, leader) if leader in searching else pd.Series(dtype=float)
        for rival in (
            rival for rival in rivals if rival in searching and len(rival.stage.configs) < len(curve)
        ):
            tried, lead = len(rival.stage.configs), leader.sign * (leader.winner.auc - rival.winner.auc)
            if 0 < lead <= (gain := leader.sign * (curve.iloc[-1] - curve[tried])):
                message = (
                    f"It tried {len(curve)} configurations and {rival.stage.name} {tried}. With {tried}, its best "
                    f"would be expected to be {gain:.2g} worse, and its lead is {lead:.2g}. Give both as many."
                )
                yield Caution("budget", leader.stage.name, message)


def _of_grids(results: Results, study: str) -> Iterator[Caution]:
    tied = {result.stage.name: result.winner.tied for result in searched(results, study)}
    for name, idle in tied.items():
        yield from (Caution("idle", name, f"Every {key} tried scored the same.") for key in idle)
    for row in edge_winners(results, study).itertuples():
        if row.key in tied[row.stage]:
            continue
        advice = f"Try {row.key}: {text.listing(row.wider)}" if row.wider else "Its range ends there."
        message = f"{row.key}={text.value(row.value)} is the {row.edge} value tried. {advice}"
        yield Caution("edge", row.stage, message)
    for stage in (result.stage for result in searched(results, study)):
        if keys := ", ".join(stage.also_varied()):
            message = (
                f"Its points also differ in {keys}, so the searched keys may not be what sets them apart."
            )
            yield Caution("confounded", stage.name, message)
        if seeds := [config.raced_out_after for config in stage.configs if config.raced_out_after]:
            message = (
                f"{len(seeds)} of {len(stage.configs)} points were dropped after {text.count(seeds, 'seed')} "
                f"of {stage.seeds.search}. They looked worse, so their scores tend to understate them. "
                "Running without racing fills in the rest."
            )
            yield Caution("raced", stage.name, message)


def _of_races(results: Results, study: str) -> Iterator[Caution]:
    """A stored race whose dropped points were not brought back."""
    for result in searched(results, study):
        stage, scores = result.stage, defaultdict[int, list[float | None]](list)
        if stage.winner is None:
            continue
        for run in results.runs_of(stage):
            if run.phase == "search":
                scores[run.config].append(None if run.auc is None else result.sign * run.auc)
        dropped = {index: scores[index] for index, c in enumerate(stage.configs) if c.raced_out_after}
        if back := comebacks(dropped, scores[stage.winner], tolerance_of(stage.seeds, result.metric)):
            message = (
                f"On all its search seeds, it may be worse than {text.count(len(back), 'dropped point')}. "
                f"To race again: {command('resume', results.store.files.location)}"
            )
            yield Caution("overtaken", stage.name, message)


def _of_searches(results: Results, study: str) -> Iterator[Caution]:
    steadiness = stability(results, study)
    for row in steadiness.itertuples():
        if row.tied:
            stage = results.studies[study].stages[row.stage]
            earlier = config_table(results, stage)["gap"].iloc[: stage.winner or 0]
            how = "" if (earlier == 0).any() else ", and won by coming first"
            message = f"It ties with {text.count(row.tied, 'other configuration')}{how}."
            yield Caution("unsteady", row.stage, message)
        elif row.win_share < STEADY_SHARE:
            side = "behind" if row.margin > 0 else "ahead on the seeds that it got"
            rival = f"{text.values(row.runner_up)} is {abs(row.margin):.2g} {side}"
            yield Caution(
                "unsteady", row.stage, f"It wins {row.win_share:.0%} of resampled searches; {rival}."
            )
        if row.low > 0:
            message = f"Its search score was {row.overstatement:.2g} better than its score on fresh seeds."
            yield Caution("biased", row.stage, message)
    if len(thin := steadiness[steadiness["seeds"] < ENOUGH_SEEDS]):
        seeds = text.count(thin["seeds"], "search seed")
        yield Caution("unsteady", "", f"Only {seeds} chose the winners of {', '.join(thin['stage'])}.")
