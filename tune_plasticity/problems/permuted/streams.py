"""The built-in streams of tasks. For one seed, every method and engine sees the same tasks."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tune_plasticity.data.seeds import rng

if TYPE_CHECKING:
    from tune_plasticity.problems.permuted.problem import Permuted

PROBE_IMAGES = 1500
GRADIENT_SAMPLES = 100


@dataclass(frozen=True)
class Schedule:
    """Which images a task shows, as indices into its training set."""

    batches: np.ndarray  # updates × batch size
    probe: np.ndarray  # the images on which dead units and stable rank are measured


def schedule(seed: int, task: int, available: int, problem: "Permuted") -> Schedule:
    """Passes over the task's images, each in a fresh order; a last, short batch is dropped."""
    generator, batch_size = rng(seed, "order", task), problem.batch_size
    chosen = generator.permutation(available)[: problem.images]
    passes = chosen[None]
    if problem.epochs > 1:
        passes = np.vstack([chosen, generator.permuted(np.tile(chosen, (problem.epochs - 1, 1)), axis=1)])
    order = passes[:, : len(chosen) // batch_size * batch_size]
    probe = rng(seed, "probe", task).choice(available, min(PROBE_IMAGES, available), replace=False)
    return Schedule(order.reshape(-1, batch_size), probe)


def gradient_sample(updates: int) -> np.ndarray:
    """The evenly spaced updates of a task on which the fused engine measures the gradient's magnitude."""
    count = min(GRADIENT_SAMPLES, updates)
    return (2 * np.arange(count) + 1) * updates // (2 * count)


def stream_rng(seed: int, task: int) -> np.random.Generator:
    """The generator that a stream gets for a task."""
    return rng(seed, "stream", task)


@functools.lru_cache(maxsize=64)  # a measure of forgetting asks for the latest tasks again
def pixel_permutation(seed: int, task: int, pixels: int) -> np.ndarray:
    """What `permute` does in that task: input i of the network is pixel `permutation[i]` of the flattened image."""
    return stream_rng(seed, task).permutation(pixels)


def permute(
    images: np.ndarray, labels: np.ndarray, task: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A task's training set: every image with its pixels shuffled in the same way."""
    flat = images.reshape(len(images), -1)
    return flat.take(rng.permutation(flat.shape[1]), axis=1).reshape(images.shape), labels


def random_labels(
    images: np.ndarray, labels: np.ndarray, task: int, rng: np.random.Generator, classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Every image with a new, uniformly random label."""
    return images, rng.integers(classes, size=len(labels))


def permute_labels(
    images: np.ndarray, labels: np.ndarray, task: int, rng: np.random.Generator, classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Every class under a new label."""
    return images, rng.permutation(classes)[labels]


#: These are also told the number of classes, of which a small subset may lack some.
RELABELLING = (random_labels, permute_labels)
BUILT_IN = (permute, *RELABELLING)
