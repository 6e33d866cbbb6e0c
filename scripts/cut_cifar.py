"""Write the 20 classes of CIFAR-100 that the leaderboard's CNN and transformer learn: every fifth, from "apple".

    python scripts/cut_cifar.py cifar20.npz --download

The images are put in the order of their hashes, so that any copy of them gives the same file, and the same runs.
"""

import argparse
import hashlib

import numpy as np

from tune_plasticity.data.sources import load_dataset
from tune_plasticity.errors import UserError

CLASSES = 20


def cut(images: np.ndarray, labels: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    rows = sorted(
        np.flatnonzero(labels % step == 0),
        key=lambda row: (hashlib.sha256(images[row].tobytes()).digest(), labels[row]),
    )
    return images[rows], labels[rows] // step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", help="the .npz file to write")
    parser.add_argument("--data-dir", help="a folder with CIFAR-100, or a file with these 20 classes")
    parser.add_argument("--download", action="store_true")
    arguments = parser.parse_args()
    try:
        data = load_dataset("cifar100", arguments.data_dir, download=arguments.download)
    except UserError as error:
        raise SystemExit(str(error)) from None
    if data.classes not in (CLASSES, 100):
        raise SystemExit(f"The data has {data.classes} classes. Give CIFAR-100 with --data-dir.")
    x_train, y_train = cut(data.x_train, data.y_train, data.classes // CLASSES)
    x_test, y_test = cut(data.x_test, data.y_test, data.classes // CLASSES)
    np.savez(arguments.out, x_train=x_train, y_train=y_train, x_test=x_test, y_test=y_test)


if __name__ == "__main__":
    main()
