"""The results that come with the package: a store for each study, rounded and packed as `COLLECTION/STUDY.tar.xz`."""

import functools
import io
import json
import math
import os
import tarfile
from collections.abc import Iterable, Mapping
from importlib import resources
from importlib.resources.abc import Traversable
from typing import NoReturn

import pyarrow as pa
from pyarrow import fs

from tune_plasticity.store import formats
from tune_plasticity.store.directory import (
    COLLECTIONS,
    FORMAT,
    LEADERBOARD,
    MARKER,
    PUBLISHED,
    Store,
    metrics_file,
)
from tune_plasticity.store.files import Files, StorageError
from tune_plasticity.store.records import StudyRecord

#: Among a directory's own runs, a published one's id starts with this.
PREFIX = "published-"
#: The key in a run's `about` that marks it as one of these, wherever it has been copied to.
MARK = "published"
#: Significant bits that are kept: an error of at most 2**-15 in a share, and of one part in 1,024 elsewhere.
SHARE_BITS, OTHER_BITS = 14, 10
#: The collections that a study can be set beside.
RIVALS = (PUBLISHED, LEADERBOARD)
FOLDER = resources.files("tune_plasticity") / "published"


def folder_of(collection: str) -> Traversable:
    return FOLDER.joinpath(*collection.split("/")[1:])


@functools.cache
def contents(collection: str) -> dict[str, bytes]:
    found = {MARKER: json.dumps({"format": FORMAT}).encode()}
    for packed in (path for path in folder_of(collection).iterdir() if path.name.endswith(".tar.xz")):
        with tarfile.open(fileobj=io.BytesIO(packed.read_bytes()), mode="r|xz") as archive:
            found |= {entry.name: file.read() for entry in archive if (file := archive.extractfile(entry))}
    return found


class PublishedFiles(Files):
    """All the archives of a collection as one directory, in memory."""

    def __init__(self, collection: str) -> None:
        super().__init__(collection)
        self.location = self.root = collection

    def read(self, name: str) -> bytes | None:
        return contents(self.location).get(name)

    def info(self, name: str) -> fs.FileInfo | None:
        content = self.read(name)
        return None if content is None else fs.FileInfo(name, fs.FileType.File, size=len(content), mtime_ns=0)

    def list(self, folder: str, recursive: bool = False) -> dict[str, fs.FileInfo]:
        inside = (name for name in contents(self.location) if name.startswith(f"{folder}/"))
        return {name.removeprefix(f"{folder}/"): info for name in inside if (info := self.info(name))}

    def writing(self, name: str, durable: bool = True) -> NoReturn:
        raise StorageError("the published results cannot be written to. Name a folder with --out.")


class FilesBesidePublished(Files):
    """A directory whose runs seem to include the published ones, under `PREFIX`."""

    def read(self, name: str) -> bytes | None:
        if not name.startswith(f"runs/{PREFIX}"):
            return super().read(name)
        return next(filter(None, (contents(own).get(name.replace(PREFIX, "", 1)) for own in RIVALS)), None)

    def list(self, folder: str, recursive: bool = False) -> dict[str, fs.FileInfo]:
        found = super().list(folder, recursive)
        for collection in RIVALS if folder == "runs" else ():
            found |= {PREFIX + name: info for name, info in PublishedFiles(collection).list(folder).items()}
        return found


def published_store(collection: str = PUBLISHED) -> Store:
    store = Store(collection)
    store.files = PublishedFiles(collection)
    return store


def open_to_read(location: str | os.PathLike[str]) -> Store:
    """As `Store.open`. A collection's name means the published results, unless it is a results directory here."""
    if isinstance(location, str) and location in COLLECTIONS and not Store(location).exists():
        return published_store(location)
    return Store.open(location)


def pack(store: Store, record: StudyRecord, run_ids: Iterable[str]) -> bytes:
    """The archive of one study and these runs, without the paths and host names of the machine that computed them."""
    request = record.request.model_copy(
        update={"data": record.request.data.model_copy(update={"data_dir": None})}
    )
    described = record.model_copy(update={"request": request}).model_dump_json(exclude_unset=True)
    members = {f"studies/{record.name}.json": described.encode()}
    shares = {metric.name for metric in record.problem.metrics if metric.percent}
    for name in sorted(set(run_ids)):
        if (run := store.read_run(name)) is None:
            raise StorageError(
                f"{store.files.show(metrics_file(name))} is missing or damaged. `resume` first."
            )
        machines = [machine | {"host": ""} for machine in run.about["machines"]]
        about = run.about | {"machines": machines, MARK: True}
        members[metrics_file(name)] = formats.encode_metrics(
            _rounded(run.table, shares), about, for_archive=True
        )
    return _archive(members)


def _rounded(table: pa.Table, shares: set[str]) -> list[formats.Row]:
    """Each task gets the run's mean `seconds`: their noise would take more room than any metric."""
    rows = table.to_pylist()
    seconds = math.fsum(row["seconds"] for row in rows) / len(rows)
    return [
        {
            key: _shortened(value, SHARE_BITS if key in shares else OTHER_BITS)
            for key, value in (row | {"seconds": seconds}).items()
        }
        for row in rows
    ]


def _shortened(value: object, bits: int) -> object:
    if not isinstance(value, float) or not math.isfinite(value):
        return value
    mantissa, exponent = math.frexp(value)
    return math.ldexp(round(mantissa * 2**bits), exponent - bits)


def _archive(members: Mapping[str, bytes]) -> bytes:
    sink = io.BytesIO()
    with tarfile.open(fileobj=sink, mode="w:xz") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return sink.getvalue()
