"""Work out each parameter's initial distribution."""

from torch import nn

from tune_plasticity.models.distributions import Distribution


def find_distributions(model: nn.Module) -> dict[str, Distribution]:
    declared = getattr(model, "initial_distributions", None)
    return dict(declared()) if declared else {}
