"""Images as lists of their lit pixels, two bytes each. Four fifths of MNIST's pixels are zero."""

from dataclasses import dataclass

import numpy as np

from tune_plasticity.data.dataset import Dataset

#: An image's entries are padded to a multiple of this, so that the kernel can take them in groups.
GROUP = 4
_CHUNK = 1 << 20  # pixels packed at a time, which bounds the memory that packing takes


@dataclass(frozen=True)
class PackedImages:
    """`entries` has rows of (distance from the previous entry's pixel, value).

    Every image ends with one more pixel of value 255, which meets the first layer's biases. Padding is (0, 0).
    `table` has a row for each image: its first entry, the end of its entries without the padding, and its label.
    """

    entries: np.ndarray
    table: np.ndarray


_latest: dict[str, PackedImages] = {}


def packed(data: Dataset) -> PackedImages:
    """The training images. A worker trains many runs on one data set, so the latest is kept."""
    if data.fingerprint not in _latest:
        _latest.clear()
        _latest[data.fingerprint] = pack(data.x_train, data.y_train)
    return _latest[data.fingerprint]


def pack(images: np.ndarray, labels: np.ndarray) -> PackedImages:
    flat = images.reshape(len(images), -1)
    step = max(1, _CHUNK // flat.shape[1])
    entries, lengths = zip(*(_pack(flat[at : at + step]) for at in range(0, len(flat), step)), strict=True)
    length = np.concatenate(lengths)
    room = length + -length % GROUP
    start = np.cumsum(room) - room
    return PackedImages(
        np.concatenate(entries), np.stack([start, start + length, labels], 1).astype(np.int64)
    )


def _pack(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, pixels = images.shape
    values = np.zeros((count, pixels + GROUP), np.uint8)
    values[:, :pixels], values[:, pixels] = images, 255
    kept = values != 0
    kept[:, 255:pixels:255] = True  # so that no distance overflows its byte
    length = kept.sum(axis=1)
    kept[:, pixels + 1 :] = np.arange(GROUP - 1) < (-length % GROUP)[:, None]
    where = np.flatnonzero(kept)
    pixel = np.tile(np.minimum(np.arange(pixels + GROUP, dtype=np.int32), pixels), count)[where]
    distance = np.diff(pixel, prepend=np.int32(0))
    room = length + -length % GROUP
    first = np.cumsum(room) - room
    distance[first] = pixel[first]
    return np.stack([distance.astype(np.uint8), values.ravel()[where]], axis=1), length
