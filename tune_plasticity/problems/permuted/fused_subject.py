"""Measuring a network in the kernel's memory. Showing it other images only reorders its first layer's weights."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from tune_plasticity.config.run import Run
from tune_plasticity.data.dataset import Dataset
from tune_plasticity.fused.network import Network
from tune_plasticity.fused.pixels import PackedImages
from tune_plasticity.problems.permuted import streams
from tune_plasticity.problems.permuted.held_out import HeldOut
from tune_plasticity.problems.permuted.problem import Permuted
from tune_plasticity.problems.permuted.tasks import Layout, task_data
from tune_plasticity.training.measures import Layer, Subject, sample
from tune_plasticity.training.singular import gram


class FusedSubject(Subject):
    """It lasts for the run. Call `at` for each task."""

    def __init__(self, run: Run[Permuted], data: Dataset, layout: Layout, network: Network) -> None:
        self._run, self._layout, self._network, self._held_out = run, layout, network, HeldOut(run, data)

    def at(self, task: int) -> "FusedSubject":
        self._task, self._layers = task, list[Layer]()
        self._hits: np.ndarray | None = None  # on all of this task's images
        self._shown: tuple[int, np.ndarray] | None = None  # a task, and its labels
        return self

    @functools.cached_property
    def _packed(self) -> PackedImages:
        return self._network.arrange(self._held_out.source.x_train)

    def _show(self, task: int) -> np.ndarray:
        """Give the network the task's held-out images. Returns their labels."""
        if self._shown and self._shown[0] == task:
            return self._shown[1]
        network, source = self._network, self._held_out.source
        if self._run.component("stream").load() is streams.permute:
            labels = source.y_train
            network.show(self._packed, streams.pixel_permutation(self._run.seed, task, network.plan.pixels))
        else:
            images, labels = task_data(self._run, source, task)
            network.show(self._packed if images is source.x_train else network.arrange(images))
        self._shown = task, labels
        return labels

    def accuracy(self, task: int | None) -> float:
        if task == self._task and self._hits is not None:
            return float(self._hits[sample(len(self._hits))].mean())
        labels = self._show(self._task if task is None else task)
        rows = np.arange(len(labels)) if task is None else sample(len(labels))
        hits = self._network.predict(rows).argmax(0) == labels[rows]
        self._hits = hits if task is None else self._hits
        return float(hits.mean())

    def layers(self) -> list[Layer]:
        if not self._layers:
            hidden = self._network.hidden(sample(len(self._show(self._task))))
            self._layers = [Layer(np.abs(units).mean(1), gram(units)) for units in hidden]
        return self._layers

    def apply(self, metric: Callable[..., Any]) -> Any:
        import torch

        from tune_plasticity.problems.permuted.torch_learner import torch_subject

        weights = self._network.read(self._network.memory.weights)
        self._model.load_state_dict({name: torch.from_numpy(values) for name, values in weights.items()})
        return torch_subject(self._run, self._model, self._task, self._held_out).apply(metric)

    @functools.cached_property
    def _model(self) -> Any:
        from tune_plasticity.problems.permuted.components import build_model

        return build_model(self._run, self._layout)
