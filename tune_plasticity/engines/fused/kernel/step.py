"""The gradient, the optimizer's step, and the methods that act on every parameter in every update."""

import math
from collections.abc import Callable, Iterator

from tune_plasticity.engines.fused.kernel import first_layer
from tune_plasticity.engines.fused.kernel.functions import exp, normals, sqrt
from tune_plasticity.engines.fused.kernel.ir import (
    F32,
    F64,
    Array,
    Index,
    Value,
    Variable,
    call,
    fma,
    loop,
    vector,
    where,
)
from tune_plasticity.engines.fused.kernel.vectors import (
    across,
    below,
    blocks,
    each_vector,
    maximum,
    minimum,
    product,
    row_sum,
)
from tune_plasticity.engines.fused.memory import Memory

ADAM_EPSILON = 1e-8

#: What becomes of the vector of the gradient at a flat index.
Sink = Callable[[Index, Value], None]


def _shrink(m: Memory[Array]) -> Callable[[Index], Value]:
    """Reads a vector of weights, after their decay."""
    weights, decay = m.weights.flat, m.decay[()]
    keep, pull = (1 - decay).to(F32), decay.to(F32)

    def read(at: Index) -> Value:
        if m.plan.shrink == "anchor":
            return fma(m.anchors[0].flat.v[at] - weights.v[at], pull, weights.v[at])
        return weights.v[at] * keep if m.plan.shrink == "zero" else weights.v[at]

    return read


def _optimizer(m: Memory[Array]) -> Sink:
    weights, shrunk, lr = m.weights.flat, _shrink(m), m.lr[()]
    beta1, beta2 = m.beta1[()].to(F32), m.beta2[()].to(F32)
    gain1, gain2 = (1 - m.beta1[()]).to(F32), (1 - m.beta2[()]).to(F32)
    # Adam's bias corrections, moved out of the root and into the step size and ε.
    root = sqrt(1 - m.powers[1])
    rate = (-lr * root / (1 - m.powers[0]) if m.plan.rule == "adamw" else -lr).to(F32)
    epsilon = (root * ADAM_EPSILON).to(F32)

    def sgd(at: Index, gradient: Value) -> None:
        weights.v[at] = fma(gradient, rate, shrunk(at))

    def momentum(at: Index, gradient: Value) -> None:
        m.averages[0].flat.v[at] = velocity = fma(m.averages[0].flat.v[at], beta1, gradient)
        sgd(at, velocity)

    def adamw(at: Index, gradient: Value) -> None:
        means, squares = (average.flat for average in m.averages)
        means.v[at] = mean = fma(gradient - means.v[at], gain1, means.v[at])
        squares.v[at] = square = fma(gradient * gain2, gradient, squares.v[at] * beta2)
        sgd(at, mean / (sqrt(square) + epsilon))

    return {"sgd": sgd, "momentum": momentum, "adamw": adamw}[m.plan.rule]


def _sink(m: Memory[Array], use: str) -> Sink:
    return _optimizer(m) if use == "step" else m.gradient.flat.v.__setitem__


def _span(m: Memory[Array], part: int) -> tuple[int, int]:
    """The flat indices of a layer, or past the last layer, of all the norms."""
    starts = [*m.weights.starts, m.weights.size]
    return starts[part], starts[part + 1] if part <= m.plan.depth else m.weights.size


def layer_gradient(m: Memory[Array], layer: int, use: str) -> None:
    """Compute a layer's gradient, and either "store" it or "step" along it straight from the registers."""
    plan, sink = m.plan, _sink(m, use)

    def finish(row: Index, column: Index, gradient: Value) -> None:
        sink(m.weights.starts[layer] + row * m.weights.layers[layer].shape[1] + column, gradient)

    if layer == 0:
        skip_dark = use == "step" and plan.rule == "sgd" and plan.shrink == "none"
        first_layer.gradient_rows(m, finish, skip_dark)
    else:
        inputs, deltas = m.outputs[layer - 1], m.deltas_by_image[layer]
        shape = (plan.width + 1, plan.batch, plan.sizes[layer + 1])
        product(shape, lambda row, image: inputs[row, image], lambda image, at: deltas.v[image, at], finish)


