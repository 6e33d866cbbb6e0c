"""L2 Init: Kumar, Marklund and Van Roy,
*Maintaining Plasticity in Continual Learning via Regenerative Regularization*.
"""

from typing import Any

from torch import nn

from tune_plasticity.config.methods import L2InitParams, default
from tune_plasticity.config.schema import validate
from tune_plasticity.methods.base import Method


class L2Init(Method):
    """Before each step, `w −= decay·(w − w₀)`, where w₀ is the value when the method was created."""

    def __init__(
        self, model: nn.Module, *, decay: float = default(L2InitParams, "decay"), **options: Any
    ) -> None:
        self.decay = validate(L2InitParams, {"decay": decay}).decay
        super().__init__(model, **options)
        self.state["initial"] = {name: weight.detach().clone() for name, weight in self._selected.items()}

    def before_step(self) -> None:
        for name, weight in self.named_parameters():
            weight.lerp_(self.state["initial"][name].to(weight), self.decay)
