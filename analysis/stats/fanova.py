"""Optuna's functional ANOVA, for searches that are not whole grids."""

import contextlib
import statistics
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tune_plasticity.config.schema import Value
from tune_plasticity.store.records import StageRecord

with (
    warnings.catch_warnings()
):  # in a notebook, Optuna's progress bars ask for widgets that are not used here
    warnings.filterwarnings("ignore", "IProgress not found")
    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

_TREES = 32
# Each tree sees a resample of the trials. With copies it still sees all that a grid has.
_GRID_COPIES = 10


class Axis(NamedTuple):
    """One key, as the evaluator sees it."""

    distribution: BaseDistribution
    positions: list[Any]  # of each configuration


def _axis(stage: StageRecord, key: str, values: Sequence[Value]) -> Axis:
    """The evaluator weighs a range evenly on a linear scale, which would let 0.1 outweigh all of 1e-6 to 0.01.

    So it is given each number's place in its list, or its logarithm where the search drew that.
    """
    kind = next(iter(stage.space[key])) if key in stage.space else "choice"
    if (
        None in values and kind != "choice"
    ):  # where its `when` does not hold, it is at its median and so explains nothing
        median = statistics.median_low(value for value in values if isinstance(value, int | float))
        values = [median if value is None else value for value in values]
    distinct = list(dict.fromkeys(values))
    if not all(isinstance(value, int | float) for value in distinct):
        return Axis(CategoricalDistribution(range(len(distinct))), list(map(distinct.index, values)))
    numbers = np.array(values, dtype=float)
    if kind == "choice":
        places = np.unique(numbers, return_inverse=True)[1].astype(float)
        return Axis(FloatDistribution(-0.5, len(distinct) - 0.5), places.tolist())
    drawn = np.log(numbers) if kind == "log" else numbers
    return Axis(FloatDistribution(drawn.min(), drawn.max()), drawn.tolist())


def explained(stage: StageRecord, tried: dict[str, list[Value]], aucs: np.ndarray) -> dict[str, float]:
    """The share of the variance that each key explains by itself."""
    axes = {key: _axis(stage, key, values) for key, values in tried.items()}
    known, copies = np.flatnonzero(np.isfinite(aucs)), _GRID_COPIES if stage.kind == "grid" else 1
    # scikit-learn's trees do not split a variance below the machine's precision.
    scaled = (aucs - aucs[known].mean()) / aucs[known].std()
    with quietly():
        study = optuna.create_study()
        study.add_trials(
            optuna.trial.create_trial(
                params={key: axis.positions[index] for key, axis in axes.items()},
                distributions={key: axis.distribution for key, axis in axes.items()},
                value=float(scaled[index]),
            )
            for index in known.repeat(copies)
        )
        evaluator = optuna.importance.FanovaImportanceEvaluator(n_trees=_TREES, seed=0)
        return optuna.importance.get_param_importances(study, evaluator=evaluator, normalize=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
