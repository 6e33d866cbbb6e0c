"""How well each stage's winner does, as DataFrames. Every interval is at 95%."""

import itertools
import weakref
from collections.abc import MutableMapping
from typing import Any

import numpy as np
import pandas as pd

from tune_plasticity.analysis.conditions import condition_of, conditions
from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.stage_results import (
    StageResult,
    compared,
    fresh_network,
    ranked,
    stage_result,
    stage_results,
    studies,
)
from tune_plasticity.analysis.stats import estimates

SIGNIFICANCE = 0.05
_PAIRS: MutableMapping[StageResult, MutableMapping[StageResult, tuple[Any, ...]]] = (
    weakref.WeakKeyDictionary()
)


def frame(rows: list[tuple[Any, ...]], columns: str) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=columns.split())


def _who(result: StageResult) -> tuple[str, str, str]:
    return result.stage.study, result.stage.name, result.label


def _in_context(results: Results, table: pd.DataFrame) -> pd.DataFrame:
    """With each row's condition, and its unit: "fraction" where the report would show percent."""
    labels = {name: condition_of(compared(results, name)) for name in set(table["study"])}
    rows = list(table.itertuples())
    return table.assign(
        condition=[labels[str(row.study)].get(str(row.stage), "") for row in rows],
        unit=[results.studies[str(row.study)].problem.metric(str(row.metric)).unit for row in rows],
    )


def summary(results: Results, study: str | None = None) -> pd.DataFrame:
    """Each winner's AUC: mean, standard error, interquartile mean, and a bootstrap interval for both means.

    The AUC is the mean of `metric` over the tasks, and `mode` says whether the highest or the lowest wins.
    Diverged runs count at the metric's value for that case, as accuracies do at chance; `auc_stable` leaves them
    out. Where it has none, they have no AUC at all, and are counted in `unscored` instead of `seeds`.

    Args:
        results: From `load`.
        study: Its name. By default, every study.

    Returns:
        A DataFrame with a row for each winner.
    """
    rows = []
    for result in stage_results(results, study):
        aucs, winner = result.aucs, result.winner
        mean, iqm = (
            np.clip(estimates.bootstrap(aucs, kind), *result.metric.limits)
            for kind in (estimates.mean, estimates.iqm)
        )
        basis = (winner.phase, result.stage.tasks, len(aucs), winner.diverged)
        error = float(estimates.mean_and_stderr(aucs)[1])
        stable = aucs.drop(result.diverged, errors="ignore").mean()
        selection = (result.stage.select, result.stage.mode, len(result.unscored))
        rows.append(
            (*_who(result), winner.method, winner.params, *basis, *mean, error, *iqm, stable, *selection)
        )
    columns = "study stage label method params phase tasks seeds diverged "
    columns += "auc low high stderr iqm iqm_low iqm_high auc_stable metric mode unscored"
    return _in_context(results, frame(rows, columns))


def metric_summary(results: Results, study: str | None = None) -> pd.DataFrame:
    """A row for each winner and metric; `own` marks those that its method reported.

    `mean` is over all tasks, `early` over their first fiftieth and `late` over their last tenth. Only runs that
    have the metric in every task count, and `seeds` says how many those are.

    Args:
        results: From `load`.
        study: Its name. By default, every study.

    Returns:
        A DataFrame.
    """
    rows = []
    for result in stage_results(results, study):
        declared = [metric.name for metric in result.problem.metrics if metric.name in result.metrics]
        for name in (*declared, *result.method_metrics):
            curves = result.whole_curves(name).to_numpy()
            mean, error = map(float, estimates.mean_and_stderr(estimates.mean(curves)))
            ends = (
                float(estimates.mean_and_stderr(end(curves))[0]) for end in (estimates.early, estimates.late)
            )
            rows.append((*_who(result), name, name not in declared, len(curves), mean, error, *ends))
    return _in_context(results, frame(rows, "study stage label metric own seeds mean stderr early late"))


def compare(results: Results, study: str | None = None, against: str | None = None) -> pd.DataFrame:
    """Paired differences in AUC over the seeds that two winners share: the first, which is better, less the second.

    `wins` counts the seeds on which the first is better, which under `mode: min` means lower. A study that runs
    its methods under several conditions, such as with SGD and with Adam, is compared within each `condition`.
    `p` is from the paired t-test, and `p_holm` corrects it for the number of pairs there. With `against`, a stage,
    the pairs are each other stage of the study less that one, so the correction is milder.
    Winners with different numbers of tasks are not compared.

    Args:
        results: From `load`.
        study: Its name. By default, every study.
        against: A stage to set all others beside.

    Returns:
        A DataFrame with a row for each pair.
    """
    rows = []
    for record in studies(results, study):
        shown = ranked(compared(results, record.name))
        if against is None:
            parts = conditions(compared(results, record.name))
            groups = {part.label: list(itertools.combinations(ranked(part.stages), 2)) for part in parts}
        else:
            baseline = stage_result(results, against, record.name)
            groups = {"": [(result, baseline) for result in shown if result is not baseline]}
        for condition, pairs in groups.items():
            rows += [(*_pair(*pair), condition, pair[0].metric.unit) for pair in pairs if _comparable(*pair)]
    table = frame(
        rows, "study first second seeds diverged wins ties losses difference low high p condition unit"
    )
    families, units = [table["study"], table.pop("condition")], table.pop("unit")
    table["p_holm"] = table["p"].astype(float).groupby(families).transform(estimates.holm)
    return table.assign(significant=table["p_holm"] < SIGNIFICANCE, condition=families[1], unit=units)


