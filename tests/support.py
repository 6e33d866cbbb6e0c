"""What tests in several folders need."""

from pathlib import Path

import numpy as np
import pytest

from tune_plasticity.data.dataset import Dataset

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


def shared(relative):
    """A file from the folder beside the checkout; skips the test where it is absent."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}, which is not part of the repository")
    return path


def toy_dataset(train=240, test=40, shape=(8, 8, 1), classes=4, seed=0):
    """Sparse, learnable images: each class is a fixed pattern with half its pixels dropped."""
    rng = np.random.default_rng(seed)
    patterns = rng.integers(1, 256, (classes, *shape)) * (rng.random((classes, *shape)) < 0.4)

    def draw(count):
        labels = np.arange(count) % classes
        return (patterns[labels] * (rng.random((count, *shape)) < 0.5)).astype(np.uint8), labels

    return Dataset(
        *draw(train), *draw(test), classes, f"toy-{train, test, shape, classes, seed}", "toy images"
    )
