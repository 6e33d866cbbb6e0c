"""Just enough of a language, on llvmlite's IR builder, to write loops over explicit vectors.

An auto-vectorizer does not keep a tile of sums in registers; with explicit vectors, that is what gets compiled.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from tune_plasticity.fused.plan import Target

F32, F64, I32, I64 = ir.FloatType(), ir.DoubleType(), ir.IntType(32), ir.IntType(64)
BYTES = ir.IntType(8).as_pointer()
_STORED = {"f4": F32, "f8": F64, "i4": I32, "i8": I64, "u1": ir.IntType(8)}


@dataclass(frozen=True)
class _Scope:
    builder: ir.IRBuilder
    target: Target


_scope: ContextVar[_Scope] = ContextVar("scope")


def builder() -> ir.IRBuilder:
    return _scope.get().builder


def target() -> Target:
    return _scope.get().target


def element(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _arithmetic(on_floats: str, on_integers: str, swap: bool = False) -> Callable[..., "Value"]:
    def operator(self: "Value", other: "Operand") -> "Value":
        a, b = alike(other, self) if swap else alike(self, other)
        return Value(getattr(builder(), on_floats if self.is_float else on_integers)(a, b))

    return operator


def _comparison(sign: str) -> Callable[..., "Value"]:
    def operator(self: "Value", other: "Operand") -> "Value":
        compare = builder().fcmp_ordered if self.is_float else builder().icmp_signed
        return Value(compare(sign, *alike(self, other)))

    return operator


class Value:
    """A scalar or vector that exists at run time. Numbers and scalars broadcast; `>>` shifts zeros in."""

    def __init__(self, raw: ir.Value) -> None:
        self.raw = raw

    @property
    def is_float(self) -> bool:
        return not isinstance(element(self.raw.type), ir.IntType)

    @property
    def is_vector(self) -> bool:
        return isinstance(self.raw.type, ir.VectorType)

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swap=True)
    __mod__, __lshift__, __rshift__ = (
        _arithmetic("frem", "urem"),
        _arithmetic("", "shl"),
        _arithmetic("", "lshr"),
    )
    __and__, __or__, __xor__ = _arithmetic("", "and_"), _arithmetic("", "or_"), _arithmetic("", "xor")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def __neg__(self) -> "Value":
        return Value(builder().fneg(self.raw))

    def __invert__(self) -> "Value":
        return Value(builder().not_(self.raw))

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("this is known only at run time: use `when` or `where`")

    def to(self, kind: ir.Type) -> "Value":
        """The same number in another type. Integers of under 32 bits are unsigned."""
        old, new = element(self.raw.type), self._shaped(kind)
        if self.is_float:
            how = "fptosi" if isinstance(kind, ir.IntType) else "fpext" if kind == F64 else "fptrunc"
        elif isinstance(kind, ir.IntType):
            how = "trunc" if kind.width < old.width else "zext" if old.width < 32 else "sext"
        else:
            how = "uitofp" if old.width < 32 else "sitofp"
        return Value(getattr(builder(), how)(self.raw, new))

    def bits_as(self, kind: ir.Type) -> "Value":
        return Value(builder().bitcast(self.raw, self._shaped(kind)))

    def as_bits(self) -> "Value":
        """A vector of truth values as one integer, with lane 0 in the lowest bit."""
        return Value(builder().bitcast(self.raw, ir.IntType(self.raw.type.count))).to(I64)

    def count_ones(self) -> "Value":
        return intrinsic("ctpop", self)

    def trailing_zeros(self) -> "Value":
        return external("llvm.cttz.i64", I64, self.raw, ir.IntType(1)(1))

    def _shaped(self, kind: ir.Type) -> ir.Type:
        return ir.VectorType(kind, self.raw.type.count) if isinstance(self.raw.type, ir.VectorType) else kind


Operand = Value | float
Index = Value | int


def _as(kind: ir.Type, operand: Operand) -> ir.Value:
    if not isinstance(operand, Value):
        number = ir.Constant(
            element(kind), operand if isinstance(element(kind), ir.IntType) else float(operand)
        )
        return ir.Constant(kind, [number] * kind.count) if isinstance(kind, ir.VectorType) else number
    if isinstance(kind, ir.VectorType) and not isinstance(operand.raw.type, ir.VectorType):
        first = builder().insert_element(ir.Constant(kind, ir.Undefined), operand.raw, I32(0))
        return builder().shuffle_vector(first, first, ir.Constant(ir.VectorType(I32, kind.count), None))
    return operand.raw


def alike(*operands: Operand) -> list[ir.Value]:
    """The operands in one type: a vector if any of them is."""
    kinds = [operand.raw.type for operand in operands if isinstance(operand, Value)]
    kind = next((kind for kind in kinds if isinstance(kind, ir.VectorType)), kinds[0])
    return [_as(kind, operand) for operand in operands]


def scalar(number: Operand, kind: ir.Type = I64) -> Value:
    return Value(_as(kind, number))


def vector(number: Operand, kind: ir.Type = F32) -> Value:
    return Value(_as(ir.VectorType(kind, target().lanes), number))


def where(condition: Value, yes: Operand, no: Operand) -> Value:
    return Value(builder().select(condition.raw, *alike(yes, no)))


def shuffle(a: Value, b: Value, picks: Sequence[int]) -> Value:
    """Lanes picked from `a` followed by `b`."""
    return Value(
        builder().shuffle_vector(a.raw, b.raw, ir.Constant(ir.VectorType(I32, len(picks)), list(picks)))
    )


def external(name: str, result: ir.Type, *arguments: ir.Value) -> Value:
    module = builder().module
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(result, [argument.type for argument in arguments]), name)
    return Value(builder().call(module.globals[name], arguments))


def intrinsic(name: str, *operands: Operand) -> Value:
    """One of LLVM's lane-wise functions, such as `sqrt`."""
    arguments = alike(*operands)
    kind = arguments[0].type
    lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    return external(f"llvm.{name}.{lanes}{element(kind).intrinsic_name}", kind, *arguments)


