"""One pass of a rule over the weights of one tensor. Padding is computed like the rest, and never counted."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

from tune_plasticity.fused.kernel.functions import Normals, normals
from tune_plasticity.fused.kernel.ir import (
    F32,
    F64,
    Array,
    Index,
    Value,
    Variable,
    scalar,
    vector,
    where,
)
from tune_plasticity.fused.kernel.operations import REDUCED
from tune_plasticity.fused.kernel.values import Values
from tune_plasticity.fused.kernel.vectors import across, below, blocks, strips, sums_of
from tune_plasticity.fused.memory import DRAWN, Memory, Region
from tune_plasticity.fused.rules.graph import (
    BY_UNIT,
    DRAWS,
    FULL,
    GRADIENT,
    REDUCTIONS,
    SCALAR,
)
from tune_plasticity.fused.rules.schedule import reach, schedule
from tune_plasticity.fused.rules.shortcuts import without_zeros, zero_with_gradient

_CHAINS = 4  # of a reduction's partial results, so that each step need not wait for the last


class Sweep:
    """Create it before the loops, `visit` each vector of weights, and `finish` after them."""

    def __init__(self, m: Memory[Array], tensor: int, number: int, without_gradient: bool = False) -> None:
        self.m, self._values, self._nodes = m, Values(m, tensor), m.plan.program.graphs[tensor].nodes
        plan = schedule(m.plan.program)
        self._work, self._has_gradient = plan.passes[number][tensor], number == plan.gradient_pass
        self._without_gradient = without_gradient  # whether `cover` takes the gradient to be 0
        self._loads = dict(self._work.loads)
        roots = [index for _, index in self._work.stores] + [
            self._nodes[i].args[0] for i in self._work.reductions
        ]
        self._reached = reach(self._values.graph, roots, self._loads, FULL)
        self._draws = [
            i for i in sorted(self._reached) if self._nodes[i].op in DRAWS and i not in self._loads
        ]
        self._zeros = zero_with_gradient(self._values.graph, self._loads) if self._has_gradient else set()
        self.is_idle = not roots and not self._has_gradient
        #: Whether it needs to know each weight's row and column.
        self.needs_places = bool(self._work.reductions) or any(
            self._nodes[index].shape not in (SCALAR, FULL) for index in self._reached
        )

    def joins(self, other: "Sweep") -> bool:
        """Whether one loop can serve both tensors."""
        nodes, graph = self._nodes, self._values.graph
        numbers = [index for index in self._reached if nodes[index].shape == SCALAR]
        of_its_own = any(nodes[index].op in REDUCTIONS for index in reach(graph, numbers))
        return graph == other._values.graph and not self.needs_places and not of_its_own

    def begin(self) -> None:
        self._numbers = self._values.spread_numbers(self._reached)
        self._size = Variable(vector(0))
        self._visits = itertools.count()
        totals = (index for index in self._work.reductions if self._nodes[index].shape == SCALAR)
        self._totals = {index: self._partial_results(index, _CHAINS) for index in totals}

    def _partial_results(self, index: int, count: int) -> list[Variable]:
        return [Variable(vector(REDUCED[self._nodes[index].op][0])) for _ in range(count)]

    def _take_in(self, index: int, partial: Variable, values: Value) -> None:
        partial.value = REDUCED[self._nodes[index].op][1](partial.value, values)

    def measure(self, gradient: Value) -> None:
        self._size.value += abs(gradient)

    def finish(self) -> None:
        if self._has_gradient:
            self.m.gradient_sizes.v[0, 0] += self._size.value
        for index, (first, *others) in self._totals.items():
            combine, buffer = REDUCED[self._nodes[index].op][1], self._values.buffers[index]
            for other in others:
                self._take_in(index, first, other.value)
            buffer[()] = combine(buffer[()], across(first.value, combine).to(F64))

    def visit(
        self,
        region: Region,
        row: Index,
        column: Index,
        gradient: Value | None,
        draws: dict[int, Value] | None = None,
    ) -> dict[int, Value]:
        """Returns what goes into each reduction along an axis. A `gradient` of None is 0, which saves work."""
        m, at = self.m, region.start + row * region.stride + column
        zeros = self._zeros if gradient is None else ()

        def leaf(index: int) -> Value | None:
            node = self._nodes[index]
            if index in self._loads:
                return m.by_key[self._loads[index]].flat.v[at]
            if index in zeros:
                return vector(0)
            if zeros and (same := without_zeros(self._values.graph, index, zeros)) is not None:
                return self._values.compute(same, known, leaf)
            if node.shape == FULL:
                return gradient if node.op == "stored" and node.detail == GRADIENT else None
            buffer, first = self._values.buffers[index], 0 if node.shape == BY_UNIT else region.first_input
            return vector(buffer[first + row]) if self._by_row(region, index) else buffer.v[first + column]

        known = self._numbers | (draws or {})
        stores = [(key, self._values.compute(index, known, leaf)) for key, index in self._work.stores]
        as_found = {key: known.get(index) for index, key in self._loads.items()}
        stores = [(key, values) for key, values in stores if values is not as_found.get(key)]
        terms = {i: self._values.compute(self._nodes[i].args[0], known, leaf) for i in self._work.reductions}
        for key, values in stores:  # only now, since a key's old values may have been needed
            m.by_key[key].flat.v[at] = values
        chain = next(self._visits) % _CHAINS
        may_overhang = region.columns % m.plan.lanes and not (
            isinstance(column, int) and column + m.plan.lanes <= region.columns
        )
        for index in terms:
            if may_overhang:
                terms[index] = where(
                    below(column, region.columns), terms[index], REDUCED[self._nodes[index].op][0]
                )
            if index in self._totals:
                self._take_in(index, self._totals[index][chain], terms[index])
        return {index: values for index, values in terms.items() if index not in self._totals}

    def _visit_stored(
        self, region: Region, row: Index, column: Index, draws: dict[int, Value]
    ) -> dict[int, Value]:
        gradient = None
        if self._has_gradient and not self._without_gradient:
            self.measure(gradient := self.m.gradient.flat.v[region.start + row * region.stride + column])
        return self.visit(region, row, column, gradient, draws)

    def _by_row(self, region: Region, index: int) -> bool:
        """Whether this vector by unit or by input has one value for each row of the region."""
        return (self._nodes[index].shape == BY_UNIT) == region.rows_are_units

    def cover(self, region: Region) -> None:
        """Visit all of a region."""
        with normals(self.m.random) if self._draws else contextlib.nullcontext() as generator:
            if self.needs_places:
                for starts in strips(region.columns, DRAWN):
                    self._cover_strip(region, starts, generator)
                return
            lanes = self.m.plan.lanes
            for first, length in blocks(region.rows * region.stride // lanes, DRAWN if self._draws else 2):
                for i, draws in zip(range(length), self._drawn(generator), strict=False):
                    self._visit_stored(region, 0, (first + i) * lanes, draws)

    def _drawn(self, generator: Normals | None) -> Iterator[dict[int, Value]]:
        """For one vector after another, the values of each draw."""
        while True:
            drawn = {}
            for index in self._draws:
                assert generator is not None
                is_normal = self._nodes[index].op == "randn"
                drawn[index] = generator.draw(scalar(1, F32)) if is_normal else generator.draw_uniform()
            yield from ({index: values[i] for index, values in drawn.items()} for i in range(DRAWN))

    def _cover_strip(self, region: Region, starts: Sequence[Index], generator: Normals | None) -> None:
        along = [index for index in self._work.reductions if index not in self._totals]
        columns = {i: self._partial_results(i, len(starts)) for i in along if not self._by_row(region, i)}
        by_row = [index for index in along if index not in columns]
        lanes = self.m.plan.lanes
        for first, height in blocks(region.rows, lanes if by_row else max(1, DRAWN // len(starts))):
            rows, draws = (
                {index: self._partial_results(index, height) for index in by_row},
                self._drawn(generator),
            )
            for i, (j, start) in itertools.product(range(height), enumerate(starts)):
                for index, values in self._visit_stored(region, first + i, start, next(draws)).items():
                    self._take_in(index, columns[index][j] if index in columns else rows[index][i], values)
            for index, partial in rows.items():
                self._finish_rows(region, index, first, [one.value for one in partial])
        for index, partial in columns.items():
            for start, one in zip(starts, partial, strict=True):
                self._merge(region, index, start, one.value)

    def _finish_rows(self, region: Region, index: int, first: Index, partial: list[Value]) -> None:
        start, combine = REDUCED[self._nodes[index].op]
        self._merge(region, index, first, sums_of(partial, combine, start))

    def _merge(self, region: Region, index: int, at: Index, values: Value) -> None:
        node, buffer = self._nodes[index], self._values.buffers[index]
        at = at if node.shape == BY_UNIT else at + region.first_input
        buffer.v[at] = REDUCED[node.op][1](buffer.v[at], values)


def cover(m: Memory[Array], number: int, regions: Sequence[Region], without_gradient: bool = False) -> None:
    """Make a pass over these regions. Neighbours with the same work share a loop."""
    loops: list[tuple[Sweep, Region]] = []
    for region in regions:
        sweep = Sweep(m, region.tensor, number, without_gradient)
        if loops and loops[-1][1].stop == region.start and loops[-1][0].joins(sweep):
            size = region.stop - loops[-1][1].start
            loops[-1] = sweep, Region(region.tensor, loops[-1][1].start, 1, size, size)
        elif not sweep.is_idle:
            loops.append((sweep, region))
    for sweep, region in loops:
        sweep.begin()
        sweep.cover(region)
        sweep.finish()
