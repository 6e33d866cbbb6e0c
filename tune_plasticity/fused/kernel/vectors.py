"""Loops over vectors: sums, transposes and the register-tiled matrix product."""

import itertools
from collections.abc import Callable, Iterator

from llvmlite import ir

from tune_plasticity.fused.kernel.ir import (
    I32,
    Index,
    Operand,
    Value,
    Variable,
    builder,
    fma,
    loop,
    shuffle,
    target,
    vector,
    where,
)

#: Takes each vector of a result, as (row, column, values), while it is still in a register.
Finish = Callable[[Index, Index, Value], None]
#: Gives what a matrix holds at (row, column).
Read = Callable[[Index, Index], Value]


def maximum(a: Value, b: Operand) -> Value:
    """NaN if `a` is, so that a divergence reaches the loss."""
    return where(a < b, b, a)


def minimum(a: Value, b: Operand) -> Value:
    return where(a > b, b, a)


def lane_numbers() -> Value:
    return Value(ir.Constant(ir.VectorType(I32, target().lanes), list(range(target().lanes))))


def below(start: Index, count: int) -> Value:
    """Which lanes of the vector at `start` are real, and not padding, in a row of `count` values."""
    return lane_numbers() + (start.to(I32) if isinstance(start, Value) else start) < count


def each_vector(count: int) -> Iterator[Value]:
    return loop(0, count, target().lanes)


def pieces(count: int) -> Iterator[tuple[Value, bool]]:
    """For a row without padding: the start of each whole vector with True, then each other place with False."""
    whole = count - count % target().lanes
    yield from ((at, True) for at in each_vector(whole))
    yield from ((at, False) for at in loop(whole, count))


def blocks(total: int, size: int) -> Iterator[tuple[Index, int]]:
    """(start, length) of each block. The length is a constant, so a last, short block is emitted apart."""
    whole = total - total % size
    if whole == size:
        yield 0, size
    elif whole:
        for start in loop(0, whole, size):
            yield start, size
    if total > whole:
        yield whole, total - whole


