"""Matrix products in which one matrix is mostly zeros: pixels, or what a ReLU lets through."""

from collections.abc import Callable

from tune_plasticity.fused.kernel.ir import (
    Array,
    Index,
    Value,
    Variable,
    fma,
    loop,
    scalar,
    vector,
    when,
    where,
)
from tune_plasticity.fused.kernel.vectors import Read, accumulate, across, below, strips
from tune_plasticity.fused.memory import Memory

#: Takes a row, the starts of some of its vectors, and their values; None if the left factor's row is all zeros.
FinishRow = Callable[[Value, list[Index], list[Value] | None], None]


def sparse_product(
    m: Memory[Array],
    shape: tuple[int, int, int],
    nonzero: Read,
    left: Read,
    right: Read,
    finish: FinishRow,
) -> None:
    """`vectors.product`, a row at a time. `nonzero` gives a vector of truth values about `left`."""
    rows, inner, columns = shape
    for row in loop(0, rows):  # ahead of the rest, so that the CPU learns early where each row's loop ends
        m.row_bits[row] = _bits(row, inner, nonzero)
    for starts in strips(columns, m.plan.target.registers - 3):
        for row in loop(0, rows):
            bits = Variable(m.row_bits[row])
            count = bits.value.count_ones()
            with when(count.equals(0)):
                finish(row, starts, None)
            with when(count > 0):
                sums = [Variable(vector(0)) for _ in starts]
                for _ in loop(0, count):
                    k = bits.value.trailing_zeros()
                    accumulate(sums, left(row, k), [right(k, start) for start in starts])
                    bits.value &= bits.value - 1
                finish(row, starts, [cell.value for cell in sums])


def sampled_product(
    m: Memory[Array], shape: tuple[int, int, int], wanted: Read, left: Read, right: Read, result: Array
) -> None:
    """A product of which only the `wanted` places count, and the others are 0. It has at most `MOST_INNER` columns.

    `left` gives vectors along a row, and `right` along a column, whose padding must be 0.
    """
    rows, inner, columns = shape
    for row in loop(0, rows):
        m.row_bits[row] = _bits(row, columns, wanted)
        for at in range(0, columns, m.plan.lanes):
            result.v[row, at] = 0
    for starts in strips(inner, m.plan.target.registers - 3):
        for row in loop(0, rows):
            bits, factors = Variable(m.row_bits[row]), [left(row, start) for start in starts]
            if inner % m.plan.lanes:  # a rule may leave anything in the padding of weights
                factors[-1] = where(below(starts[-1], inner), factors[-1], 0)
            for _ in loop(0, bits.value.count_ones()):
                column = bits.value.trailing_zeros()
                pairs = [
                    (factor, right(column, start)) for factor, start in zip(factors, starts, strict=True)
                ]
                chains = [a * b for a, b in pairs[:2]]
                for i, (a, b) in enumerate(pairs[2:]):
                    chains[i % 2] = fma(a, b, chains[i % 2])
                dot = across(sum(chains[1:], chains[0]))
                result[row, column] = (
                    dot if len(starts) * m.plan.lanes >= inner else result[row, column] + dot
                )
                bits.value &= bits.value - 1


def _bits(row: Value, inner: int, nonzero: Read) -> Value:
    bits, k = scalar(0), 0
    while k < inner:
        found = nonzero(row, k)
        bits |= found.as_bits() << k
        k += found.raw.type.count
    return bits & (2**inner - 1)