def of_leader(pairs: pd.DataFrame, leader: str) -> pd.DataFrame:
    """A leader's rows of `compare`, corrected for its rivals alone.

    Whether it wins does not hang on how the others compare, and 14 methods make 91 pairs but only 13 rivals.
    """
    own = pairs[pairs["first"] == leader]
    corrected = estimates.holm(own["p"])
    return own.assign(p_holm=corrected, significant=corrected < SIGNIFICANCE)


def _comparable(first: StageResult, second: StageResult) -> bool:
    return all(getattr(first.stage, key) == getattr(second.stage, key) for key in ("tasks", "select", "last"))


def _pair(first: StageResult, second: StageResult) -> tuple[Any, ...]:
    known = _PAIRS.setdefault(first, weakref.WeakKeyDictionary())
    if second not in known:  # a report asks three times
        known[second] = _paired(first, second)
    return known[second]


def _paired(first: StageResult, second: StageResult) -> tuple[Any, ...]:
    gaps = (first.aucs - second.aucs).dropna()
    gaps = estimates.without_rounding(gaps, first.aucs[gaps.index])
    diverged = len({*first.diverged, *second.diverged} & set(gaps.index))
    leads = first.sign * gaps
    tally = (len(gaps), diverged, (leads > 0).sum(), (leads == 0).sum(), (leads < 0).sum())
    names = (first.stage.study, first.stage.name, second.stage.name)
    return (*names, *tally, *estimates.bootstrap(gaps), estimates.paired_p(gaps))


def plasticity_loss(results: Results, study: str | None = None, diverged: bool = True) -> pd.DataFrame:
    """How much worse the selected `metric` is over the last tenth of the tasks than a reference. Negative is a gain.

    The reference is the method's own peak. Where tasks differ, as in the class-incremental problem, it is
    the network trained from scratch, and a study without one has no rows. Runs without a score are left out.

    Args:
        results: From `load`.
        study: Its name. By default, every study.
        diverged: False leaves out the runs that diverged.

    Returns:
        A DataFrame with a row for each winner.
    """
    rows = []
    for record in studies(results, study):
        shown = compared(results, record.name)
        for result in shown:
            metric, sign = result.stage.select, result.sign
            curves = result.whole_curves(metric, diverged)
            if result.problem.reference == "peak" and curves.shape[1] > 1 and len(curves):
                peaks = sign * estimates.peak(sign * curves.to_numpy(), result.lasted(curves.index))
                kind, reference = "peak", pd.Series(peaks, curves.index)
            elif (
                result.problem.reference == "fresh"
                and not result.fresh
                and (fresh := fresh_network(result, shown))
            ):
                kind, reference = fresh.stage.name, late(fresh.whole_curves(metric, diverged))
            else:
                continue
            reference, ending = reference.align(late(curves), join="inner")
            basis = (len(ending), len(set(result.diverged) & set(ending.index)), kind)
            loss = estimates.bootstrap(sign * (reference - ending))
            rows.append((*_who(result), *basis, reference.mean(), ending.mean(), *loss, metric))
    return _in_context(
        results, frame(rows, "study stage label seeds diverged against reference late loss low high metric")
    )


def late(curves: pd.DataFrame) -> pd.Series:
    return pd.Series(estimates.late(curves.to_numpy()), curves.index)


def class_order(results: Results, study: str | None = None) -> pd.DataFrame:
    """Spearman's correlation between when a class came and its accuracy in the last task, over all seeds.

    `p` is from a two-sided permutation test, and `p_holm` corrects it for the study's number of stages.
    Diverged runs have no accuracy per class, and are left out.

    Args:
        results: From `load`.
        study: Its name. By default, every study.

    Returns:
        A DataFrame with a row for each winner.
    """
    rows = []
    for result in (found for record in studies(results, study) for found in compared(results, record.name)):
        if result.stage.tasks > 1 and (runs := list(result.accuracy_by_order().values())):
            test = (estimates.spearman(runs), estimates.spearman_p(runs))
            rows.append((*_who(result), len(runs), len(result.diverged), *test))
    table = frame(rows, "study stage label seeds diverged spearman p")
    table["p_holm"] = table["p"].astype(float).groupby(table["study"]).transform(estimates.holm)
    return table