def even_size(total: int, most: int) -> int:
    """The block size that splits `total` most evenly into the fewest blocks of at most `most`."""
    return -(-total // -(-total // most))


def strips(columns: int, most: int) -> Iterator[list[Index]]:
    """The starts of a row's vectors, at most `most` at a time."""
    lanes = target().lanes
    vectors = -(-columns // lanes)
    for first, length in blocks(vectors, even_size(vectors, most)):
        yield [(first + j) * lanes for j in range(length)]


def join(vectors: list[Value]) -> Value:
    """One long vector from a power of two of them."""
    while len(vectors) > 1:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [shuffle(a, b, range(2 * a.raw.type.count)) for a, b in pairs]
    return vectors[0]


def split(long: Value) -> list[Value]:
    lanes = target().lanes
    return [shuffle(long, long, range(at, at + lanes)) for at in range(0, long.raw.type.count, lanes)]


def across(value: Value, combine: Callable[[Value, Value], Value] = Value.__add__) -> Value:
    """The sum, or another fold, of a vector's lanes."""
    lanes = target().lanes
    while lanes > 1:
        lanes //= 2
        value = combine(shuffle(value, value, range(lanes)), shuffle(value, value, range(lanes, 2 * lanes)))
    return Value(builder().extract_element(value.raw, I32(0)))


def sums_of(
    vectors: list[Value], combine: Callable[[Value, Value], Value] = Value.__add__, neutral: float = 0
) -> Value:
    """A vector whose lane i is the sum, or another fold, of the lanes of `vectors[i]`."""
    lanes = target().lanes
    for level in range(lanes.bit_length() - 1):
        # Moves within a block of 4 lanes are the cheapest, so they come first, where there are most vectors.
        if level < 2:
            even = [block + at for block in range(0, lanes, 4) for at in (0, 2, lanes, lanes + 2)]
        else:
            even = [block + at for block in range(0, 2 * lanes, 8) for at in range(4)]
        odd = [lane + (1 if level < 2 else 4) for lane in even]
        pairs = itertools.zip_longest(vectors[::2], vectors[1::2], fillvalue=vector(neutral))
        vectors = [combine(shuffle(a, b, even), shuffle(a, b, odd)) for a, b in pairs]
    return vectors[0]


def total(count: int, term: Callable[[Index], Value]) -> Value:
    """The sum of `count` vectors, in several chains so that each addition need not wait for the last."""
    chains = [Variable(vector(0)) for _ in range(min(count, 4))]
    for start, length in blocks(count, len(chains)):
        for i in range(length):
            chains[i].value += term(start + i)
    return sum((chain.value for chain in chains[1:]), chains[0].value)


def row_sum(count: int, term: Callable[[Index], Value]) -> Value:
    """The sum of a row of `count` numbers, where `term(start)` gives a vector of them whatever its padding."""
    lanes = target().lanes
    return across(total(-(-count // lanes), lambda i: where(below(i * lanes, count), term(i * lanes), 0)))


def transpose(rows: int, columns: int, read: Read, write: Finish) -> None:
    """Read vectors at (row, column) and write them at (column, row). Padding is written as zero."""
    lanes = target().lanes
    for row, height in blocks(rows, lanes):
        for column, length in blocks(columns, lanes):
            tile = [read(row + i, column) if i < height else vector(0) for i in range(lanes)]
            # Each square of 4 by 4 is turned where it lies, which is cheap, and then the squares change places.
            for first in range(0, lanes, 4):
                tile[first : first + 4] = _turn(tile[first : first + 4], 1)
            for i in range(4):
                tile[i::4] = _turn(tile[i::4], 4)
            for i in range(length):
                write(column + i, row, tile[i])


def _turn(vectors: list[Value], size: int) -> list[Value]:
    """Transpose each square that they form, whose entries are `size` lanes long: log₂(count) perfect shuffles."""
    count, lanes = len(vectors), target().lanes
    entries = [
        at + i // 2 * size + i % 2 * lanes for at in range(0, lanes, count * size) for i in range(count)
    ]
    low = [entry + lane for entry in entries for lane in range(size)]
    high = [lane + count // 2 * size for lane in low]
    for _ in range(count.bit_length() - 1):
        pairs = zip(vectors[: count // 2], vectors[count // 2 :], strict=True)
        vectors = [shuffle(a, b, half) for a, b in pairs for half in (low, high)]
    return vectors


def product(shape: tuple[int, int, int], left: Read, right: Read, finish: Finish, widest: int = 0) -> None:
    """A matrix product of `shape` (rows, inner, columns), a tile of registers at a time.

    `left` gives numbers and `right` vectors. A tile is at most `widest` vectors wide.
    """
    rows, inner, columns = shape
    registers = target().registers
    if inner == 1:
        return _outer_product(rows, columns, left, right, finish)
    if rows == 1:
        return _row_product(inner, columns, left, right, finish)
    for starts in strips(columns, widest or registers // 4 - 1):
        for row, height in blocks(rows, even_size(rows, min((registers - 1) // len(starts) - 1, 12))):
            tile = [[Variable(vector(0)) for _ in starts] for _ in range(height)]
            for k in loop(0, inner):
                factors = [right(k, start) for start in starts]
                for i, sums in enumerate(tile):
                    accumulate(sums, left(row + i, k), factors)
            for i, sums in enumerate(tile):
                for cell, start in zip(sums, starts, strict=True):
                    finish(row + i, start, cell.value)


def _outer_product(rows: int, columns: int, left: Read, right: Read, finish: Finish) -> None:
    """In the order of memory, since that is all that limits it."""
    for row in loop(0, rows):
        number = vector(left(row, 0))
        for starts in strips(columns, 4):
            for start in starts:
                finish(row, start, number * right(0, start))


def _row_product(inner: int, columns: int, left: Read, right: Read, finish: Finish) -> None:
    """The whole row stays in registers if it fits. A short one gets several chains of sums."""
    for starts in strips(columns, target().registers - 3):
        chains = [[Variable(vector(0)) for _ in starts] for _ in range(max(1, 4 // len(starts)))]
        for first, length in blocks(inner, len(chains)):
            for i in range(length):
                accumulate(chains[i], left(0, first + i), [right(first + i, start) for start in starts])
        for start, one, *others in zip(starts, *chains, strict=True):
            finish(0, start, sum((other.value for other in others), one.value))


def accumulate(sums: list[Variable], number: Value, factors: list[Value]) -> None:
    spread = vector(number)
    for cell, factor in zip(sums, factors, strict=True):
        cell.value = fma(spread, factor, cell.value)
