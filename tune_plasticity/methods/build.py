"""The method that a run names."""

from typing import Any

from torch import nn

from tune_plasticity.config.run import Run
from tune_plasticity.data.seeds import derive
from tune_plasticity.methods.base import Method


def build_method(run: Run[Any], model: nn.Module) -> Method:
    """Call this on the freshly initialized model, once it is on its device; then `attach` the optimizer."""
    method: Method = run.component().load()(model, seed=derive(run.seed, "method"), **run.params())
    return method
