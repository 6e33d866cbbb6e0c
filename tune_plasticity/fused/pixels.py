"""Images in the form that the kernel reads. Four fifths of MNIST's pixels are zero, and are left out."""

import functools
from dataclasses import dataclass

import numpy as np

from tune_plasticity.data.dataset import Dataset

#: Entries come in groups of this many, whose values the kernel reads as one word.
GROUP = 4
HEADER = 4  # bytes
_COMMON_SHARE = 0.18  # a pixel lit more often than this costs less to multiply always than to look up
_COMMON_STEP = 32
_CHUNK = 1 << 20  # pixels packed at a time, which bounds the memory that packing takes


@dataclass(frozen=True)
class PackedImages:
    """Each image is one run of bytes in `records`, which begins at its entry in `starts`.

    Pixels are sorted from the most often lit to the least, and pixel p gets the place `places[p]`. A record
    has a header with its size, the values of the first `common` places, and then an entry for each
    later place that is lit. A group of entries is their distances from the entry before, then their values.
    The last entry is one more place, of value 255, which meets the biases. Zeros fill up its group.

    A record that is `dense` is just the image's values.
    """

    places: np.ndarray
    common: int
    records: np.ndarray
    starts: np.ndarray


@functools.lru_cache(maxsize=1)
def _latest(fingerprint: str, shape: tuple[int, ...], classes: int) -> dict[bool, PackedImages]:
    """A worker trains many runs on one data set, so the latest is kept."""
    return {}


def packed(data: Dataset, narrow: bool) -> PackedImages:
    """The training images. Only a `narrow` network gains from treating the common pixels apart."""
    held = _latest(data.fingerprint, data.x_train.shape, data.classes)
    if narrow not in held:
        held[narrow] = pack(data.x_train, narrow)
    return held[narrow]


def dense(inputs: np.ndarray) -> PackedImages:
    rows = np.ascontiguousarray(inputs).reshape(len(inputs), -1)
    return PackedImages(
        np.arange(rows.shape[1]), 0, rows, np.arange(len(rows), dtype=np.int64) * rows[0].nbytes
    )


def pack(images: np.ndarray, narrow: bool = False, common: int | None = None) -> PackedImages:
    """`common` is for images that a kernel is to read which was made for others."""
    images = images.reshape(len(images), -1)
    step = max(1, _CHUNK // images.shape[1])
    chunks = [slice(at, at + step) for at in range(0, len(images), step)]
    lit = sum((images[chunk] != 0).sum(axis=0, dtype=np.int32) for chunk in chunks) / len(images)
    order = np.argsort(-lit, kind="stable")
    if common is None:
        common = int(np.sum(lit > _COMMON_SHARE)) // _COMMON_STEP * _COMMON_STEP if narrow else 0
    pieces = [_records(images[chunk].take(order, axis=1), common) for chunk in chunks]
    records, sizes = map(np.concatenate, zip(*pieces, strict=True))
    return PackedImages(np.argsort(order), common, records, np.cumsum(sizes, dtype=np.int64) - sizes)


def _records(images: np.ndarray, common: int) -> tuple[np.ndarray, np.ndarray]:
    """The images' records, joined, and the size of each."""
    groups, counts = _groups(images[:, common:])
    sizes = HEADER + common + 2 * GROUP * counts
    heads = np.hstack([sizes[:, None].astype(np.int32).view(np.uint8), images[:, :common]])
    runs = np.stack([np.full_like(counts, HEADER + common), 2 * GROUP * counts], axis=1)
    is_head = np.repeat(np.tile([True, False], len(images)), runs.ravel())
    records = np.empty(len(is_head), np.uint8)
    records[is_head], records[~is_head] = heads.ravel(), groups.ravel()
    return records, sizes


def _groups(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups of entries, and how many each image has."""
    count, places = images.shape
    values = np.zeros((count, places + GROUP), np.uint8)
    values[:, :places], values[:, places] = images, 255
    kept = values != 0
    kept[:, 255:places:255] = True  # so that no distance overflows its byte
    entries = kept.sum(axis=1)
    kept[:, places + 1 :] = np.arange(GROUP - 1) < (-entries % GROUP)[:, None]
    counts, where = -(-entries // GROUP), np.flatnonzero(kept)
    place = np.tile(np.minimum(np.arange(places + GROUP, dtype=np.int32), places), count)[where]
    distance, first = np.diff(place, prepend=np.int32(0)), GROUP * (np.cumsum(counts) - counts)
    distance[first] = place[first]
    halves = (distance.astype(np.uint8), values.ravel()[where])
    return np.stack([half.reshape(-1, GROUP) for half in halves], axis=1), counts
