"""The forward pass, and the backward pass as far as each layer's deltas."""

from tune_plasticity.fused.kernel import activations, common_pixels, dense, first_layer
from tune_plasticity.fused.kernel.functions import sqrt
from tune_plasticity.fused.kernel.ir import (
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
from tune_plasticity.fused.kernel.sparse import sampled_product, sparse_product
from tune_plasticity.fused.kernel.vectors import (
    below,
    blocks,
    each_vector,
    even_size,
    maximum,
    product,
    row_sum,
    sums_of,
    total,
    transpose,
)
from tune_plasticity.fused.memory import Memory
from tune_plasticity.fused.plan import MOST_INNER, Plan

LAYER_NORM_EPSILON = 1e-5


def forward(m: Memory[Array], batch: Value, is_training: bool = False) -> None:
    """Every hidden layer's output."""
    if m.plan.dense:
        dense.select_batch(m, batch)
        call(dense.multiply, m)
    else:
        first_layer.select_batch(m, batch)
        call(first_layer.multiply_lit, m, is_training and m.plan.turns_pixels)
    if m.plan.common:
        call(common_pixels.multiply_common, m)
    for layer in range(m.plan.depth):
        call(linear, m, layer)
        if m.plan.layer_norm != "none":
            call(normalize, m, layer)


def linear(m: Memory[Array], layer: int) -> None:
    plan, weights, inputs, sums = m.plan, m.weights.layers[layer], m.outputs[layer - 1], m.sums[layer]
    rows, columns = plan.fan_ins[layer] + 1, plan.fan_outs[layer]

    def finish(unit: Index, images: Index, sums: Value) -> None:
        if layer == plan.depth:
            m.deltas[layer].v[unit, images] = sums  # the outputs, which the loss turns into deltas
        elif plan.layer_norm == "before":
            m.normalized[layer].v[unit, images] = sums
        else:
            _activate(m, layer, unit, images, sums)

    def keep(image: Index, units: Index, values: Value) -> None:
        sums.v[image, units] = values

    def read(image: Index, units: Index) -> Value:
        return sums.v[image, units] * (1 if layer or plan.dense else first_layer.PIXEL_SCALE)

    # The first layer's sums are there already. The others have units in the lanes where that saves work.
    if layer and _skips_inactive(plan, layer):
        _multiply_active(m, layer)
    elif layer and plan.batch == 1:
        product((1, rows, columns), lambda _, k: inputs[k, 0], lambda k, units: weights.v[k, units], keep)
    elif layer:
        shape = (columns, rows, plan.batch)
        return product(shape, lambda unit, k: weights[k, unit], lambda k, images: inputs.v[k, images], finish)
    transpose(plan.batch, columns, read, finish)


def _skips_inactive(plan: Plan, layer: int) -> bool:
    is_plain = plan.layer_norm == "none" and plan.activation == "relu"
    return (
        is_plain
        and layer < plan.depth
        and not any(map(plan.target.is_narrow, plan.widths[layer - 1 : layer + 1]))
    )


def _activate(m: Memory[Array], layer: int, unit: Index, images: Index, sums: Value) -> None:
    plan = m.plan
    if not plan.formula.nodes:
        m.active[layer].v[unit, images] = maximum(sums, 0)
        return
    for i, pair in enumerate(activations.outputs_and_slopes(m, sums)):
        for array, values in zip((m.active[layer], m.slopes[layer]), pair, strict=True):
            # The lanes beyond the batch must stay finite, since they meet deltas of 0.
            real = where(below(images, plan.batch), values, 0) if plan.batch % plan.lanes else values
            array.v[unit + i * plan.units[layer], images] = real


def _multiply_active(m: Memory[Array], layer: int) -> None:
    """Image by image, over the inputs that the ReLU let through, a cache-sized band of weights at a time."""
    plan, weights, sums = m.plan, m.weights.layers[layer], m.sums[layer]
    fan_in, width = plan.fan_ins[layer], plan.widths[layer]

    def add(image: Index, starts: list[Index], more: list[Value] | None) -> None:
        for units, values in zip(starts, more or (), strict=False):
            sums.v[image, units] += values

    def add_band(first: Index, count: int) -> None:
        sparse_product(
            m,
            (plan.batch, count, width),
            lambda image, k: ~(m.sums[layer - 1].v[image, first + k] <= 0),  # a NaN must reach the loss
            lambda image, k: m.active[layer - 1][first + k, image],
            lambda k, units: weights.v[first + k, units],
            add,
        )

    for image in loop(0, plan.batch):
        for units in each_vector(width):
            sums.v[image, units] = weights.v[fan_in, units]
    for first, count in blocks(fan_in, even_size(fan_in, MOST_INNER)):
        add_band(first, count)


def normalize(m: Memory[Array], layer: int) -> None:
    for images in each_vector(m.plan.batch):
        _normalize(m, layer, images)


def _normalize(m: Memory[Array], layer: int, images: Value) -> None:
    width, norm, before = m.plan.normalized[layer], m.weights.norms[layer], m.plan.layer_norm == "before"
    source = m.normalized[layer] if before else m.active[layer]
    mean = total(width, lambda unit: source.v[unit, images]) * (1 / width)

    def centred(unit: Index) -> Value:
        return source.v[unit, images] - mean

    variance = total(width, lambda unit: centred(unit) * centred(unit)) * (1 / width)
    # A variance that overflows must reach the loss as NaN, as it does in torch, and not as a scale of zero.
    m.inverse_std[layer].v[images] = inverse_std = 1 / sqrt(fma(variance, 0, variance) + LAYER_NORM_EPSILON)
    for unit in loop(0, width):
        m.normalized[layer].v[unit, images] = normalized = centred(unit) * inverse_std
        output = fma(normalized, norm[0, unit], norm[1, unit])
        if before:
            _activate(m, layer, unit, images, output)
        else:
            m.outputs[layer].v[unit, images] = output


def backward(m: Memory[Array]) -> None:
    """All that the gradient needs from the weights, so that they are then free to change."""
    call(transpose_deltas, m, m.plan.depth)
    for layer in reversed(range(m.plan.depth)):
        call(propagate, m, layer)
        if m.plan.layer_norm == "after":
            call(propagate_norm, m, layer)
        if m.plan.outputs > 1:
            call(join_outputs, m, layer)
        if m.plan.layer_norm == "before":
            call(propagate_norm, m, layer)
        call(transpose_deltas, m, layer)


def propagate(m: Memory[Array], layer: int) -> None:
    plan, weights, later = m.plan, m.weights.layers[layer + 1], m.deltas[layer + 1]

    def finish(unit: Index, images: Index, sums: Value) -> None:
        gated = sums if plan.layer_norm == "after" else _through_activation(m, layer, unit, images, sums)
        m.deltas[layer].v[unit, images] = gated

    shape = (plan.widths[layer], plan.fan_outs[layer + 1], plan.batch)
    if plan.batch == 1 and shape[1] >= plan.lanes:
        _propagate_one(m, layer)
        transpose(1, shape[0], lambda _, units: m.sums[layer].v[0, units], finish)
    elif _skips_inactive(plan, layer + 1) and plan.batch <= MOST_INNER:
        sampled_product(
            m,
            shape,
            lambda unit, images: m.active[layer].v[unit, images] > 0,
            lambda unit, k: weights.v[unit, k],
            lambda image, k: m.deltas_by_image[layer + 1].v[image, k],
            m.deltas[layer],
        )
    else:
        product(shape, lambda unit, k: weights[unit, k], lambda k, images: later.v[k, images], finish)


def _propagate_one(m: Memory[Array], layer: int) -> None:
    """For a batch of 1, into `sums`: each unit's outgoing weights times the next layer's deltas."""
    weights, later, count = (
        m.weights.layers[layer + 1],
        m.deltas_by_image[layer + 1],
        m.plan.fan_outs[layer + 1],
    )
    for first, length in blocks(m.plan.widths[layer], m.plan.lanes):
        dots = [Variable(vector(0)) for _ in range(length)]
        for at, size in blocks(count, m.plan.lanes):
            deltas = later.v[0, at]
            for i, dot in enumerate(dots):
                row = weights.v[first + i, at]
                dot.value = fma(
                    row if size == m.plan.lanes else where(below(0, size), row, 0), deltas, dot.value
                )
        m.sums[layer].v[0, first] = sums_of([dot.value for dot in dots])


def _through_activation(m: Memory[Array], layer: int, unit: Index, images: Index, delta: Value) -> Value:
    if m.plan.formula.nodes:
        return delta * m.slopes[layer].v[unit, images]
    return where(m.active[layer].v[unit, images] > 0, delta, 0)


def join_outputs(m: Memory[Array], layer: int) -> None:
    """From the deltas of a unit's several outputs, its own."""
    for unit in loop(0, m.plan.units[layer]):
        for images in each_vector(m.plan.batch):
            for i in range(1, m.plan.outputs):
                m.deltas[layer].v[unit, images] += m.deltas[layer].v[unit + i * m.plan.units[layer], images]


def propagate_norm(m: Memory[Array], layer: int) -> None:
    for unit in loop(0, m.plan.normalized[layer]):
        _norm_gradient(m, layer, unit)
    for images in each_vector(m.plan.batch):
        _norm_deltas(m, layer, images)


def _norm_gradient(m: Memory[Array], layer: int, unit: Value) -> None:
    deltas, normalized, gradient = m.deltas[layer], m.normalized[layer], m.gradient.norms[layer]
    scale = row_sum(m.plan.batch, lambda images: deltas.v[unit, images] * normalized.v[unit, images])
    shift = row_sum(m.plan.batch, lambda images: deltas.v[unit, images])
    gradient[0, unit], gradient[1, unit] = scale, shift


def _norm_deltas(m: Memory[Array], layer: int, images: Value) -> None:
    width, deltas, normalized = m.plan.normalized[layer], m.deltas[layer], m.normalized[layer]

    def scaled(unit: Index) -> Value:
        return deltas.v[unit, images] * m.weights.norms[layer][0, unit]

    mean = total(width, scaled) * (1 / width)
    slope = total(width, lambda unit: scaled(unit) * normalized.v[unit, images]) * (1 / width)
    inverse_std = m.inverse_std[layer].v[images]
    for unit in loop(0, width):
        delta = fma(normalized.v[unit, images], -slope, scaled(unit) - mean) * inverse_std
        after = m.plan.layer_norm == "after"
        deltas.v[unit, images] = _through_activation(m, layer, unit, images, delta) if after else delta


def transpose_deltas(m: Memory[Array], layer: int) -> None:
    def write(image: Index, units: Index, deltas: Value) -> None:
        m.deltas_by_image[layer].v[image, units] = deltas

    transpose(m.plan.fan_outs[layer], m.plan.batch, lambda unit, at: m.deltas[layer].v[unit, at], write)