def narrow_gradient(m: Memory[Array], use: str) -> None:
    """`layer_gradient` for a first layer with short rows."""
    start, stop = _span(m, 0)
    if use == "step" and m.plan.rule == "sgd":
        if m.plan.shrink != "none":
            shrunk = _shrink(m)
            for at in each_vector(stop):
                m.weights.flat.v[at] = shrunk(at)
        first_layer.add_gradient(m, m.weights.layers[0], -m.lr[()].to(F32))
    elif use == "step":
        call(narrow_gradient, m, "store")
        call(step_stored, m, start, stop)
    else:
        for at in each_vector(stop):
            m.gradient.flat.v[at] = 0
        first_layer.add_gradient(m, m.gradient.layers[0], 1)


def gradients(m: Memory[Array], use: str) -> None:
    if first_layer.is_narrow(m):
        call(narrow_gradient, m, use)
    else:
        call(first_layer.sort_by_pixel, m)
        call(layer_gradient, m, 0, use)
    for layer in range(1, m.plan.depth + 1):
        call(layer_gradient, m, layer, use)
    if use == "step" and m.weights.norms:  # the backward pass has stored theirs
        call(step_stored, m, *_span(m, m.plan.depth + 1))


def step_stored(m: Memory[Array], start: int, stop: int) -> None:
    sink = _optimizer(m)
    for at in loop(start, stop, m.plan.lanes):
        sink(at, m.gradient.flat.v[at])


def measure_gradient(m: Memory[Array]) -> None:
    m.gradient_sum[()] += row_sum(m.gradient.size, lambda at: abs(m.gradient.flat.v[at])).to(F64)


def _with_noise(m: Memory[Array]) -> Iterator[tuple[Index, Value]]:
    """Every flat index of a vector of parameters, with fresh noise for it. Padding gets some too, unread."""
    lanes, std = m.plan.lanes, m.noise[()].to(F32)
    with normals(m.random) as generator:
        for first, length in blocks(m.weights.size // lanes, 4):
            draws = [draw for _ in range(0, length, 2) for draw in generator.pair(std)]
            for i in range(length):
                yield (first + i) * lanes, draws[i]


def perturb(m: Memory[Array]) -> None:
    for at, noise in _with_noise(m):
        m.weights.flat.v[at] += noise


def clip(m: Memory[Array]) -> None:
    for layer in range(m.plan.depth + 1):
        bound = m.bounds[layer]
        for at in loop(*_span(m, layer), m.plan.lanes):
            m.weights.flat.v[at] = minimum(maximum(m.weights.flat.v[at], -bound), bound)


def upgd(m: Memory[Array]) -> None:
    """The whole of UPGD's step, from the stored gradient."""
    weights, gradient, utility = m.weights.flat, m.gradient.flat, m.averages[0].flat
    top = _update_utility(m)
    scale = where(top.equals(0), 0, 1 / top) / (1 - m.powers[0]).to(F32)
    shrunk, rate = _shrink(m), (-2 * m.lr[()]).to(F32)
    for at, noise in _with_noise(m):
        unprotected = 1 / (1 + exp(utility.v[at] * scale))  # 1 − sigmoid
        weights.v[at] = fma((gradient.v[at] + noise) * unprotected, rate, shrunk(at))


def _update_utility(m: Memory[Array]) -> Value:
    """Returns the greatest utility in the network."""
    plan, utility = m.plan, m.averages[0].flat
    beta, gain = m.beta1[()].to(F32), (1 - m.beta1[()]).to(F32)
    top = Variable(vector(-math.inf))
    columns = [*plan.sizes[1:], *[plan.width] * len(m.weights.norms)]
    for start, part, count in zip(m.weights.starts, m.weights.layers + m.weights.norms, columns, strict=True):
        for row in loop(start, start + math.prod(part.shape), part.shape[1]):
            row_top = Variable(vector(-math.inf))
            for column in each_vector(count):
                at = row + column
                utility.v[at] = new = fma(
                    m.gradient.flat.v[at] * m.weights.flat.v[at], -gain, utility.v[at] * beta
                )
                row_top.value = where(below(column, count), maximum(row_top.value, new), row_top.value)
            top.value = maximum(top.value, row_top.value)
    return across(top.value, maximum)
