"""A stage's winner with the runs that measure it: what every table, plot and claim starts from."""

import functools
import math
import weakref
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tune_plasticity import text
from tune_plasticity.analysis.results import Results, RunInfo, Winner
from tune_plasticity.config.description import Description
from tune_plasticity.config.metrics import Metric
from tune_plasticity.config.schema import Values
from tune_plasticity.errors import UserError, unknown
from tune_plasticity.selection.winners import levelled
from tune_plasticity.store.directory import Store
from tune_plasticity.store.formats import MEASURED, StoredRun
from tune_plasticity.store.records import DataRecord, StageRecord, StudyRecord, last_tasks

#: The columns of a run's rows that the training loop adds.
BOOKKEEPING = frozenset({"task", "seconds", "diverged"})


class NoResults(UserError):
    """The runs that a table or plot needs have not finished, or were never asked for."""


@dataclass(eq=False)
class StageResult:
    stage: StageRecord
    winner: Winner
    label: str  # unique in its study
    setting: str
    problem: Description
    data: DataRecord
    runs: list[RunInfo]  # the finished ones of `winner.phase`
    store: Store

    @property
    def values(self) -> Values:
        return self.stage.configs[self.winner.config].values

    @property
    def metric(self) -> Metric:
        """The one that the stage selects on. Its mean over the tasks is the AUC."""
        return self.problem.metric(self.stage.select)

    @property
    def sign(self) -> int:
        """1 if a higher AUC is better, and -1 if a lower one is."""
        return -1 if self.stage.mode == "min" else 1

    @property
    def selects_share(self) -> bool:
        return self.metric.percent and self.sign > 0

    @property
    def fresh(self) -> bool:
        """Whether each task starts with a new network."""
        return self.stage.configs[self.winner.config].fresh

    @functools.cached_property
    def aucs(self) -> pd.Series:
        """By seed, without the `unscored` ones."""
        return pd.Series({run.seed: run.auc for run in self.runs}, dtype=float).dropna()

    @property
    def unscored(self) -> list[int]:
        """The seeds whose run lacks the selected metric in some task, as a diverged one lacks its loss."""
        return [run.seed for run in self.runs if math.isnan(run.auc or 0)]

    @property
    def diverged(self) -> list[int]:
        return [run.seed for run in self.runs if run.state == "diverged"]

    @functools.cached_property
    def stored(self) -> dict[int, StoredRun]:
        return {run.seed: found for run in self.runs if (found := self.store.read_run(run.run_id))}

    @functools.cached_property
    def metrics(self) -> set[str]:
        """Those that are one number for each task."""
        fields = (field for run in self.stored.values() for field in run.table.schema)
        return {field.name for field in fields if not field.type.num_fields} - {"task", MEASURED}

    @property
    def method_metrics(self) -> list[str]:
        """Those that the method reported, beside its problem's."""
        undeclared = self.metrics - {metric.name for metric in self.problem.metrics} - BOOKKEEPING
        return sorted(name for name in undeclared if not self.problem.whole_of(name))

    def curves(self, metric: str, diverged: bool = True) -> pd.DataFrame:
        """A row per seed and a column per task. What a run did not measure is NaN."""
        seeds = [seed for seed in self.stored if diverged or seed not in self.diverged]
        values = np.full((len(seeds), self.stage.tasks), np.nan)
        for row, table in zip(values, (self.stored[seed].table for seed in seeds), strict=True):
            if metric in table.column_names:
                column = table[metric].to_numpy()[: len(row)]
                row[: len(column)] = column
        return pd.DataFrame(np.where(np.isfinite(values), values, np.nan), index=seeds)

    def whole_curves(self, metric: str, diverged: bool = True) -> pd.DataFrame:
        """Of the runs that have the metric in every task from the first in which any has it."""
        curves = self.curves(metric, diverged)
        return curves.iloc[:, int(curves.notna().any().to_numpy().argmax()) :].dropna()

    def means(self, metric: str) -> pd.Series:
        """As `aucs`, of any metric."""
        if metric == self.stage.select:
            return self.aucs
        return (
            self.whole_curves(metric).iloc[:, -last_tasks(self.stage.tasks, self.stage.last) :].mean(axis=1)
        )

    def lasted(self, seeds: Iterable[int]) -> np.ndarray:
        """For each of these seeds, how many tasks it finished before it diverged, if it did."""
        flags = (self.stored[seed].table["diverged"].to_pylist()[: self.stage.tasks] for seed in seeds)
        return np.array([own.count(False) for own in flags], dtype=int)

    def accuracy_by_order(self) -> dict[int, np.ndarray]:
        """For each run that did not diverge, the last task's accuracy on each class, in the order they came."""
        tables = {seed: run.table for seed, run in self.stored.items() if seed not in self.diverged}
        return {
            seed: np.array(table["class_accuracy"][self.stage.tasks - 1].as_py(), dtype=float)
            for seed, table in tables.items()
            if "class_accuracy" in table.column_names
        }


