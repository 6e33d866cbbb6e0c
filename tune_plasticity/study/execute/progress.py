"""How much of a launch is done, and how long the rest should take."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from tune_plasticity.study.plan.planner import Job, Planner, StagePlan


@dataclass(frozen=True)
class Progress:
    runs_ended: int
    runs: int
    running: int
    stalled: int  # of those running
    failed: int
    share: float  # of the tasks
    seconds_left: float | None


@dataclass
class _Tally:
    revision: int = -1
    runs_ended: int = 0
    failed: int = 0
    tasks_done: float = 0  # these three count a task by its cost, against the mean task's
    tasks_left: float = 0
    timed_tasks: float = 0
    seconds: float = 0.0


def _weighed(stage: StagePlan, tasks: float) -> float:
    work = stage.spec.preview[0].run.problem.work
    return stage.record.tasks * work(tasks) / work(stage.record.tasks)


class Timing(NamedTuple):
    """Of a stage so far."""

    setting: str
    run_length: int
    tasks: float
    seconds: float


def task_costs(stages: list[Timing]) -> list[float]:
    """A stage that has not begun is taken to be like its setting's others.

    Another setting's task says little about its own, so without those, its run costs what the others' runs do.
    """
    timed = [stage for stage in stages if stage.tasks]
    run = sum(t.seconds for t in timed) / sum(t.tasks / t.run_length for t in timed) if timed else 1.0
    costs = []
    for stage in stages:
        like = [stage] if stage.tasks else [t for t in timed if t.setting == stage.setting]
        costs.append(
            sum(t.seconds for t in like) / sum(t.tasks for t in like) if like else run / stage.run_length
        )
    return costs


class Meter:
    """Weighs each stage's tasks by what they have cost so far, and extrapolates this launch's pace."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._stored = {stage: _Tally() for stage in planner.stages if stage.wanted}
        self._first: list[float] = []
        self._start: tuple[float, list[float]] | None = None

    def read(self, live: Mapping[Job, float], stalled: int = 0) -> Progress:
        """`live` has the tasks done so far by each run that is on a worker."""
        for stage, tally in self._stored.items():
            if tally.revision != stage.revision:  # going through every run each time would slow the driver
                self._stored[stage] = self._tally(stage)
        by_stage = {stage: replace(tally) for stage, tally in self._stored.items()}
        for job, tasks in live.items():
            unsaved = max(
                _weighed(job.stage, tasks) - _weighed(job.stage, self._planner.score(job).tasks_done), 0
            )
            by_stage[job.stage].tasks_done += unsaved
            by_stage[job.stage].tasks_left -= unsaved
        tallies = list(by_stage.values())
        done, left = sum(t.tasks_done for t in tallies), sum(t.tasks_left for t in tallies)
        return Progress(
            runs_ended=sum(t.runs_ended for t in tallies),
            runs=sum(stage.record.planned_runs for stage in by_stage),
            running=len(live),
            stalled=stalled,
            failed=sum(t.failed for t in tallies),
            share=done / max(done + left, 1),
            seconds_left=self._seconds_left(tallies) if (live or self._start) and not stalled else None,
        )

    def _tally(self, stage: StagePlan) -> _Tally:
        tally = _Tally(stage.revision)
        for job in stage.known_jobs():
            score, ended = self._planner.score(job), self._planner.ended(job)
            tally.runs_ended += ended
            tally.failed += job.id in self._planner.failures
            tally.tasks_done += stage.record.tasks if ended else _weighed(stage, score.tasks_done)
            if not score.diverged:
                tally.timed_tasks += _weighed(stage, score.tasks_done)
                tally.seconds += score.seconds
        tally.tasks_left = stage.record.planned_runs * stage.record.tasks - tally.tasks_done
        return tally

    def _seconds_left(self, tallies: list[_Tally]) -> float | None:
        now = time.monotonic()
        done = [t.tasks_done for t in tallies]
        self._first = self._first or done
        if not self._start and done == self._first:  # the workers' start says nothing about the pace
            return None
        self._start = self._start or (now, done)
        since, before = self._start
        costs = task_costs(
            [
                Timing(stage.spec.preview[0].run.setting, stage.record.tasks, t.timed_tasks, t.seconds)
                for stage, t in zip(self._stored, tallies, strict=True)
            ]
        )
        spent = sum(cost * (t.tasks_done - b) for cost, t, b in zip(costs, tallies, before, strict=True))
        ahead = sum(cost * t.tasks_left for cost, t in zip(costs, tallies, strict=True))
        return ahead * (now - since) / spent if spent > 0 else None
