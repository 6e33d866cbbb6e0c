"""A network in a kernel's memory, seen from Python in torch's names and layout."""

import math
from collections.abc import Mapping

import numpy as np

from tune_plasticity.engines.fused import compiler
from tune_plasticity.engines.fused.memory import Parameters, allocate
from tune_plasticity.engines.fused.pixels import PackedImages
from tune_plasticity.engines.fused.plan import Plan
from tune_plasticity.engines.learner import Diverged

Tensors = dict[str, np.ndarray]
_FIRST = "layers.0.weight"


class Network:
    def __init__(self, plan: Plan, images: PackedImages) -> None:
        self.plan, self._images, self._library = plan, images, compiler.load(plan)
        self.memory, self._address = allocate(plan)
        self.memory.entries[()], self.memory.table[()] = images.entries.ctypes.data, images.table.ctypes.data
        self._permutation = np.arange(plan.pixels)

    @property
    def lasting(self) -> list[Parameters[np.ndarray]]:
        """The weights, and whatever else is kept for each of them from one update to the next."""
        return [self.memory.weights, *self.memory.averages, *self.memory.anchors]

    def read(self, parameters: Parameters[np.ndarray]) -> Tensors:
        """Copies, under the names of `models.mlp.MLP`."""
        views = self._views(parameters)
        views[_FIRST] = views[_FIRST].T[self._permutation].T
        return {name: view.copy() for name, view in views.items()}

    def write(self, parameters: Parameters[np.ndarray], tensors: Mapping[str, np.ndarray]) -> None:
        for name, view in self._views(parameters).items():
            view.T[self._permutation if name == _FIRST else slice(None)] = tensors[name].T

    def _views(self, parameters: Parameters[np.ndarray]) -> Tensors:
        views = {}
        for i, (layer, fan_out) in enumerate(zip(parameters.layers, self.plan.sizes[1:], strict=True)):
            views[f"layers.{i}.weight"], views[f"layers.{i}.bias"] = (
                layer[:-1, :fan_out].T,
                layer[-1, :fan_out],
            )
        for i, norm in enumerate(parameters.norms):
            views[f"norms.{i}.weight"], views[f"norms.{i}.bias"] = norm[:, : self.plan.width]
        return views

    @property
    def parameter_count(self) -> int:
        return sum(view.size for view in self._views(self.memory.weights).values())

    def weight_magnitude(self) -> float:
        views = self._views(self.memory.weights).values()
        return math.fsum(np.abs(view).sum(dtype=np.float64) for view in views) / self.parameter_count

    def permute(self, permutation: np.ndarray) -> None:
        """From now on, input i is pixel `permutation[i]`. The weights move, and the images stay."""
        for parameters in self.lasting:
            rows = parameters.layers[0]
            rows[permutation] = rows[self._permutation]
        self._permutation = permutation

    def train(self, batches: np.ndarray, marks: np.ndarray) -> None:
        """One update for each row of image indices. `marks` has `KEEP_GRADIENT` and `MEASURE_GRADIENT` bits."""
        marks = np.ascontiguousarray(marks, np.uint8)
        self.memory.marks[()] = marks.ctypes.data
        self._call("train", batches)
        if not math.isfinite(self.memory.loss[()]):
            raise Diverged

    def probe(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each hidden unit's greatest output, and the last hidden layer's outputs as `[unit, image]`."""
        plan, count = self.plan, -(-len(images) // self.plan.batch)
        features = np.empty((count, plan.width, plan.padded(plan.batch)), np.float32)
        self.memory.features[()] = features.ctypes.data
        self.memory.peaks[:] = 0
        self._call("probe", np.resize(images, (count, plan.batch)))  # repeats fill the last batch
        by_unit = features[:, :, : plan.batch].transpose(1, 0, 2).reshape(plan.width, -1)
        return self.memory.peaks[:, :, : plan.batch].max(axis=2), by_unit[:, : len(images)]

    def _call(self, name: str, batches: np.ndarray) -> None:
        batches = np.ascontiguousarray(batches, np.int64)
        # Compiled code checks no bounds.
        if batches.shape[1:] != (self.plan.batch,) or batches.view(np.uint64).max() >= len(
            self._images.table
        ):
            raise IndexError(f"batches must be rows of {self.plan.batch} indices of training images")
        self.memory.order[()], self.memory.count[()] = batches.ctypes.data, len(batches)
        self._library.call(name, self._address)
