"""How a layer of hidden units is wired into its network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from tune_plasticity.models.distributions import Distribution

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
WEIGHTED = (nn.Linear, *CONVOLUTIONS)


@dataclass(frozen=True, kw_only=True)
class UnitLayer:
    """One layer of hidden units: the features of a linear layer, or the channels of a convolution.

    Attributes:
        incoming: The linear or convolutional layer that computes the units.
        activation: The module whose output is the units' activation; no other layer may share it. Or a
            function such as `torch.relu`, which is then applied to the output of `source`.
        outgoing: The layer that reads the units, or several such layers.
        norm: A normalization between them. A replaced unit's scale and shift return to their initial values.
        resample: Where new incoming weights come from; by default, their initial distribution.
        source: The module whose output goes into an `activation` function; by default, `incoming`.
    """

    incoming: nn.Module
    activation: nn.Module | Callable[[Tensor], Tensor]
    outgoing: nn.Module | Sequence[nn.Module]
    norm: nn.Module | None = None
    resample: Distribution | None = None
    source: nn.Module | None = None

    @property
    def readers(self) -> list[nn.Module]:
        return [self.outgoing] if isinstance(self.outgoing, nn.Module) else list(self.outgoing)

    @property
    def units(self) -> int:
        return len(self.incoming.get_parameter("weight"))

    def by_unit(self, activations: Tensor) -> Tensor:
        """The activations with the units on the last axis."""
        if isinstance(self.incoming, CONVOLUTIONS):
            return activations.movedim(-1 - len(self.incoming.kernel_size), -1)
        return activations
