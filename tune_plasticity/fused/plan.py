"""What a kernel is specialized for. Step sizes, rates and thresholds it reads at run time."""

import functools
from dataclasses import dataclass

import llvmlite.binding as llvm

from tune_plasticity.fused.rules.graph import NO_FORMULA, Formula, Program
from tune_plasticity.networks.mlp_weights import Sizes

#: The longest row of a sparse matrix, whose non-zeros are the bits of one integer.
MOST_INNER = 64


@dataclass(frozen=True)
class Target:
    """A CPU, as LLVM names it."""

    triple: str
    cpu: str
    features: str

    @property
    def x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def arm(self) -> bool:
        return self.triple.startswith(("aarch64", "arm64"))

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def lanes(self) -> int:
        """Floats in one vector register."""
        return 16 if self.has("avx512f") else 8 if self.has("avx2") else 4

    @property
    def registers(self) -> int:
        return 32 if self.arm or self.has("avx512f") else 16

    def is_narrow(self, width: int) -> bool:
        """Whether a layer is so narrow that finding its zero inputs costs about as much as multiplying them."""
        return width <= 2 * self.lanes


@functools.cache
def host() -> Target:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every platform; the CPU's name then implies them
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


@dataclass(frozen=True, kw_only=True)
class Plan(Sizes):
    target: Target
    common: int  # how many of the pixels are `PackedImages.common`
    batch: int
    dense: str = (
        ""  # the inputs' type, "u1" or "f4", unless they are bytes that are packed without their zeros
    )
    pixel_range: tuple[float, float] = (0.0, 1.0)  # of dense bytes
    squared_error: bool = False  # of `classes` outputs, in place of the cross-entropy
    program: Program  # the optimizer's step, with the method's rule if it is one
    formula: Formula = NO_FORMULA  # the activation, unless it is the ReLU, whose zeros the kernel skips
    unit_method: str = ""  # a module of `kernel.units`
    init: str = "he"  # of the units that it replaces
    clears: bool = False  # whether it zeroes the optimizer's averages for them
    shows_gradient: bool = False  # whether Python may ask for an update's gradient

    @property
    def lanes(self) -> int:
        return self.target.lanes

    @property
    def narrow(self) -> bool:
        """Of the first layer."""
        return self.target.is_narrow(self.units[0])

    def suits_sparse(self, layer: int) -> bool:
        """Whether its gradient can skip the inputs that are 0, and has rows long enough to gain by that."""
        return not self.target.is_narrow(self.fan_outs[layer]) and self.batch <= MOST_INNER

    @property
    def turns_pixels(self) -> bool:
        """Whether the first layer's gradient is taken pixel by pixel, and not image by image."""
        return not self.dense and self.suits_sparse(0)

    @property
    def shuts_deltas(self) -> bool:
        """Whether a hidden unit's delta is 0 wherever the ReLU gives 0, which it often does."""
        return self.activation == "relu" and self.layer_norm != "before"

    @property
    def widest(self) -> int:
        return max(self.widths)

    def padded(self, count: int) -> int:
        """`count`, rounded up to whole vectors."""
        return -(-count // self.lanes) * self.lanes
