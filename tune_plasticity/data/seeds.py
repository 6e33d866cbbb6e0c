"""Independent random streams from one seed."""

import zlib

import numpy as np


def rng(seed: int, purpose: str, task: int = 0, epoch: int = 0) -> np.random.Generator:
    """The stream for one purpose in one task. It depends on nothing drawn before, so a run can resume there."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), task, epoch])


def derive(seed: int, purpose: str, task: int = 0, epoch: int = 0) -> int:
    """A seed for another library's generator."""
    return int(rng(seed, purpose, task, epoch).integers(2**63))
