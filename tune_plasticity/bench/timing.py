"""Timing that holds up on a machine that is doing other things."""

import contextlib
import math
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import psutil

K = TypeVar("K", bound=Hashable)

_TURN_SECONDS = 0.1


@dataclass(frozen=True)
class Contender:
    task: Callable[[], float]  # trains one, and returns its accuracy
    updates: int  # in a task


def microseconds(contenders: Mapping[K, Contender], rounds: int) -> dict[K, float]:
    """The CPU time of an update, in each contender's best turn.

    They take turns of at least a tenth of a second, so that all meet the machine in its good and bad moments.
    """
    best = dict.fromkeys(contenders, math.inf)
    for _ in range(rounds):
        for key, contender in contenders.items():
            start, updates = time.process_time(), 0
            while (seconds := time.process_time() - start) < _TURN_SECONDS:
                contender.task()
                updates += contender.updates
            best[key] = min(best[key], seconds / updates * 1e6)
    return best


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """JAX sizes its thread pool by the cores that it may use. macOS cannot limit them."""
    process = psutil.Process()
    if not hasattr(process, "cpu_affinity"):
        yield
        return
    allowed = process.cpu_affinity()
    process.cpu_affinity([process.cpu_num()] if hasattr(process, "cpu_num") else allowed[-1:])
    try:
        yield
    finally:
        process.cpu_affinity(allowed)
