"""A fresh network for every task: the reference for what has not lost any plasticity."""

from typing import Any

import torch
from torch import nn

from tune_plasticity.methods.base import Method


class FullReset(Method):
    """At each `start_task` after the first, redraw every parameter and drop its optimizer state.

    Batch normalization's running statistics start again too.
    """

    def __init__(self, model: nn.Module, **options: Any) -> None:
        super().__init__(model, **options)
        self._initial.require(self.parameters())

    @torch.no_grad()
    def start_task(self, task: int) -> None:
        if task == 0:
            return
        weights = self.parameters()
        for weight in weights:
            weight.copy_(self.distribution(weight).sample(weight, self.generator))
            self.reinitialized += weight.numel()
            if self.optimizer is not None:
                self.optimizer.state.pop(weight, None)
        redrawn = {id(weight) for weight in weights}
        for module in self.model.modules():
            if hasattr(module, "reset_running_stats") and all(id(p) in redrawn for p in module.parameters()):
                module.reset_running_stats()  # type: ignore[operator]
