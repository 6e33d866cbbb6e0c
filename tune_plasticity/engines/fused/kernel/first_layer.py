"""The first layer, which reads only the lit pixels.

Its rows are kept in the order of the stored images' pixels, so a task permutes the weights and not the images.
"""

from collections.abc import Callable, Iterator

from tune_plasticity.engines.fused.kernel.ir import (
    I32,
    Array,
    Index,
    Value,
    Variable,
    fma,
    loop,
    scalar,
    vector,
    when,
)
from tune_plasticity.engines.fused.kernel.vectors import blocks, each_vector, even_size, minimum
from tune_plasticity.engines.fused.memory import CACHE_LINE, Memory
from tune_plasticity.engines.fused.pixels import GROUP

_PREFETCHED_LINES = 7  # most digits fit; the CPU's own prefetcher follows longer images


def is_narrow(m: Memory[Array]) -> bool:
    """Whether rows are so short that adding to them image by image beats sorting the batch by pixel."""
    return m.plan.width <= 2 * m.plan.lanes


def _entries(m: Memory[Array]) -> Array:
    return Array(0, (0, 2), "u1", m.entries[()])


def select_batch(m: Memory[Array], batch: Value) -> None:
    """Look up a batch's images, and start fetching those of the batches after it."""
    size = m.plan.batch
    order, table = Array(0, (0,), "i8", m.order[()]), Array(0, (0, 3), "i8", m.table[()])
    last = m.count[()] - 1
    now, following, later = (minimum(batch + ahead, last) * size for ahead in range(3))
    for image in loop(0, size):
        row = order[now + image]
        m.spans[image, 0], m.spans[image, 1], m.labels[image] = table[row, 0], table[row, 1], table[row, 2]
        m.spans[image, 2] = table[order[following + image], 0]
        table.prefetch(order[later + image], 0)


def _strips(m: Memory[Array]) -> Iterator[list[Index]]:
    """The starts of a row's vectors, as many at a time as fit in registers."""
    lanes = m.plan.lanes
    vectors = m.plan.padded(m.plan.width) // lanes
    for first, length in blocks(vectors, even_size(vectors, m.plan.target.registers - 3)):
        yield [(first + j) * lanes for j in range(length)]


def _lit_pixels(m: Memory[Array], image: Value, group: int) -> Iterator[tuple[int, Value, Value]]:
    """(place in its group, pixel, level) for each of an image's entries."""
    entries, pixel = _entries(m), Variable(scalar(0))
    for at in loop(m.spans[image, 0], m.spans[image, 1], group):
        for i in range(group):
            pixel.value += entries[at + i, 0]
            yield i, pixel.value, entries[at + i, 1]


def multiply(m: Memory[Array]) -> None:
    """sums = images × weights."""
    weights, entries = m.weights.layers[0], _entries(m)
    for starts in _strips(m):
        chains = (
            GROUP if len(starts) <= 2 else 2 if len(starts) <= 4 else 1
        )  # enough to hide an FMA's latency
        for image in loop(0, m.plan.batch):
            upcoming = m.spans[image, 2]
            for line in range(_PREFETCHED_LINES):
                entries.prefetch(upcoming + line * CACHE_LINE // 2, 0)
            sums = [[Variable(vector(0)) for _ in range(chains)] for _ in starts]
            for i, pixel, level in _lit_pixels(m, image, GROUP):
                value = vector(m.levels[level])
                for start, cells in zip(starts, sums, strict=True):
                    cells[i % chains].value = fma(value, weights.v[pixel, start], cells[i % chains].value)
            for start, cells in zip(starts, sums, strict=True):
                m.sums.v[image, start] = sum((cell.value for cell in cells[1:]), cells[0].value)


def add_gradient(m: Memory[Array], rows: Array, factor: Value | float) -> None:
    """rows += factor × gradient, image by image."""
    for starts in _strips(m):
        for image in loop(0, m.plan.batch):
            deltas = [m.deltas_by_image[0].v[image, start] * factor for start in starts]
            for _, pixel, level in _lit_pixels(m, image, GROUP):
                value = vector(m.levels[level])
                for start, delta in zip(starts, deltas, strict=True):
                    rows.v[pixel, start] = fma(value, delta, rows.v[pixel, start])


def sort_by_pixel(m: Memory[Array]) -> None:
    for start in each_vector(m.plan.pixels + 1):
        m.lit.v[start] = vector(0, I32)
    for image in loop(0, m.plan.batch):
        for _, pixel, level in _lit_pixels(m, image, 1):
            count = m.lit[pixel]
            m.lit_in[pixel, count] = (image << 8) + level
            m.lit[pixel] = count + 1


def gradient_rows(m: Memory[Array], finish: Callable[[Index, Index, Value], None], skip_dark: bool) -> None:
    """After `sort_by_pixel`, hand each vector of the gradient to `finish(pixel, start, gradient)`."""
    for starts in _strips(m):
        for pixel in loop(0, m.plan.pixels + 1):
            count = m.lit[pixel]
            with when(count >= int(skip_dark)):
                sums = [Variable(vector(0)) for _ in starts]
                for k in loop(0, count):
                    entry = m.lit_in[pixel, k]
                    value = vector(m.levels[entry & 255])
                    for start, cell in zip(starts, sums, strict=True):
                        cell.value = fma(value, m.deltas_by_image[0].v[entry >> 8, start], cell.value)
                for start, cell in zip(starts, sums, strict=True):
                    finish(pixel, start, cell.value)
