"""The gradient, and the passes that take the weights through the optimizer's step and a method's rule."""

from collections.abc import Callable

from tune_plasticity.fused.kernel import common_pixels, first_layer
from tune_plasticity.fused.kernel.ir import (
    F32,
    Array,
    Index,
    Value,
    call,
    leave,
    loop,
    when,
)
from tune_plasticity.fused.kernel.sparse import sparse_product
from tune_plasticity.fused.kernel.sweep import Sweep, cover
from tune_plasticity.fused.kernel.values import Values
from tune_plasticity.fused.kernel.vectors import each_vector, product, total
from tune_plasticity.fused.memory import MEASURE_GRADIENT, Memory, Region
from tune_plasticity.fused.plan import MOST_INNER
from tune_plasticity.fused.rules.schedule import ONCE, schedule
from tune_plasticity.fused.rules.shortcuts import descent_orders


def prepare(m: Memory[Array]) -> None:
    """Work out what is the same in every update."""
    if ONCE in schedule(m.plan.program).passes:
        make_pass(m, ONCE)


def step(m: Memory[Array]) -> None:
    for number in schedule(m.plan.program).passes:
        if number != ONCE:
            call(make_pass, m, number)
    for tensor in range(len(m.plan.shapes)):
        Values(m, tensor).keep_unit_states()


def make_pass(m: Memory[Array], number: int) -> None:
    plan = schedule(m.plan.program)
    for tensor, work in enumerate(plan.passes[number]):
        values = Values(m, tensor)
        for index in work.small:
            values.work_out(index)
        for index in work.reductions:
            values.clear(index)
    if number == plan.gradient_pass:
        gradients(m, "step")
    else:
        cover(m, number, m.regions)


def gradients(m: Memory[Array], use: str) -> None:
    """Either "store" the gradient, or make its pass: "step" along it straight from the registers."""
    if m.plan.common:
        call(common_gradient, m, use)
    if m.plan.dense:
        call(dense_gradient, m, use)
    elif not m.plan.turns_pixels:
        call(narrow_gradient, m, use)
    else:
        call(wide_gradient, m, use)
    for layer in range(1, m.plan.depth + 1):
        call(layer_gradient, m, layer, use)
    if use == "step":  # the backward pass has stored the norms' gradients
        cover(
            m, _gradient_pass(m), [region for region in m.regions if region.tensor >= 2 * (m.plan.depth + 1)]
        )


def _gradient_pass(m: Memory[Array]) -> int:
    return schedule(m.plan.program).gradient_pass


class _Use:
    """What becomes of a region's gradient: it is either stored, or taken through its pass."""

    def __init__(self, m: Memory[Array], region: Region, sweep: Sweep | None) -> None:
        self._m, self._region, self._sweep = m, region, sweep

    def vector(self, row: Index, column: Index, gradient: Value) -> None:
        if self._sweep:
            self._sweep.measure(gradient)
        self._take(row, column, gradient)

    def row(self, row: Index, starts: list[Index], gradients: list[Value] | None) -> None:
        if self._sweep and gradients:
            with when((self._m.mark[()] & MEASURE_GRADIENT) > 0):
                for i, gradient in enumerate(gradients):
                    self._m.gradient_sizes.v[i, 0] += abs(gradient)
        for i, start in enumerate(starts):
            self._take(row, start, gradients[i] if gradients else None)

    def _take(self, row: Index, column: Index, gradient: Value | None) -> None:
        region = self._region
        if self._sweep:
            self._sweep.visit(region, row, column, gradient)
        else:
            self._m.gradient.flat.v[region.start + row * region.stride + column] = (
                0 if gradient is None else gradient
            )


def _feed(m: Memory[Array], region: Region, use: str, compute: Callable[[_Use], None]) -> None:
    if use == "store":
        compute(_Use(m, region, None))
        return
    sweep = Sweep(m, region.tensor, _gradient_pass(m))
    sweep.begin()
    compute(_Use(m, region, sweep))
    sweep.finish()


def _feed_layer(m: Memory[Array], layer: int, use: str, compute: Callable[[int, _Use], None]) -> None:
    """`compute` does so many rows of the layer. The biases are one more, unless the rule treats them apart."""
    matrix, biases = m.layer_regions(layer)
    first, second = (Sweep(m, region.tensor, _gradient_pass(m)) for region in (matrix, biases))
    if use == "store" or first.joins(second):
        _feed(m, matrix, use, lambda to: compute(matrix.rows + 1, to))
        return

    def sum_deltas(to: _Use) -> None:
        for at in each_vector(biases.columns):
            to.vector(0, at, total(m.plan.batch, lambda image, at=at: m.deltas_by_image[layer].v[image, at]))  # type: ignore[misc]

    _feed(m, matrix, use, lambda to: compute(matrix.rows, to))
    _feed(m, biases, use, sum_deltas)


def common_gradient(m: Memory[Array], use: str) -> None:
    if m.plan.shuts_deltas and m.plan.batch <= MOST_INNER:
        _feed(m, m.regions[0], use, lambda to: common_pixels.sparse_gradient(m, to.row))
    else:
        _feed(m, m.regions[0], use, lambda to: common_pixels.gradient(m, to.vector))


def dense_gradient(m: Memory[Array], use: str) -> None:
    def compute(rows: int, to: _Use) -> None:
        deltas, shape = m.deltas_by_image[0], (rows, m.plan.batch, m.plan.units[0])
        product(
            shape, lambda row, image: m.inputs[image, row], lambda image, at: deltas.v[image, at], to.vector
        )

    _feed_layer(m, 0, use, compute)


def wide_gradient(m: Memory[Array], use: str) -> None:
    _feed_layer(m, 0, use, lambda rows, to: first_layer.lit_gradient(m, rows, to.row))


def narrow_gradient(m: Memory[Array], use: str) -> None:
    matrix, biases = m.layer_regions(0)
    if use == "store":
        for at in loop(matrix.start, biases.stop, m.plan.lanes):
            m.gradient.flat.v[at] = 0
        first_layer.add_lit_gradient(m, m.gradient.layers[0], 1)
        return
    if orders := descent_orders(m.plan.program, matrix.tensor) & descent_orders(
        m.plan.program, biases.tensor
    ):
        with when((m.mark[()] & MEASURE_GRADIENT).equals(0)):  # the gradient need never be whole
            if "after" in orders:
                cover(m, _gradient_pass(m), [matrix, biases], without_gradient=True)
            first_layer.add_lit_gradient(m, m.weights.layers[0], -m.settings["lr"][()].to(F32))
            if "after" not in orders:
                cover(m, _gradient_pass(m), [matrix, biases], without_gradient=True)
            leave()
    call(narrow_gradient, m, "store")
    cover(m, _gradient_pass(m), [matrix, biases])


def layer_gradient(m: Memory[Array], layer: int, use: str) -> None:
    plan, inputs, deltas = m.plan, m.outputs[layer - 1], m.deltas_by_image[layer]
    left, right = (lambda row, image: inputs[row, image]), (lambda image, at: deltas.v[image, at])
    from_relu = plan.layer_norm != "after" and plan.activation in ("relu", "crelu")

    def compute(rows: int, to: _Use) -> None:
        shape = (rows, plan.batch, plan.fan_outs[layer])
        if from_relu and plan.suits_sparse(layer):
            sparse_product(m, shape, lambda row, at: inputs.v[row, at] > 0, left, right, to.row)
        else:
            product(shape, left, right, to.vector)

    _feed_layer(m, layer, use, compute)
