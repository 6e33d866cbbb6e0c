"""A layer's gradient, inputsᵀ × deltas, where most inputs are zero."""

from tune_plasticity.engines.fused.kernel.ir import Array, Value, Variable, loop, scalar, vector
from tune_plasticity.engines.fused.kernel.vectors import Finish, Read, accumulate, strips
from tune_plasticity.engines.fused.memory import Memory


def sparse_product(
    m: Memory[Array], layer: int, nonzero: Read, inputs: Read, finish: Finish, skip_empty: bool
) -> None:
    """`nonzero(row, image)` gives a vector of truth values, and `inputs(row, image)` one number.

    Rows are taken in order of how many non-zeros they have, so the CPU can predict where each row's loop ends.
    """
    plan, deltas = m.plan, m.deltas_by_image[layer]
    for count in loop(0, plan.batch + 1):
        m.queued[count] = 0
    for row in loop(0, m.weights.layers[layer].shape[0]):
        m.row_bits[row] = bits = _bits(m, row, nonzero)
        count = bits.count_ones()
        place = m.queued[count]
        m.queues[count, place], m.queued[count] = row, place + 1

    for starts in strips(plan.sizes[layer + 1], plan.target.registers - 3):
        for count in loop(int(skip_empty), plan.batch + 1):
            for place in loop(0, m.queued[count]):
                row = m.queues[count, place]
                sums, left = [Variable(vector(0)) for _ in starts], Variable(m.row_bits[row])
                for _ in loop(0, count):
                    image = left.value.trailing_zeros()
                    accumulate(sums, inputs(row, image), [deltas.v[image, start] for start in starts])
                    left.value &= left.value - 1
                for cell, start in zip(sums, starts, strict=True):
                    finish(row, start, cell.value)


def _bits(m: Memory[Array], row: Value, nonzero: Read) -> Value:
    bits = scalar(0)
    for image in range(0, m.plan.batch, m.plan.lanes):
        bits |= nonzero(row, image).as_bits() << image
    return bits & (2**m.plan.batch - 1)
