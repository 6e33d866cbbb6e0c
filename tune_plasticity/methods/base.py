"""The interface of every method. On its own it changes nothing, and so is the base system."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from tune_plasticity.errors import UserError
from tune_plasticity.models.distributions import Distribution
from tune_plasticity.models.initial import find_distributions


class Method:
    """A way to keep a network learning. It acts just before and just after each step of an optimizer."""

    def __init__(self, model: nn.Module, *, seed: int = 0, clear_optimizer_state: bool = False) -> None:
        self.model = model
        self.optimizer: Optimizer | None = None
        self.clear_optimizer_state = clear_optimizer_state
        self.updates = 0
        self.reinitialized = 0
        self.state: dict[str, Any] = {}
        self._selected = dict(model.named_parameters())
        self.generator = torch.Generator(next(model.parameters()).device)
        self.generator.manual_seed(int(np.random.SeedSequence(seed).generate_state(1)[0]))
        self.distributions: Mapping[str, Distribution] = find_distributions(model)
        self._handles: list[RemovableHandle] = []

    def before_step(self) -> None:
        """Runs after the backward pass and before the optimizer's step."""

    def after_step(self) -> None:
        """Runs after the optimizer's step."""

    def start_task(self, task: int) -> None:
        """Called before each task."""

    def attach(self, optimizer: Optimizer) -> Self:
        if self.optimizer is not None:
            raise UserError("this method is already attached. Call detach() first.")
        self.optimizer = optimizer
        self._handles = [
            optimizer.register_step_pre_hook(self._before),
            optimizer.register_step_post_hook(self._after),
        ]
        return self

    def detach(self) -> None:
        for handle in self._handles:
            handle.remove()
        self.optimizer, self._handles = None, []

    def state_dict(self) -> dict[str, Any]:
        return {
            "updates": self.updates,
            "reinitialized": self.reinitialized,
            "generator": self.generator.get_state(),
            "state": copy.deepcopy(self.state),
        }

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self.updates, self.reinitialized = saved["updates"], saved["reinitialized"]
        self.generator.set_state(saved["generator"].cpu())
        self.rewind(saved)

    def rewind(self, saved: Mapping[str, Any]) -> None:
        """Take only `state` from an earlier `state_dict`. The counts and the generator go on."""
        self.state = copy.deepcopy(saved["state"])

    @torch.no_grad()
    def _before(self, *_: Any) -> None:
        self.updates += 1
        self.before_step()

    @torch.no_grad()
    def _after(self, *_: Any) -> None:
        self.after_step()
