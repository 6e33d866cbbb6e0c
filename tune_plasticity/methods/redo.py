"""ReDo: Sokar, Agarwal, Castro and Evci, *The Dormant Neuron Phenomenon in Deep Reinforcement Learning*."""

from typing import Any

from torch import Tensor, nn

from tune_plasticity.config.methods import ReDoParams
from tune_plasticity.config.schema import validate
from tune_plasticity.methods.units import UnitMethod


class ReDo(UnitMethod):
    """Every `period` updates, replace the dormant hidden units.

    Args:
        period: In updates.
        threshold: A unit is dormant if its mean |activation| in the current batch is at most this many times
            its layer's mean.
        options: As for `Method`, and `layers`, a list of `UnitLayer` in place of the model's own wiring.
    """

    def __init__(self, model: nn.Module, *, period: int, threshold: float, **options: Any) -> None:
        params = validate(ReDoParams, {"period": period, "threshold": threshold})
        self.period, self.threshold = params.period, params.threshold
        super().__init__(model, **options)

    def _is_due(self, index: int) -> bool:
        return (self.updates + 1) % self.period == 0

    def _choose(self, index: int) -> Tensor | None:
        if self.updates % self.period or (activity := self._activity(index)) is None:
            return None
        return activity <= self.threshold * activity.mean()
