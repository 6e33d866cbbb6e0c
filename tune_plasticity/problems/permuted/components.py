"""Build a run's optimizer and model, and check the model, since it may be a user's own."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from tune_plasticity.config.run import Run
from tune_plasticity.data.seeds import derive
from tune_plasticity.errors import UserError
from tune_plasticity.fused.mirror import Mirror
from tune_plasticity.methods.base import Method
from tune_plasticity.networks.activation_layer import activation_layer
from tune_plasticity.networks.mlp import MLP
from tune_plasticity.problems.models import named_model
from tune_plasticity.problems.permuted import streams
from tune_plasticity.problems.permuted.problem import Permuted, network_of
from tune_plasticity.problems.permuted.tasks import Layout
from tune_plasticity.training.optimizers import make_optimizer
from tune_plasticity.training.system import check_step_size
from tune_plasticity.training.torch_tools import seeded


def build_model(run: Run[Permuted], layout: Layout) -> nn.Module:
    """The run's network on the CPU, so that a seed gives the same weights whatever the device."""
    shape, classes = (layout.shape[-1], *layout.shape[:-1]), layout.outputs  # channels first
    if run.problem.model == "mlp":
        return build_mlp(run, shape, classes)
    if len(shape) != 3 and not run.component("model").plugin:
        raise UserError(
            f"the model {run.problem.model} needs images, H×W×C, but got {layout.shape}. Use mlp."
        )
    with seeded(torch.device("cpu"), derive(run.seed, "weights")):
        return named_model(run, shape, classes)


def build_mlp(run: Run[Permuted], shape: Sequence[int], classes: int) -> MLP:
    layer = functools.partial(activation_layer, run.component("activation"), run.params("activation"))
    return MLP(shape, classes, init=run.problem.init, seed=run.seed, layer=layer, **network_of(run))


def build_mirror(run: Run[Permuted], pixels: int, classes: int) -> Mirror:
    """What a method works on while the fused engine pauses."""
    model = build_mlp(run, [pixels], classes)
    return Mirror(run, model, run.problem.step_rule, functools.partial(build_optimizer, run))


def build_optimizer(run: Run[Permuted], model: nn.Module) -> Optimizer:
    return make_optimizer(run, model.parameters(), **_settings(run.problem))


def _settings(problem: Permuted) -> dict[str, Any]:
    if problem.optimizer == "adamw":
        return {"lr": problem.lr, "betas": (problem.beta1, problem.beta2)}
    return {"lr": problem.lr} | ({"momentum": problem.momentum} if problem.optimizer == "sgd" else {})


def retune_optimizer(
    problem: Permuted, earlier: Permuted, method: Method, optimizer: Optimizer | None
) -> None:
    """Give an optimizer that was loaded with the `earlier` settings those that have changed."""
    changed = dict(_settings(problem).items() - _settings(earlier).items())
    if "lr" in changed:
        check_step_size(method, optimizer, earlier.lr)
    for group in optimizer.param_groups if optimizer else ():
        group.update(changed)


def with_permutation(run: Run[Permuted], model: Any, image_shape: tuple[int, ...], tasks: int) -> nn.Module:
    """Tell a trained network the order of the pixels in the last of so many tasks."""
    if run.component("stream").load() is streams.permute and tasks and not hasattr(model, "permutation"):
        model.permutation = torch.tensor(
            streams.pixel_permutation(run.seed, tasks - 1, math.prod(image_shape))
        )
    return model
