"""L2 regularization, as decoupled weight decay."""

from typing import Any

from torch import nn

from tune_plasticity.config.methods import L2Params
from tune_plasticity.config.schema import validate
from tune_plasticity.methods.base import Method


class L2(Method):
    """Before each step, `w *= 1 − decay`. In the paper's terms `decay` is α·λ."""

    def __init__(self, model: nn.Module, *, decay: float, **options: Any) -> None:
        self.decay = validate(L2Params, {"decay": decay}).decay
        super().__init__(model, **options)

    def before_step(self) -> None:
        if self.decay:
            for weight in self.parameters():
                weight.mul_(1 - self.decay)
