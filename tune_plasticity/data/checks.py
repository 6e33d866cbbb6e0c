"""Whether a run can work on a data set, known before anything trains."""

from typing import Any

import numpy as np

from tune_plasticity.config.problems import Incremental
from tune_plasticity.config.run import Run
from tune_plasticity.data.dataset import Dataset
from tune_plasticity.data.splits import split
from tune_plasticity.errors import BadValue, UserError


def check_fit(run: Run[Any], data: Dataset) -> None:
    """Raise `UserError` if `run`, with this seed or any other, cannot train on `data`."""
    problem = run.problem
    if isinstance(problem, Incremental):
        _check_incremental(problem, data)
    else:
        _check_batch(
            problem.batch_size, min(problem.images or len(data.y_train), len(data.y_train)), "a task"
        )


def chance(run: Run[Any], data: Dataset, task: int) -> float:
    """The accuracy of guessing in a task, which is what a diverged run scores."""
    problem = run.problem
    return 1 / (problem.classes_per_task * (task + 1) if isinstance(problem, Incremental) else data.classes)


def _check_incremental(problem: Incremental, data: Dataset) -> None:
    name = f"the data ({data.description})"
    if (needed := problem.tasks * problem.classes_per_task) > data.classes:
        most = data.classes // problem.classes_per_task
        fix = f"Set tasks to at most {most}, or lower classes_per_task" if most else "Lower classes_per_task"
        raise BadValue(
            f"{problem.tasks} tasks of {problem.classes_per_task} classes need {needed} classes, but {name} "
            f"holds {data.classes}. {fix}.",
            "tasks",
        )
    height, width, _ = data.shape
    if height % problem.patch or width % problem.patch:
        sizes = ", ".join(str(size) for size in range(1, height + 1) if height % size == width % size == 0)
        raise BadValue(
            f"patch must divide the {height}×{width} images, but got {problem.patch}. Choose from: {sizes}.",
            "patch",
        )
    train, validation, test = (part.counts() for part in split(data))
    if not test.any():
        raise UserError(
            f"{name} has no test images, which {problem.kind} learning needs. Add x_test and y_test."
        )
    if not test.all():
        raise UserError(f"{name} has no test images of class {test.argmin()}. Add some, or remove the class.")
    if not validation.all():
        label = validation.argmin()
        raise UserError(
            f"{name} has only {train[label]} training images of class {label}. A tenth is held out for "
            "validation, so give each class at least 10."
        )
    _check_batch(problem.batch_size, int(np.sort(train)[: problem.classes_per_task].sum()), "the first task")


def _check_batch(batch_size: int, images: int, holder: str) -> None:
    if batch_size > images:
        raise BadValue(
            f"batch_size is {batch_size}, but {holder} has only {images:,} training images. Lower batch_size.",
            "batch_size",
        )
