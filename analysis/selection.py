"""Which configuration wins a search."""

import math
import statistics
from collections.abc import Sequence

from tune_plasticity.config.schema import Value
from tune_plasticity.store.records import StageRecord


def pick_winner(aucs: Sequence[Sequence[float]]) -> int | None:
    """The index of the highest mean, given each configuration's AUC on every seed that it has finished.

    Only those with the most seeds compete, so that one lucky seed cannot beat a full set. A tie goes to the
    first. Diverged runs count, at chance.
    """
    most = max(map(len, aucs), default=0)
    if not most:
        return None
    return max((i for i, seeds in enumerate(aucs) if len(seeds) == most), key=lambda i: math.fsum(aucs[i]))


def standard_error(values: Sequence[float]) -> float | None:
    """Of the mean; None for fewer than two values."""
    return statistics.stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None


def edges(stage: StageRecord, config: int) -> dict[str, str]:
    """The numeric keys whose value in that configuration is the "lowest" or "highest" that the stage tried."""
    found = {}
    for key, value in stage.configs[config].point.items():
        tried: set[Value] = {other.point[key] for other in stage.configs}
        numbers = sorted(v for v in tried if isinstance(v, int | float) and not isinstance(v, bool))
        if len(numbers) < 2:
            continue
        if value == numbers[-1]:
            found[key] = "highest"
        elif value == numbers[0] != 0:  # nothing lies below zero
            found[key] = "lowest"
    return found
