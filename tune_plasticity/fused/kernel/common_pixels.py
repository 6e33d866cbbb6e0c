"""A narrow first layer on the pixels that are often lit, which are multiplied whether they are or not.

Pixels take the lanes, so none is padding, and a unit's weights are a row. So the gradient can skip, image by image,
the units that the ReLU shut.
"""

import itertools

from tune_plasticity.fused.kernel.first_layer import PIXEL_SCALE, records
from tune_plasticity.fused.kernel.ir import F32, Array, Index, Value, Variable, fma, vector
from tune_plasticity.fused.kernel.sparse import FinishRow, sparse_product
from tune_plasticity.fused.kernel.vectors import (
    Finish,
    blocks,
    each_vector,
    even_size,
    product,
    sums_of,
)
from tune_plasticity.fused.memory import Memory


def multiply_common(m: Memory[Array]) -> None:
    """sums += images × weights. It leaves the images' values in `inputs`."""
    plan, units = m.plan, m.plan.units[0]
    width = even_size(units, 5)
    for image, height in blocks(plan.batch, (plan.target.registers - 1) // (width + 1)):
        tiles = [_tile(m, at, min(width, units - at), image, height) for at in range(0, units, width)]
        for i, row in enumerate(zip(*itertools.chain(*tiles), strict=True)):
            for at in range(0, units, plan.lanes):
                m.sums[0].v[image + i, at] += sums_of(list(row[at : at + plan.lanes]))


def _tile(m: Memory[Array], unit: int, width: int, image: Index, height: int) -> list[list[Value]]:
    """By unit and image, a vector whose lanes add up to their product. The first tile turns the bytes into floats."""
    tile = [[Variable(vector(0)) for _ in range(height)] for _ in range(width)]
    starts, data = [m.spans[image + i, 0] for i in range(height)], records(m)
    for places in each_vector(m.plan.common):
        if unit:
            values = [m.inputs.v[image + i, places] for i in range(height)]
        else:
            values = [data.v[start + places].to(F32) for start in starts]
            for i, value in enumerate(values):
                m.inputs.v[image + i, places] = value
        for j, sums in enumerate(tile):
            weights = m.weights.common.v[unit + j, places]
            for cell, value in zip(sums, values, strict=True):
                cell.value = fma(value, weights, cell.value)
    return [[cell.value for cell in sums] for sums in tile]


def gradient(m: Memory[Array], finish: Finish) -> None:
    product(
        (m.plan.units[0], m.plan.batch, m.plan.common),
        lambda unit, image: m.deltas[0][unit, image],
        lambda image, places: m.inputs.v[image, places],
        lambda unit, places, sums: finish(unit, places, sums * PIXEL_SCALE),
        widest=m.plan.target.registers // 8,
    )


def sparse_gradient(m: Memory[Array], finish: FinishRow) -> None:
    sparse_product(
        m,
        (m.plan.units[0], m.plan.batch, m.plan.common),
        lambda unit, images: ~m.deltas[0].v[unit, images].equals(0),
        lambda unit, image: vector(m.deltas[0][unit, image]) * PIXEL_SCALE,
        lambda image, places: m.inputs.v[image, places],
        finish,
    )
