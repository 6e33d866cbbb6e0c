"""The first layer on packed bytes, which skips most dark pixels.

Its weights are kept in the order of `PackedImages.places`, so a task permutes the weights and not the images.
Pixels count from 0 to 255 here, and the division by 255 is applied to the far fewer sums and deltas.
"""

import math
from collections.abc import Iterator

from tune_plasticity.fused.kernel.ir import (
    F32,
    I32,
    Array,
    Index,
    Value,
    Variable,
    fma,
    loop,
    repeat,
    scalar,
    shuffle,
    target,
    vector,
    when,
    where,
)
from tune_plasticity.fused.kernel.sparse import FinishRow, sparse_product
from tune_plasticity.fused.kernel.vectors import (
    accumulate,
    each_vector,
    lane_numbers,
    minimum,
    strips,
)
from tune_plasticity.fused.memory import CACHE_LINE, Memory
from tune_plasticity.fused.pixels import GROUP, HEADER

PIXEL_SCALE = 1 / 255
# Long rows are multiplied a band at a time, which stays in the first-level cache for the whole batch.
_BAND_BYTES = 24 << 10
_BANDED_SHARE = 0.5


def records(m: Memory[Array]) -> Array:
    return Array(0, (0,), "u1", m.records[()])


def select_batch(m: Memory[Array], batch: Value) -> None:
    batches, following = Array(0, (0, m.plan.batch), "i8", m.batches[()]), minimum(batch + 1, m.count[()] - 1)
    for image in loop(0, m.plan.batch):
        start = batches[batch, image]
        size = Array(0, (1,), "i4", m.records[()] + start)[0]
        m.spans[image, 0], m.spans[image, 1] = start + HEADER, start + size
        m.upcoming[image] = start = batches[following, image]
        records(m).prefetch(start)  # for all images at once, so that the page look-ups overlap


def _fetch_ahead(m: Memory[Array], image: Value) -> None:
    """Load more of an image of the next batch. Past a digit's length, the CPU's own prefetcher takes over."""
    data, start = records(m), m.upcoming[image]
    for line in range(1, 7):
        data.prefetch(start + line * CACHE_LINE)


def _group(data: Array, at: Value, row: Variable) -> Iterator[tuple[Value, Value]]:
    """The row of weights, and the value in every lane, of each entry in the group at byte `at`."""
    word = Array(0, (0,), "i4", data.address + at)[1]
    # Spreading the values from a register leaves the load units to the weights.
    values = ((vector(word.to(I32), I32) >> (lane_numbers() & 3) * 8) & 255).to(F32)
    for i in range(GROUP):
        row.value += data[at + i]
        yield row.value, shuffle(values, values, [lane - lane % GROUP + i for lane in range(target().lanes)])


def _each_group(m: Memory[Array], image: Value) -> Iterator[Value]:
    return loop(m.spans[image, 0] + m.plan.common, m.spans[image, 1], 2 * GROUP)


def multiply_lit(m: Memory[Array], turns: bool) -> None:
    """sums = images × weights, over the listed pixels and the biases. If it `turns`, it fills `by_pixel`."""
    if turns:
        words = Array(m.by_pixel.offset, (0,), "i4")
        for at in each_vector(math.prod(m.by_pixel.shape) // 4):
            words.v[at] = 0
    for starts in strips(m.plan.units[0], m.plan.target.registers - 3):
        for image in loop(0, m.plan.batch):
            m.cursors[image, 0], m.cursors[image, 1] = m.spans[image, 0] + m.plan.common, 0
            for start in starts:
                m.sums[0].v[image, start] = 0
        for limit in _band_limits(m, len(starts)):
            for image in loop(0, m.plan.batch):
                _multiply_band(m, image, starts, limit, turns)
    if turns:
        for image in loop(0, m.plan.batch):  # the biases' input, which padding overwrites
            m.by_pixel[m.plan.pixels, image] = 255


def _band_limits(m: Memory[Array], vectors: int) -> Iterator[Index]:
    """The row at which each band ends. The last takes all the seldom lit pixels."""
    rows, height = m.weights.layers[0].shape[0], _BAND_BYTES // (4 * m.plan.lanes * vectors)
    if m.plan.narrow:
        yield rows
    else:
        last = height * max(1, int(rows * _BANDED_SHARE / height))
        for limit in loop(height, last + 1, height):
            yield where(limit < last, limit, rows)


def _multiply_band(m: Memory[Array], image: Value, starts: list[Index], limit: Index, turns: bool) -> None:
    data, weights, end = records(m), m.weights.layers[0], m.spans[image, 1]
    at, row = Variable(m.cursors[image, 0]), Variable(m.cursors[image, 1])
    if m.plan.turns_pixels:
        with when(scalar(limit).equals(weights.shape[0])):
            _fetch_ahead(m, image)
        # The weights push the records out of the first-level cache.
        following = m.cursors[minimum(image + 1, m.plan.batch - 1), 0]
        for ahead in (0, CACHE_LINE // 2):
            data.prefetch(following + ahead, near=True)
    spare = 1 if len(starts) < 4 else 0  # a second chain of sums hides the latency of the first
    chains = [[Variable(m.sums[0].v[image, start]) for start in starts]]
    chains += [[Variable(vector(0)) for _ in starts] for _ in range(spare)]
    for _ in repeat(lambda: (at.value < end) & (row.value < limit)):
        for i, (place, value) in enumerate(_group(data, at.value, row)):
            accumulate(chains[i % len(chains)], value, [weights.v[place, start] for start in starts])
            if turns:
                m.by_pixel[place, image] = data[at.value + GROUP + i]
        at.value += 2 * GROUP
    m.cursors[image, 0], m.cursors[image, 1] = at.value, row.value
    for start, first, *others in zip(starts, *chains, strict=True):
        m.sums[0].v[image, start] = sum((other.value for other in others), first.value)


def add_lit_gradient(m: Memory[Array], rows: Array, factor: Value | float) -> None:
    """rows += factor × gradient, image by image. This suits short rows."""
    data = records(m)
    for starts in strips(m.plan.units[0], m.plan.target.registers - 4):
        for image in loop(0, m.plan.batch):
            _fetch_ahead(m, image)
            deltas = [m.deltas_by_image[0].v[image, start] * (factor * PIXEL_SCALE) for start in starts]
            row = Variable(scalar(0))
            for at in _each_group(m, image):
                for place, value in _group(data, at, row):
                    for start, delta in zip(starts, deltas, strict=True):
                        rows.v[place, start] = fma(value, delta, rows.v[place, start])


def lit_gradient(m: Memory[Array], rows: int, finish: FinishRow) -> None:
    """From `by_pixel`, the gradient a whole row at a time. This suits long rows."""
    sparse_product(
        m,
        (rows, m.plan.batch, m.plan.units[0]),
        lambda row, _: ~m.by_pixel.run((row, 0), m.by_pixel.shape[1]).equals(0),
        lambda row, image: m.levels[m.by_pixel[row, image]],
        lambda image, units: m.deltas_by_image[0].v[image, units],
        finish,
    )
