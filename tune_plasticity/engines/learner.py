"""What every engine offers, and the choice between them."""

from typing import Any, Protocol

from tune_plasticity.config.problems import Incremental
from tune_plasticity.config.run import Run
from tune_plasticity.data.dataset import Dataset

#: One task's metrics. Values are numbers, or lists of numbers.
Metrics = dict[str, Any]


class Diverged(Exception):
    """The loss stopped being finite. This is a result, and the learner is of no further use."""


class Learner(Protocol):
    """A network part-way through a run."""

    def advance(self) -> Metrics | None:
        """Train to the next point where a checkpoint is possible, and return the metrics if a task ended there.

        The caller adds `task`, `seconds` and `diverged`.
        """

    def dump_state(self) -> bytes:
        """All that a new learner for the same run needs to go on with the same bits."""

    def load_state(self, state: bytes) -> None:
        """Take over what `dump_state` gave. Never unpickles arbitrary objects."""


def make_learner(run: Run[Any], data: Dataset) -> Learner:
    if isinstance(run.problem, Incremental):
        from tune_plasticity.engines.incremental import IncrementalLearner

        return IncrementalLearner(run, data)
    if run.problem.engine == "fused":
        from tune_plasticity.engines.fused import FusedLearner

        return FusedLearner(run, data)
    from tune_plasticity.engines.eager import EagerLearner

    return EagerLearner(run, data)
