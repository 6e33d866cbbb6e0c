"""A snapshot of a results directory, which may still be in use. Imports pandas only when a table is asked for."""

from __future__ import annotations

import math
import os
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from tune_plasticity.analysis.rivals import with_rivals
from tune_plasticity.config.schema import Values
from tune_plasticity.config.study import Stage
from tune_plasticity.errors import UserError, unknown
from tune_plasticity.selection.winners import edges, pick_winner, standard_error, tied_keys
from tune_plasticity.store.formats import MEASURED, REPORTS
from tune_plasticity.store.lock import is_busy
from tune_plasticity.store.published import FilesBesidePublished, PublishedFiles, open_to_read
from tune_plasticity.store.records import Live, Phase, StageRecord, run_id
from tune_plasticity.store.score_cache import Score, ScoreCache

if TYPE_CHECKING:
    import pandas as pd

State = Literal["done", "diverged", "running", "pending", "failed", "stopped"]
STATES: tuple[State, ...] = ("done", "running", "pending", "failed", "diverged", "stopped")


class RunInfo(NamedTuple):
    """One run in one role. A run that two stages or phases share appears in each."""

    study: str
    stage: str
    phase: Phase
    method: str
    config: int  # an index into the stage's `configs`
    seed: int
    run_id: str
    tasks: int  # asked for
    tasks_done: int
    state: State  # "done" and "diverged" runs have finished; "stopped" ones were ended early as poor trials
    auc: float | None  # of the stage's `select` metric; None until finished, and NaN if the run lacks it
    seconds: float


@dataclass(frozen=True)
class Winner:
    """A stage's winner, or its best configuration so far."""

    study: str
    stage: str
    method: str
    config: int
    params: Values
    phase: Phase  # which seeds `auc` is over: the final ones once any has finished
    auc: float
    stderr: float | None
    seeds: int
    diverged: int  # how many of those seeds diverged; in an accuracy they count at chance
    on_edge: bool
    edges: dict[str, str]  # key: "lowest" or "highest"
    complete: bool  # False if runs of this stage, or of one that it builds on, are unfinished or failed
    note: str  # what is missing, if anything
    unscored: int = 0  # how many of the seeds lack the selected metric, and are left out of `auc`
    tied: list[str] = field(default_factory=list)  # searched keys whose other values scored exactly the same


