"""What a stage will cost, from a short measurement on this machine."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tune_plasticity.config.problems import Incremental
from tune_plasticity.config.run import Run, build_run
from tune_plasticity.data.dataset import Dataset
from tune_plasticity.engines.devices import check_device
from tune_plasticity.engines.training import Training
from tune_plasticity.store.formats import encode_checkpoint, encode_metrics
from tune_plasticity.study.layout import Layout

_SECONDS = 0.3  # of measuring for each stage, after a warm-up
_UPDATES = 200  # in a shortened task on the torch engine


@dataclass(frozen=True)
class Cost:
    core_hours: float
    disk_bytes: int


def measure(layout: Layout, data: Dataset) -> Cost:
    """Times the configuration in the middle of the stage's grid, and counts runs that stages share in each."""
    run = layout.preview[len(layout.preview) // 2].run
    check_device(run.problem)
    short, part, times = (_one_epoch if isinstance(run.problem, Incremental) else _few_updates)(run, data)
    training = Training(short, part)
    training.advance()
    start, steps = time.perf_counter(), 0
    while not steps or time.perf_counter() - start < _SECONDS:
        if training.done or training.diverged:
            training = Training(short, part)
        training.advance()
        steps += 1
    seconds = (time.perf_counter() - start) / steps * times
    runs = layout.record().planned_runs
    return Cost(runs * seconds * run.problem.cpus / 3600, runs * _bytes(run, training))


def _changed(run: Run[Any], **values: Any) -> Run[Any]:
    return build_run(run.setting, run.method, run.values() | values)


def _few_updates(run: Run[Any], data: Dataset) -> tuple[Run[Any], Dataset, float]:
    """A run with short steps, its data, and how many such steps the whole run is worth."""
    problem = run.problem
    available = len(data.y_train)
    images = min(problem.images or available, available)
    if problem.engine == "fused" or images <= _UPDATES * problem.batch_size:
        return run, data, problem.tasks
    kept = np.arange(0, available, images / (_UPDATES * problem.batch_size)).astype(int)
    part = _subset(data, kept, np.arange(0))
    return (
        _changed(run, images=_UPDATES * problem.batch_size),
        part,
        problem.tasks * images / (_UPDATES * problem.batch_size),
    )


def _one_epoch(run: Run[Any], data: Dataset) -> tuple[Run[Any], Dataset, float]:
    """An epoch's cost grows with its images, so one over a few batches of the first task is scaled up."""
    problem, per_class = run.problem, len(data.y_train) / data.classes
    enough = max(10, 2.3 * problem.batch_size / problem.classes_per_task)  # two batches, beside validation
    each = int(
        per_class if data.sample else min(per_class, enough)
    )  # the sample also gives its own test images

    def first(labels: np.ndarray, count: int) -> np.ndarray:
        return np.concatenate([np.flatnonzero(labels == label)[:count] for label in range(data.classes)])

    tests = max(1, round(len(data.y_test) / data.classes * each / per_class))
    part = _subset(data, first(data.y_train, each), first(data.y_test, tests))
    class_groups = problem.tasks * (problem.tasks + 1) / 2
    return _changed(run, tasks=1, epochs=2), part, problem.epochs * class_groups * per_class / each


def _subset(data: Dataset, train: np.ndarray, test: np.ndarray) -> Dataset:
    return replace(
        data,
        x_train=data.x_train[train],
        y_train=data.y_train[train],
        x_test=data.x_test[test],
        y_test=data.y_test[test],
        fingerprint=f"{data.fingerprint}-{len(train)}",
    )


def _bytes(run: Run[Any], training: Training) -> int:
    """A finished run's files. Numbers hardly compress, so each takes its 8 bytes."""
    numbers = (
        sum(len(v) if isinstance(v, list) else 1 for v in training.rows[-1].values()) if training.rows else 20
    )
    rows = 8 * numbers * run.problem.tasks
    metrics = len(encode_metrics(training.rows[-1:], training.about())) + rows
    keeps_state = getattr(run.problem, "keep_state", True)
    return metrics + (len(encode_checkpoint(training.checkpoint())) + rows if keeps_state else 0)
