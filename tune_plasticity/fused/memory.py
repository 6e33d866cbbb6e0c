"""The one block of memory that a kernel works in. Python sees it as NumPy arrays, the kernel as `ir.Array`s."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from tune_plasticity.fused.kernel import units
from tune_plasticity.fused.plan import Plan
from tune_plasticity.fused.rules.graph import AVERAGES, GRADIENT, REDUCTIONS, WEIGHT
from tune_plasticity.fused.rules.schedule import schedule, small_values

A = TypeVar("A")

CACHE_LINE = 64
HUGE_PAGE = 2 << 20

#: Bits of an update's entry in `Memory.marks`.
KEEP_GRADIENT, MEASURE_GRADIENT = 1, 2
#: Vectors of normal random numbers that are drawn together.
DRAWN = 8


class Region(NamedTuple):
    """A matrix of one tensor's weights, and where it lies among all the parameters."""

    tensor: int  # a place in `Plan.shapes`
    start: int
    rows: int
    columns: int
    stride: int
    rows_are_units: bool = False  # or else inputs
    first_input: int = 0

    @property
    def stop(self) -> int:
        return self.start + self.rows * self.stride


def regions(plan: Plan) -> list[Region]:
    """In their order in memory."""
    found = [Region(0, 0, plan.units[0], plan.common, plan.common, rows_are_units=True)]
    for tensor, shape in enumerate(plan.shapes.values()):
        first = plan.common if tensor == 0 else 0
        rows = shape[1] - first if len(shape) == 2 else 1
        found.append(Region(tensor, found[-1].stop, rows, shape[0], plan.padded(shape[0]), first_input=first))
    return found


class Parameters(Generic[A]):
    """One value for each parameter.

    A layer is `[inputs + 1, outputs]`, with its biases as the last row and its rows padded to whole vectors.
    The first leaves out the common pixels, whose weights are `common`, as `[outputs, pixels]`. A norm is
    `[2, units]`: scales, then shifts. `flat` spans them all.
    """

    def __init__(self, plan: Plan, offset: int, view: Callable[[int, tuple[int, ...], str], A]) -> None:
        common, *rest = regions(plan)
        self.size = rest[-1].stop
        self.common = view(offset, (common.rows, common.stride), "f4")
        pairs = [view(offset + 4 * first.start, (first.rows + 1, first.stride), "f4") for first in rest[::2]]
        self.layers, self.norms = pairs[: plan.depth + 1], pairs[plan.depth + 1 :]
        self.flat = view(offset, (self.size,), "f4")


