"""The functions that Python calls. Their arguments and results are in the memory."""

import functools
import math
from collections.abc import Callable

from llvmlite import ir

from tune_plasticity.fused.kernel import activations, losses, network, step, units
from tune_plasticity.fused.kernel.ir import (
    BYTES,
    F64,
    I32,
    I64,
    Array,
    Value,
    Variable,
    builder,
    call,
    define,
    external,
    leave,
    loop,
    scalar,
    target,
    when,
)
from tune_plasticity.fused.kernel.vectors import across, each_vector, maximum, pieces, total
from tune_plasticity.fused.memory import KEEP_GRADIENT, MEASURE_GRADIENT, Memory
from tune_plasticity.fused.plan import Plan
from tune_plasticity.networks.mlp_weights import sign_of_life


def prepare(m: Memory[Array]) -> None:
    step.prepare(m)
    activations.prepare(m)


def updates(m: Memory[Array]) -> None:
    """One update for each batch, stopping early if the loss is not finite."""
    plan, marks, sizes = m.plan, Array(0, (0,), "u1", m.marks[()]), m.gradient_sizes
    for batch in loop(0, m.count[()]):
        network.forward(m, batch, is_training=True)
        call(network.linear, m, plan.depth)
        losses.select_targets(m, batch)
        call(losses.squared_error if plan.squared_error else losses.cross_entropy, m)
        with when(~(m.loss[()] < math.inf)):
            leave()
        network.backward(m)

        m.updates[()] += 1
        m.steps[()] += 1
        for beta in ("beta1", "beta2"):
            m.settings[f"{beta}_power"][()] *= m.settings[beta][()]
        if plan.unit_method:
            for layer in reversed(range(plan.depth)):
                call(units.part(plan.unit_method).act, m, layer)

        m.mark[()] = marks[batch]
        with when((m.mark[()] & MEASURE_GRADIENT) > 0):
            for row in loop(0, sizes.shape[0]):
                sizes.v[row, 0] = 0
        step.step(m)
        with when((m.mark[()] & MEASURE_GRADIENT) > 0):
            m.gradient_sum[()] += across(total(sizes.shape[0], lambda row: sizes.v[row, 0])).to(F64)
        if plan.shows_gradient:
            with when((m.mark[()] & KEEP_GRADIENT) > 0):
                step.gradients(m, "store")


def observations(m: Memory[Array]) -> None:
    """Forward passes that record each unit's signs of life, and the last hidden layer's activations."""
    for batch in loop(0, m.count[()]):
        network.forward(m, batch)
        for width, active, peaks in zip(m.plan.widths, m.active, m.peaks, strict=True):
            for unit in loop(0, width):
                for images in each_vector(m.plan.batch):
                    life = sign_of_life(m.plan.activation, active.v[unit, images])
                    peaks.v[unit, images] = maximum(life, peaks.v[unit, images])
        _copy_out(m, batch, [(m.active[-1], m.plan.widths[-1])])


def _copy_out(m: Memory[Array], batch: Value, parts: list[tuple[Array, int]]) -> None:
    """So many rows of each array, one below the other. A row of the result has all batches, side by side."""
    features, size, first = Array(0, (0,), "f4", m.features[()]), m.plan.batch, 0
    for array, rows in parts:
        for row in loop(0, rows):
            start = ((first + row) * m.count[()] + batch) * size
            for at, is_vector in pieces(size):
                (features.v if is_vector else features)[start + at] = (array.v if is_vector else array)[
                    row, at
                ]
        first += rows


def hidden_layers(m: Memory[Array]) -> None:
    for batch in loop(0, m.count[()]):
        network.forward(m, batch)
        _copy_out(m, batch, list(zip(m.active, m.plan.widths, strict=True)))


def predictions(m: Memory[Array]) -> None:
    for batch in loop(0, m.count[()]):
        network.forward(m, batch)
        call(network.linear, m, m.plan.depth)
        _copy_out(m, batch, [(m.deltas[-1], m.plan.classes)])


def _without_denormals(routine: Callable[[Memory[Array]], None], m: Memory[Array]) -> None:
    """Decayed weights and averages reach the denormal range, which many CPUs handle a hundred times slower."""
    if target().x86:
        mode = Variable(scalar(0, I32))
        pointer = builder().bitcast(mode.slot, BYTES)
        external("llvm.x86.sse.stmxcsr", ir.VoidType(), pointer)
        saved = mode.value
        mode.value = saved | 0x8040  # flush results to zero, and read denormal inputs as zero
        external("llvm.x86.sse.ldmxcsr", ir.VoidType(), pointer)
        call(routine, m)
        mode.value = saved
        external("llvm.x86.sse.ldmxcsr", ir.VoidType(), pointer)
    elif target().arm:
        saved = external("llvm.aarch64.get.fpcr", I64)
        external("llvm.aarch64.set.fpcr", ir.VoidType(), (saved | 1 << 24).raw)
        call(routine, m)
        external("llvm.aarch64.set.fpcr", ir.VoidType(), saved.raw)
    else:
        call(routine, m)


def write_kernel(plan: Plan) -> ir.Module:
    module, m = ir.Module(), Memory(plan, Array)
    define(module, plan.target, "prepare", lambda: prepare(m))
    for name, routine in {
        "train": updates,
        "probe": observations,
        "hidden": hidden_layers,
        "predict": predictions,
    }.items():
        define(module, plan.target, name, functools.partial(_without_denormals, routine, m))
    return module