class Results:
    """`studies` holds each study's record, `stages` all their stages, and `store` reaches the files."""

    def __init__(self, directory: str | os.PathLike[str], *, published: bool = False) -> None:
        if hasattr(directory, "experiment_path"):
            raise UserError(
                "this is a ResultGrid of Ray Tune. Make a study of it first: tp.import_tune(grid, out=...)."
            )
        self.store = open_to_read(directory)
        self.studies = self.store.read_studies()
        if published and not self.in_package:
            self.studies, self.store.files = with_rivals(self.studies), FilesBesidePublished(directory)
        self.stages = [stage for study in self.studies.values() for stage in study.stages.values()]
        self.activity = self.store.read_activity()
        self.busy = is_busy(self.store, self.activity)
        self._running = set(self.activity.running if self.busy else ())
        self._score_cache = ScoreCache(self.store)
        self._runs: dict[tuple[str, str], list[RunInfo]] = {}

    def verify(self) -> None:
        """From now on, count a run only once its file has been read, and not on the word of the ledger."""
        self._score_cache, self._runs = ScoreCache(self.store, verify=True), {}

    @property
    def scores(self) -> list[str]:
        """The name of each problem's score."""
        return list(dict.fromkeys(study.problem.score.name for study in self.studies.values()))

    @property
    def in_package(self) -> bool:
        """Whether these are the published results."""
        return isinstance(self.store.files, PublishedFiles)

    @property
    def out(self) -> str:
        """The --out of a command that would add to these results."""
        return "results" if self.in_package else self.store.files.location

    def definition(self, stage: StageRecord) -> Stage:
        """The stage as its study file has it. A published rival is in none."""
        written = self.studies[stage.study].request.study.stages
        return written.get(stage.name) or Stage(method=stage.method)

    def stage(self, name: str) -> StageRecord:
        """By STUDY/STAGE, or by STAGE where only one study has it."""
        found = [s for s in self.stages if name in (s.name, f"{s.study}/{s.name}")]
        if len(found) > 1:
            raise UserError(f"several studies have a stage {name!r}. Say which: {found[0].study}/{name}.")
        if not found:
            raise UserError(unknown("stage", name, (f"{s.study}/{s.name}" for s in self.stages)))
        return found[0]

    def runs_of(self, stage: StageRecord) -> list[RunInfo]:
        """The runs that are known so far: none while it waits, and no final ones before it has a winner."""
        key = (stage.study, stage.name)
        if key not in self._runs:
            roles = list(_roles(stage))
            self._score_cache.fetch(
                (run_id(stage.configs[c].id, s) for _, c, s in roles), stage.tasks, stage.scoring
            )
            self._runs[key] = [self._describe(stage, *role) for role in roles]
        return self._runs[key]

    def _describe(self, stage: StageRecord, phase: Phase, config: int, seed: int) -> RunInfo:
        name = run_id(stage.configs[config].id, seed)
        score = self._score_cache.score(name, stage.tasks, *stage.scoring)
        if name in self.activity.failures and self.activity.failures[name].all_seeds:
            score = score._replace(auc=None)
        state: State
        if score.auc is not None:
            state = "diverged" if score.diverged else "done"
        elif name in self._running:
            state = "running"
        elif name in self.activity.failures:
            state = "failed"
        else:
            state = "stopped" if stage.configs[config].stopped else "pending"
        role = (stage.study, stage.name, phase, stage.method, config, seed)
        return RunInfo(*role, name, stage.tasks, score.tasks_done, state, score.auc, score.seconds)

    def score(self, stage: StageRecord, run: RunInfo, metric: str | None = None) -> Score:
        """What the store has of a run, by its stage's selected metric or another."""
        return self._score_cache.score(run.run_id, run.tasks, metric or stage.select, stage.last)

    def live(self, run: RunInfo) -> Live | None:
        return self.activity.live.get(run.run_id) if run.state == "running" else None

    def find_run(self, name: str, point: Values, seed: int | None) -> RunInfo:
        """The run with this id, or the first of this stage's with that point and seed; by default its winner's.

        An id may have only the first eight digits before its seed, as `runs` shows it.
        """
        every = (run for stage in self.stages for run in self.runs_of(stage))
        alike = [run for run in every if name in (run.run_id, f"{run.run_id[:8]}-{run.seed}")]
        if len({run.run_id for run in alike}) == 1:
            return alike[0]
        stage = self.stage(name)
        winner = self.winner(stage)
        found = [
            run
            for run in self.runs_of(stage)
            if seed in (None, run.seed) and point.items() <= stage.configs[run.config].values.items()
        ]
        if not found:
            raise UserError(
                f"{name} has no such run. `plan` shows its grid, and `export` every run's seed and id."
            )
        won = winner and winner.config
        return min(found, key=lambda run: (run.config != won, not run.tasks_done, run.phase != "final"))

    def counts(self, stages: Iterable[StageRecord] | None = None) -> dict[str, int]:
        """Distinct runs by state. Those that cannot be named yet count as pending."""
        states, unnamed = {}, 0
        for stage in self.stages if stages is None else stages:
            own = {(run.run_id, run.tasks): run.state for run in self.runs_of(stage)}
            unnamed += stage.planned_runs - len(own)
            states.update(own)
        tally = Counter(states.values())
        tally["pending"] += unnamed
        return {state: tally[state] for state in STATES}

    def winner(self, stage: StageRecord) -> Winner | None:
        """None until one of the stage's runs has finished."""
        finished = [run for run in self.runs_of(stage) if run.auc is not None]
        aucs: list[list[float]] = [[] for _ in stage.configs]
        for run in finished:
            if run.phase == "search":
                aucs[run.config].append(run.auc or 0.0)
        config = stage.winner
        if config is None:
            still_in = [[] if c.eliminated else own for c, own in zip(stage.configs, aucs, strict=True)]
            config = pick_winner(still_in, stage.mode)
        own = [run for run in finished if run.config == config]
        if config is None or not own:
            return None
        counted = [run for run in own if run.phase == "final"] or own
        scores = [run.auc for run in counted if run.auc is not None and not math.isnan(run.auc)]
        values, on_edges, note = stage.configs[config].values, edges(stage, config), self._missing(stage)
        idle = {*stage.grid, *stage.space} - stage.configs[config].point.keys()  # their `when` does not hold
        return Winner(
            study=stage.study,
            stage=stage.name,
            method=stage.method,
            config=config,
            params={
                key: values[key]
                for key in [*stage.tuned, *stage.also_varied()]
                if key in values and key not in idle
            },
            phase=counted[0].phase,
            auc=statistics.fmean(scores) if scores else math.nan,
            stderr=standard_error(scores),
            seeds=len(counted),
            diverged=sum(run.state == "diverged" for run in counted),
            on_edge=bool(on_edges),
            edges=on_edges,
            complete=not note,
            note=note,
            unscored=len(counted) - len(scores),
            tied=tied_keys(stage, config, aucs),
        )

    def _missing(self, stage: StageRecord) -> str:
        counts = self.counts([stage])
        tallies = {"failed": counts["failed"], "unfinished": counts["running"] + counts["pending"]}
        notes = [f"{count} of {stage.planned_runs} runs {what}" for what, count in tallies.items() if count]
        gappy = filter(self._has_gaps, self._upstream(stage))
        notes += [f"builds on the incomplete search of {parent.name}" for parent in gappy]
        return "; ".join(dict.fromkeys(notes))

    def _has_gaps(self, stage: StageRecord) -> bool:
        searched = (run for run in self.runs_of(stage) if run.phase == "search" and stage.kind != "fixed")
        return any(run.auc is None and run.state != "stopped" for run in searched)

    def _upstream(self, stage: StageRecord) -> list[StageRecord]:
        """All the stages that it builds on, each once and the nearest first."""
        line, seen = [stage], set()
        for child in line:
            study = self.studies[child.study].request.study
            for owner, name in map(study.locate, self.definition(child).needs):
                parent = self.studies[owner].stages.get(name) if owner in self.studies else None
                if parent and (owner, name) not in seen:
                    seen.add((owner, name))
                    line.append(parent)
        return line[1:]

    def winners(self) -> list[Winner]:
        return [winner for stage in self.stages if (winner := self.winner(stage))]

    def runs(self) -> pd.DataFrame:
        """A row for each `RunInfo`, with the values that differ within its stage as further columns."""
        import pandas as pd

        rows = []
        for stage in self.stages:
            points = stage.shown_points()
            rows += [points[run.config] | run._asdict() for run in self.runs_of(stage)]
        table = pd.DataFrame(rows)
        order = [*RunInfo._fields, *(key for key in table if key not in RunInfo._fields)]
        return table.reindex(columns=order).astype({"auc": float})

    def curves(self, runs: Iterable[RunInfo], metrics: Sequence[str] | None = None) -> pd.DataFrame:
        """A row per run and finished task: study, stage, phase, config, seed, task, diverged, and the metrics.

        From the task in which a run diverged, `diverged` is true, and each metric is missing or has its
        value for that case, as accuracies are at chance.
        Pass only the runs that you need: the paper's study has 13 million rows.
        """
        import pandas as pd
        import pyarrow as pa

        labels = ["study", "stage", "phase", "config", "seed"]
        columns = None if metrics is None else list(dict.fromkeys(["task", "diverged", *metrics]))
        found = [(run, stored) for run in runs if (stored := self.store.read_run(run.run_id, columns))]
        if not found:
            return pd.DataFrame(columns=[*labels, *(columns or ["task", "diverged", *self.scores])])
        tables = [stored.table.slice(0, run.tasks) for run, stored in found]
        tables = [
            table.drop_columns([c for c in (REPORTS, MEASURED) if c in table.column_names])
            for table in tables
        ]
        values = pa.concat_tables(tables, promote_options="permissive").to_pandas()
        owners = pd.DataFrame([run for run, _ in found])[labels]
        owners = owners.loc[owners.index.repeat([table.num_rows for table in tables])].reset_index(drop=True)
        return pd.concat([owners, values.reindex(columns=columns or values.columns)], axis=1)

    def steps(self, runs: Iterable[RunInfo]) -> pd.DataFrame:
        """A row for each report within a task, such as an epoch's: run_id, task, step (from 0) and its numbers."""
        import pandas as pd

        distinct = {run.run_id: run for run in runs}.values()
        rows = [{"run_id": run.run_id} | report for run in distinct for report in self.reports(run)]
        return pd.DataFrame(rows, columns=None if rows else ["run_id", "task", "step"])

    def reports(self, run: RunInfo) -> list[dict[str, Any]]:
        """One run's `steps`. Those of its unfinished task are its checkpoint's, and the latest if it is running."""
        stored = self.store.read_run(run.run_id, ["task", REPORTS])
        tasks = (
            [row.get(REPORTS) or [] for row in stored.table.slice(0, run.tasks).to_pylist()] if stored else []
        )
        if len(tasks) < run.tasks and (checkpoint := self.store.read_checkpoint(run.run_id)):
            tasks += [checkpoint.reports] if len(checkpoint.rows) == len(tasks) else []
        found = {(task, step): report for task, own in enumerate(tasks) for step, report in enumerate(own)}
        if (live := self.live(run)) and live.step:
            found.setdefault((live.tasks_done, live.step - 1), live.report)
        return [{"task": task, "step": step} | report for (task, step), report in sorted(found.items())]

    def about(self, run: RunInfo) -> dict[str, Any]:
        """What the run recorded of itself: `config`, `data`, and `machines`.

        Each machine has `engine`, `device`, `cpu`, `threads`, `host` and `versions`. Empty if nothing is stored.
        """
        stored = self.store.read_run(run.run_id, ["task"])
        return stored.about if stored else {}


def _roles(stage: StageRecord) -> Iterator[tuple[Phase, int, int]]:
    for config in range(len(stage.configs)):
        for seed in stage.search_seeds(config):
            yield "search", config, seed
    for config in stage.finalists:
        for seed in stage.seeds_in("final"):
            yield "final", config, seed


def load(directory: str | os.PathLike[str], *, published: bool = False) -> Results:
    """Open a results directory.

    Args:
        directory: A folder, an s3:// or gs:// URI, or "published" or "published/leaderboard" for the runs in
            the package.
        published: Gives each study the published runs of the other methods as the stages "published:swr" and so
            on, if it has their setting and data and at most their number of tasks.

    Returns:
        A snapshot. Call it again to see newer runs.
    """
    return Results(directory, published=published)
