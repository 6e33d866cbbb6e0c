"""Shrink and perturb (Ash and Adams, *On Warm-Starting Neural Network Training*), at every update."""

import math
from typing import Any

from torch import nn

from tune_plasticity.config.methods import ShrinkPerturbParams
from tune_plasticity.config.schema import validate
from tune_plasticity.methods.l2 import L2


class ShrinkAndPerturb(L2):
    """Before each step, `w *= 1 − decay`; after it, `w += N(0, noise_variance)`."""

    def __init__(
        self, model: nn.Module, *, noise_variance: float, decay: float = 0.0, **options: Any
    ) -> None:
        params = validate(ShrinkPerturbParams, {"decay": decay, "noise_variance": noise_variance})
        self.noise_variance = params.noise_variance
        super().__init__(model, decay=params.decay, **options)

    def after_step(self) -> None:
        if self.noise_variance:
            for weight in self.parameters():
                weight.add_(self.randn_like(weight), alpha=math.sqrt(self.noise_variance))