def fma(a: Operand, b: Operand, c: Operand) -> Value:
    """a·b + c, in one instruction where the CPU has it."""
    return intrinsic("fmuladd", a, b, c)


def fusable(result: Value) -> Value:
    """Marks a sum or product that the compiler may merge with another into one multiply-add."""
    result.raw.flags.append("contract")
    return result


class Variable:
    """A value that changes at run time. It lives in a register."""

    def __init__(self, initial: Value) -> None:
        entry = ir.IRBuilder()
        entry.position_at_start(builder().function.entry_basic_block)
        self.slot = entry.alloca(initial.raw.type)
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(builder().load(self.slot))

    @value.setter
    def value(self, new: Value) -> None:
        builder().store(new.raw, self.slot)


def repeat(condition: Callable[[], Value]) -> Iterator[None]:
    """`while` at run time. The body of the `for` is emitted once, so never `break` out of it."""
    test, body, done = (builder().append_basic_block() for _ in range(3))
    builder().branch(test)
    builder().position_at_end(test)
    builder().cbranch(condition().raw, body, done)
    builder().position_at_end(body)
    yield
    builder().branch(test)
    builder().position_at_end(done)


def loop(start: Index, stop: Index, step: int = 1) -> Iterator[Value]:
    """`range` at run time."""
    counter = Variable(scalar(start))
    for _ in repeat(lambda: counter.value < stop):
        yield counter.value
        counter.value += step


def when(condition: Value) -> AbstractContextManager[Any]:
    """`if` at run time."""
    return builder().if_then(condition.raw)


def leave() -> None:
    """`return` at run time, as the last thing in a `when`."""
    builder().ret_void()


class Array:
    """A row-major array. `a[i, j]` is one number, and `a.v[i, j]` the vector that starts there.

    Without an `address`, it lies `offset` bytes into the kernel's memory. Single integers are read as 64 bits.
    """

    def __init__(self, offset: int, shape: tuple[int, ...], dtype: str, address: Value | None = None) -> None:
        self.offset, self.shape, self.dtype, self.address = offset, shape, dtype, address
        self.v = _Vectors(self)

    def pointer(self, index: Index | tuple[Index, ...]) -> ir.Value:
        indices = index if isinstance(index, tuple) else (index,)
        base = builder().inttoptr(self.address.raw, BYTES) if self.address is not None else _memory()
        pointer = builder().gep(base, [I64(self.offset)], inbounds=True)
        pointer = builder().bitcast(pointer, _STORED[self.dtype].as_pointer())
        for axis, at in enumerate(indices):
            distance = at * math.prod(self.shape[axis + 1 :])
            pointer = builder().gep(pointer, [scalar(distance).raw], inbounds=True)
        return pointer

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Value:
        value = Value(builder().load(self.pointer(index)))
        return value if value.is_float else value.to(I64)

    def __setitem__(self, index: Index | tuple[Index, ...], value: Operand) -> None:
        kind = _STORED[self.dtype]
        builder().store(scalar(value, kind).to(kind).raw, self.pointer(index))

    def run_pointer(self, index: Index | tuple[Index, ...], count: int) -> ir.Value:
        return builder().bitcast(self.pointer(index), ir.VectorType(_STORED[self.dtype], count).as_pointer())

    def run(self, index: Index | tuple[Index, ...], count: int) -> Value:
        """So many numbers from there on, as one vector of that length."""
        return Value(builder().load(self.run_pointer(index, count), align=1))

    def prefetch(self, *index: Index, near: bool = False) -> None:
        """Into the second-level cache, which can wait for more lines at once than the first, unless `near`."""
        pointer = builder().bitcast(self.pointer(index), BYTES)
        external("llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3 if near else 2), I32(1))


class _Vectors:
    def __init__(self, array: Array) -> None:
        self.array = array

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Value:
        return self.array.run(index, target().lanes)

    def __setitem__(self, index: Index | tuple[Index, ...], value: Operand) -> None:
        values = vector(value, _STORED[self.array.dtype])
        if isinstance(values.raw, ir.SelectInstr) and values.is_float:
            # LLVM would make it a masked store, which takes some 40 steps on AMD's CPUs before Zen 4.
            values = intrinsic("arithmetic.fence", values)
        builder().store(values.raw, self.array.run_pointer(index, target().lanes), align=1)


def _memory() -> ir.Value:
    return builder().function.args[0]


def define(module: ir.Module, cpu: Target, name: str, body: Callable[[], None]) -> ir.Function:
    """Emit `void name(memory)`."""
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [BYTES]), name)
    function.attributes.add("noinline")
    function.attributes.add("nounwind")
    entry, start = function.append_basic_block(), function.append_basic_block()
    ir.IRBuilder(entry).branch(start)  # the entry block holds only the variables
    token = _scope.set(_Scope(ir.IRBuilder(start), cpu))
    try:
        body()
        leave()
    finally:
        _scope.reset(token)
    return function


def call(routine: Callable[..., None], memory: object, *constants: int | str) -> None:
    """Call `routine(memory, *constants)` as a function of its own, which is emitted on first use."""
    module, name = builder().module, ".".join([routine.__name__, *map(str, constants)])
    if name not in module.globals:
        define(module, target(), name, lambda: routine(memory, *constants))
    builder().call(module.globals[name], [_memory()])