class Memory(Generic[A]):
    """Every buffer, by name. `view(offset, shape, dtype)` makes each one."""

    def __init__(self, plan: Plan, view: Callable[[int, tuple[int, ...], str], A]) -> None:
        self.plan, self.size, self._view = plan, 0, view
        self.regions = regions(plan)[0 if plan.common else 1 :]
        self._add_arguments()
        self._add_state()
        self._add_rule()
        self._add_batch()

    def _add_arguments(self) -> None:
        new = self._new
        # Addresses: `PackedImages.records`, the start and the label or targets of each image to show, a mark for
        # each update, and where a probe leaves the last hidden layer's output.
        self.records, self.batches, self.batch_labels, self.marks, self.features = (
            new("i8") for _ in range(5)
        )
        self.count = new("i8")  # of batches
        self.correct, self.loss, self.gradient_sum = new("f8"), new("f8"), new("f8")
        self.reinitialized = new("i8")

    def _add_state(self) -> None:
        plan, new = self.plan, self._new
        self.updates, self.steps = new("i8"), new("i8")  # the second since the optimizer last started afresh
        self.settings = {
            name: new("f8") for name in ("lr", "beta1", "beta2", "beta1_power", "beta2_power", "pausing")
        }
        self.random = new("i4", 4, plan.lanes)
        keys = (WEIGHT, *plan.program.states, GRADIENT, *schedule(plan.program).scratch)
        self.by_key = {key: self._parameters() for key in keys}
        self.weights, self.gradient = self.by_key[WEIGHT], self.by_key[GRADIENT]
        self.averages = [self.by_key[key] for key in AVERAGES["adamw"] if key in self.by_key]
        self.fields = units.part(plan.unit_method).fields(plan) if plan.unit_method else {}
        self.of_units = {
            name: new(field.dtype, *field.shape[:-1], plan.padded(field.shape[-1]))
            if field.by_unit
            else new(field.dtype, *field.shape)
            for name, field in self.fields.items()
        }

    def _add_rule(self) -> None:
        """A buffer for each reduction, and for each vector by unit or by input. The last may overhang by a vector."""
        plan, new, program = self.plan, self._new, self.plan.program
        self.numbers = new("f8", program.numbers)
        self.unit_states = {
            key: [new("f4", plan.padded(shape[0])) for shape in plan.shapes.values()]
            for key in program.unit_states
        }
        self.reduced: list[dict[int, A]] = []
        for graph, shape in zip(program.graphs, plan.shapes.values(), strict=True):
            kept = {*small_values(graph), *(i for i, node in enumerate(graph.nodes) if node.op in REDUCTIONS)}
            self.reduced.append(
                {
                    i: new("f4", max(shape) + plan.lanes) if graph.nodes[i].shape else new("f8")
                    for i in sorted(kept)
                }
            )

    def layer_regions(self, layer: int) -> list[Region]:
        """Of a linear layer's weights, the common pixels' aside, and of its biases."""
        return [
            region for region in self.regions if region.tensor // 2 == layer and not region.rows_are_units
        ]

    def _add_batch(self) -> None:
        """Activations are `[unit, image]`, so that a vector holds one unit's value for several images."""
        plan, new = self.plan, self._new
        images, widths = plan.padded(plan.batch), plan.widths
        fan_outs = [plan.padded(size) for size in plan.fan_outs]

        def by_unit(counts: Iterable[int]) -> list[A]:
            return [new("f4", count, images) for count in counts]

        self.spans = new("i8", plan.batch, 2)  # of each image's record, less its header
        self.upcoming = new("i8", plan.batch)  # where those of the next batch start
        self.cursors = new("i8", plan.batch, 2)  # a byte of the record, and the row of weights it has reached
        self.mark = new("i8")  # of this update
        self.gradient_sizes = new("f4", 32, plan.lanes)  # partial sums, one for each register
        self.labels = new("i4", images)
        self.levels = new("f4", 256)  # pixel values, divided by 255
        self.targets = new("f4", plan.classes * plan.squared_error, images)
        # Dense ones, with a 1 after each, or the common pixels. A row's odd length spreads them over the cache's sets.
        self.inputs = new("f4", plan.batch, plan.padded(plan.pixels + 1 if plan.dense else plan.common + 16))
        # Of a layer that works image by image.
        self.sums = [new("f4", images, plan.padded(size)) for size in (*widths, plan.classes)]
        self.active = by_unit(width + 1 for width in widths)  # after the activation
        self.slopes = by_unit(widths if plan.formula.nodes else ())  # of the activation
        self.formula_numbers = new("f8", plan.formula.numbers)
        self.formula_constants = new("f4", len(plan.formula.nodes))
        # What the next layer reads. Its last row holds ones, which meet the biases.
        self.outputs = by_unit(width + 1 for width in widths) if plan.layer_norm == "after" else self.active
        self.normalized = by_unit(plan.normalized)
        self.inverse_std = [new("f4", images) for _ in widths]
        # The loss's gradient with respect to each linear layer's output, and its transpose.
        self.deltas = by_unit(map(plan.padded, (*widths, plan.classes)))
        self.deltas_by_image = [new("f4", images, size) for size in fan_outs]
        self.utility = new("f4", plan.padded(plan.widest))
        self.draws = new("f4", max(plan.fan_ins) + DRAWN * plan.lanes)
        self.peaks = by_unit(widths)  # of each unit's output during a probe
        self.by_pixel = new("u1", plan.pixels + 1, images)
        self.row_bits = new("i8", max(max(plan.fan_ins) + 1, plan.batch))  # for `sparse_product`

    def _new(self, dtype: str, *shape: int) -> A:
        return self._view(self._reserve(np.dtype(dtype).itemsize * math.prod(shape)), shape, dtype)

    def _parameters(self) -> Parameters[A]:
        parameters = Parameters(self.plan, self.size, self._view)
        self._reserve(4 * parameters.size)
        return parameters

    def _reserve(self, size: int) -> int:
        offset, self.size = self.size, self.size + -(-size // CACHE_LINE) * CACHE_LINE
        return offset


def allocate(plan: Plan) -> tuple[Memory[np.ndarray], int]:
    """Zeroed memory with its constants filled in, and its address."""
    size = Memory[Any](plan, lambda *_: None).size
    # NumPy asks for huge pages from 4 MB up. On one, the weights spread evenly over the cache's sets.
    block = np.zeros(size + 2 * HUGE_PAGE, np.uint8)
    start = -block.ctypes.data % HUGE_PAGE
    memory = Memory(plan, lambda offset, shape, dtype: np.ndarray(shape, dtype, block, start + offset))
    memory.levels[:] = np.arange(256, dtype=np.float32) / np.float32(255)
    for outputs in memory.outputs:
        outputs[-1] = 1
    if plan.dense:
        memory.inputs[:, plan.pixels] = 1
    return memory, block.ctypes.data + start