_KNOWN: weakref.WeakKeyDictionary[Results, list[StageResult]] = weakref.WeakKeyDictionary()


def _results_of(results: Results, study: StudyRecord) -> list[StageResult]:
    compared = contenders(study)
    labels = Counter(stage.label for stage in compared)
    found = []
    for stage in study.stages.values():
        if winner := results.winner(stage):
            own = (r for r in results.runs_of(stage) if (r.config, r.phase) == (winner.config, winner.phase))
            repeated = labels[stage.label] > 1 or all(stage is not other for other in compared)
            label = text.suffixed(stage.shown_label, stage.name) if repeated else stage.shown_label
            runs = [run for run in own if run.auc is not None]
            found.append(
                StageResult(
                    stage,
                    winner,
                    label,
                    study.setting,
                    study.problem,
                    study.request.data,
                    runs,
                    results.store,
                )
            )
    return found


def contenders(study: StudyRecord) -> list[StageRecord]:
    """The stages to set side by side. One without final seeds only prepares another, unless all are such."""
    stages = list(study.stages.values())
    return [stage for stage in stages if stage.seeds.final] or stages


def studies(results: Results, study: str | None = None) -> list[StudyRecord]:
    """The named study, or all."""
    if study is not None and study not in results.studies:
        raise UserError(unknown("study", study, results.studies))
    return [record for name, record in results.studies.items() if study in (None, name)]


def stage_results(results: Results, study: str | None = None) -> list[StageResult]:
    """Of every stage that has a finished run."""
    if results not in _KNOWN:
        _KNOWN[results] = [found for record in studies(results) for found in _results_of(results, record)]
    names = [record.name for record in studies(results, study)]
    return [result for result in _KNOWN[results] if result.stage.study in names]


def compared(results: Results, study: str) -> list[StageResult]:
    names = [stage.name for stage in contenders(studies(results, study)[0])]
    return [result for result in stage_results(results, study) if result.stage.name in names]


def ranked(shown: Sequence[StageResult]) -> list[StageResult]:
    """The best first. As in a search, one with unscored runs is behind all that have a smaller share of them."""
    aucs = dict(zip(shown, levelled(np.nan_to_num(r.winner.auc) for r in shown), strict=True))
    return sorted(shown, key=lambda r: (len(r.unscored) / len(r.runs), -r.sign * aucs[r]))


def stage_result(results: Results, name: str, study: str | None = None) -> StageResult:
    """By STUDY/STAGE, or by STAGE within `study`."""
    stage = results.stage(f"{study}/{name}" if study and "/" not in name else name)
    for result in stage_results(results, stage.study):
        if result.stage is stage:
            return result
    raise NoResults(f"no run of {stage.study}/{stage.name} has finished yet. `status` shows its progress.")


def fresh_network(result: StageResult, among: Sequence[StageResult]) -> StageResult | None:
    """The network that starts anew with each task, to measure `result` against: the variant most like it."""
    fresh = [
        other
        for other in among
        if other.fresh and (other.stage.tasks, other.stage.swept) == (result.stage.tasks, result.stage.swept)
    ]
    keys = result.problem.keys("variant")
    return max(
        fresh, key=lambda other: sum(other.values.get(k) == result.values.get(k) for k in keys), default=None
    )


def scale(shown: Sequence[StageResult], seeds: Sequence[int] | None = None) -> str:
    """What some results rest on, such as "quick: MNIST, 60,000 images; 300 tasks; 5 final seeds"."""
    names = ", ".join(dict.fromkeys(result.stage.study for result in shown))
    data = " and ".join(dict.fromkeys(describe_data(result.data) for result in shown))
    phases = "search" if seeds else " or ".join(sorted({result.winner.phase for result in shown}))
    tasks = text.count((result.stage.tasks for result in shown), "task")
    return f"{names}: {data}; {tasks}; {text.count(seeds or [len(r.runs) for r in shown], f'{phases} seed')}"


def describe_data(data: DataRecord) -> str:
    if data.sample and "sample" not in data.description:
        return f"{data.description} (a sample)"
    return data.description


def divergences(shown: Sequence[StageResult], labels: Sequence[str] | None = None) -> str:
    """Such as "ReDo 3 of 20", or nothing."""
    named = zip(labels or [result.label for result in shown], shown, strict=True)
    return "; ".join(f"{label} {len(r.diverged)} of {len(r.runs)}" for label, r in named if r.diverged)
