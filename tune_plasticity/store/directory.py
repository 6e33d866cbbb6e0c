"""A results directory: its layout and format version, and what stands in for a damaged file.

A run's state has a copy of its metrics, and a study's record has a copy beside it. Any reader falls back on the copy,
and warns. Only the holder of the lock writes it back, so a reader needs no right to write and disturbs no launch.
"""

import contextlib
import json
import logging
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ValidationError

from tune_plasticity.config.study import safe_name
from tune_plasticity.errors import UserError, command
from tune_plasticity.store import formats
from tune_plasticity.store.files import Files, StorageError
from tune_plasticity.store.formats import Checkpoint, Row, StoredRun
from tune_plasticity.store.records import Activity, ProposalLog, StudyRecord, Unfinished

FORMAT = 1
MARKER = "store.json"
FOLDERS = ("studies", "searches", "runs", "state", "logs")
#: The results that come with the package: of the paper, of the other benchmarks, and beside other papers' figures.
PUBLISHED, LEADERBOARD, CHECKS = COLLECTIONS = "published", "published/leaderboard", "published/checks"
#: What becomes of a run of which no copy is left.
LOST = "and no state has a copy of its rows. It counts as unfinished, and `resume` computes it again."

_UNFINISHED = "unfinished.json"
_MARKER_FIX = f'Restore it, or write into it: {{"format": {FORMAT}}}'
_MOST_NAMED = 10  # files with the same trouble
_THREADS = 32  # which hide a bucket's latency
# Only what has a run's name is ours: `runs` and `logs` are also the names of many users' own folders.
_RUN_FILE = re.compile(r"([0-9a-f]{20}-\d+)\.(parquet|zip|txt)")
_SEARCH_FILE = re.compile(r"([0-9a-f]{20})\.json")
_log = logging.getLogger("tune_plasticity.store")

R = TypeVar("R", bound=BaseModel)
T = TypeVar("T")
U = TypeVar("U")

#: Bytes by file name.
Sizes = dict[str, int]


class Store:
    """Any number of studies, and the runs that they share. `files` reaches everything else in the directory."""

    def __init__(self, location: str | os.PathLike[str], token: str = "") -> None:
        """A worker gives its launch's `token`, and then writes only while that launch holds the directory."""
        self.files = Files(location, token)
        self._troubles: dict[str, set[str]] = defaultdict(set)  # the files that have been warned of
        self._configs: dict[str, dict[str, Any]] | None = None

    @classmethod
    def open(cls, location: str | os.PathLike[str]) -> Self:
        store = cls(location)
        if store.exists():
            for notice in store.unfinished_notices():
                _log.warning(f"warning: {notice}")
            return store
        if location in COLLECTIONS:
            raise UserError(
                f"the published results cannot be changed. `merge {location} --out DIR` makes a copy that can."
            )
        if store.study_names() or store.run_files():
            raise UserError(
                f"{store.files.show(MARKER)} is missing, but the results are there. {_MARKER_FIX}"
            )
        if any(name.startswith("experiment_state-") for name in store.files.list("")):
            raise UserError(
                f"{store.files.show()} is an experiment of Ray Tune. "
                "To make a study of it, call tp.import_tune, or run:\n  "
                + command("import", store.files.location, out="results")
            )
        raise UserError(f"{store.files.show()} holds no results. Give the directory that `run` had as --out.")

    def exists(self) -> bool:
        """Whether there is a store here. Refuses one of a later format."""
        content = self.files.read(MARKER)
        if content is None:
            return False
        version = None
        with contextlib.suppress(ValueError, KeyError, TypeError):
            version = int(json.loads(content)["format"])
        if version is None or formats.json_seal_holds(content) is False:
            raise UserError(f"{self.files.show(MARKER)} is damaged. {_MARKER_FIX}")
        if version > FORMAT:
            raise UserError(
                f"{self.files.show()} has format {version}, and this release reads up to {FORMAT}. "
                "Upgrade tune-plasticity."
            )
        return True

    def create(self) -> None:
        """Make this a results directory, unless it is one."""
        if self.exists():
            return
        if self.files.list("report") and not self.study_names():
            raise UserError(
                f"{self.files.show()} has a `report` folder of its own, which ours would replace. "
                "Choose another --out."
            )
        self.files.write(MARKER, formats.seal_json(json.dumps({"format": FORMAT})))

    @property
    def held(self) -> bool:
        """Whether this process has the lock, or works for the launch that has."""
        return bool(self.files.token)

    def warn(self, name: str, trouble: str) -> None:
        """Name a damaged or missing file, once."""
        alike = self._troubles[trouble]
        if name not in alike:
            alike.add(name)
            if len(alike) <= _MOST_NAMED:
                more = " Further such files are not listed." if len(alike) == _MOST_NAMED else ""
                _log.warning(f"warning: {self.files.show(name)} {trouble}{more}")

    def for_each(self, request: Callable[[T], U], items: Iterable[T]) -> list[U]:
        """In a bucket, many at a time. An error or Ctrl-C drops the requests that have not begun."""
        if self.files.local:
            return list(map(request, items))
        pool = ThreadPoolExecutor(_THREADS)
        try:
            return list(pool.map(request, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def study_names(self) -> list[str]:
        parts = (name.rpartition(".") for name in self.files.list("studies"))
        return sorted({name for name, _, kind in parts if kind in ("json", "copy") and _is_name(name)})

    def read_study(self, name: str) -> StudyRecord | None:
        """None if both of its files are missing or damaged."""
        first, second = study_files(name)
        if (record := self._read(first, StudyRecord)) and record.name == name:
            return record
        if not (record := self._read(second, StudyRecord)) or record.name != name:
            return None
        self._fall_back(first, second)
        if self.held:
            with contextlib.suppress(StorageError):  # a full disk must not stop `clean`
                self.write_study(record)
        return record

    def read_studies(self, leaving_out: Sequence[str] = ()) -> dict[str, StudyRecord]:
        records, names = {}, self.study_names()
        for name in (name for name in names if name not in leaving_out):
            if record := self.read_study(name):
                records[name] = record
            elif not self._is_stray(name, names):
                raise UserError(
                    f"{self.files.show(study_files(name)[0])} is damaged, and has no good copy. Repeat the `run` "
                    "command of that study: it writes the file again and reuses every finished run. If it is no "
                    "study's file, move it away."
                )
        return records

    def readable_studies(self) -> dict[str, StudyRecord]:
        """For a command that can do without the others."""
        return {record.name: record for record in map(self.read_study, self.study_names()) if record}

    def _is_stray(self, name: str, names: Sequence[str]) -> bool:
        """Whether the file is surely no study's only record: it is a duplicate of another's, or unrelated JSON."""
        first, second = study_files(name)
        if record := self._read(first, StudyRecord) or self._read(second, StudyRecord):
            return record.name in names
        try:
            content = json.loads(self.files.read(first) or b"")
        except ValueError:
            return False
        is_other = isinstance(content, dict) and content and not content.keys() & StudyRecord.model_fields
        return bool(is_other) and not self.files.info(second)

    def write_study(self, record: StudyRecord) -> None:
        content = record.model_dump_json(exclude_unset=True)  # a stage's `seeds` count only where given
        self._configs = None
        for name in study_files(record.name):
            self.files.write(name, formats.seal_json(content))

    def search_keys(self) -> list[str]:
        return [match[1] for name in self.files.list("searches") if (match := _SEARCH_FILE.fullmatch(name))]

    def read_proposals(self, key: str) -> ProposalLog:
        trouble = "is damaged. Its points are taken from the studies, or proposed again."
        return self._read(search_file(key), ProposalLog, trouble) or ProposalLog()

    def write_proposals(self, key: str, proposal_log: ProposalLog) -> None:
        self.files.write(search_file(key), formats.seal_json(proposal_log.model_dump_json()))

    def read_activity(self) -> Activity:
        trouble = "is damaged, so runs that failed count as pending."
        return self._read("activity.json", Activity, trouble) or Activity()

    def write_activity(self, activity: Activity) -> None:
        self.files.write("activity.json", formats.seal_json(activity.model_dump_json()), durable=False)

    def read_unfinished(self) -> Unfinished:
        trouble = (
            "is damaged. A `merge` or a `run --recompute` had not finished: repeat it, or delete the file."
        )
        return self._read(_UNFINISHED, Unfinished, trouble) or Unfinished()

    def note_unfinished(self, **changes: list[str] | str) -> None:
        unfinished = self.read_unfinished().model_copy(update=changes)
        if not unfinished:
            self.files.delete(_UNFINISHED)
        else:
            self.files.write(_UNFINISHED, formats.seal_json(unfinished.model_dump_json()))

    def may_be_merging(self) -> bool:
        unfinished = self.read_unfinished()
        is_damaged = not unfinished and self.files.info(_UNFINISHED)
        return bool(unfinished.merging or is_damaged)

    def unfinished_notices(self) -> list[str]:
        """Why the directory is not what it seems, if it is not."""
        unfinished, here, notices = self.read_unfinished(), self.files.location, []
        if unfinished.merging:
            notices.append(
                "A merge into this directory has not finished, so studies and runs may be missing. To give it up, "
                f"delete {_UNFINISHED}. Otherwise, unless it is still going, repeat it:\n"
                f"  {command('merge', *unfinished.merging, out=here)}"
            )
        if unfinished.discarding:
            notices.append(
                f"Old runs of {', '.join(unfinished.recomputing)} have yet to be replaced, and may still show. "
                f"To go on:\n  {command('resume', here)}"
            )
        return notices

    def run_files(self) -> dict[str, Sizes]:
        """The metrics, state and log of each run, as far as they are there."""
        found: dict[str, Sizes] = defaultdict(dict)
        for folder in ("runs", "state", "logs"):
            for name, info in self.files.list(folder).items():
                if match := _RUN_FILE.fullmatch(name):
                    found[match[1]][f"{folder}/{name}"] = info.size
        return dict(found)

    def read_run(self, run_id: str, columns: Sequence[str] | None = None) -> StoredRun | None:
        """A run's metrics so far. None if there is no good copy of them: the run is then still to do."""
        content = self.read_metrics(run_id)
        return None if content is None else formats.decode_metrics(content, columns)

    def read_metrics(self, run_id: str, restore: bool = False) -> bytes | None:
        """A run's file, or else one that is made from its state, and put in its place if asked to `restore` it.

        That is for the holder of the lock, and only while no worker has the run.
        """
        name = metrics_file(run_id)
        content = self.files.read(name)
        if content is not None and formats.is_whole(content):
            return content
        if not (checkpoint := self.read_checkpoint(run_id)) or not checkpoint.rows:
            if content is not None:
                self.warn(name, f"is damaged, {LOST}")
            return None
        # A worker writes the state first, so during a launch the metrics may be about to come.
        if content is not None or restore or not self.read_activity().token:
            self._fall_back(name, state_file(run_id))
        about = self._described(run_id) | {"machines": checkpoint.machines}
        content = formats.encode_metrics(checkpoint.rows, about)
        if restore:
            with contextlib.suppress(StorageError):  # a full disk must not stop `clean`
                self.files.write(name, content)
        return content

    def _fall_back(self, name: str, copy: str) -> None:
        outcome = "It is restored from" if self.held else "Until `resume` restores it, it is read from"
        self.warn(name, f"is damaged or missing. {outcome} its copy in {copy.partition('/')[0]}/.")

    def _described(self, run_id: str) -> dict[str, Any]:
        """What a run's file says of it and its state does not, from a study that names it."""
        if self._configs is None:
            self._configs = {
                config.id: {
                    "config": {"setting": record.setting, "method": stage.method} | config.values,
                    "data": record.request.data.model_dump(include={"fingerprint", "description"}),
                }
                for record in self.readable_studies().values()
                for stage in record.stages.values()
                for config in stage.configs
            }
        config_id, _, seed = run_id.rpartition("-")
        if about := self._configs.get(config_id):
            return about | {"config": about["config"] | {"seed": int(seed)}}
        return {"config": {}, "data": {}}

    def stored_tasks(self, run_id: str) -> int:
        """In the run's own file, whatever its state has."""
        run = formats.decode_metrics(self.files.read(metrics_file(run_id)) or b"", ["task"])
        return run.table.num_rows if run else 0

    def write_run(self, run_id: str, rows: Sequence[Row], about: dict[str, Any]) -> None:
        """Store a run's metrics, unless as many are there already, as when it is redone for want of a state.

        Measures are added to those that the stored tasks have.
        """
        name = metrics_file(run_id)
        content = self.files.read(name) or b""
        head = formats.decode_metrics(content, ["task", formats.MEASURED])
        is_measured = any(formats.MEASURED in row for row in rows[-1:])
        if (
            head
            and (is_measured or head.table.num_columns > 1)
            and (whole := formats.decode_metrics(content))
        ):
            stored = whole.table.to_pylist()
            about = about if len(rows) >= len(stored) else whole.about
            rows = [*map(formats.with_measures, stored, rows), *stored[len(rows) :], *rows[len(stored) :]]
        elif len(rows) <= (head.table.num_rows if head else 0):
            return
        self.files.write(name, formats.encode_metrics(rows, about))

    def read_checkpoint(self, run_id: str) -> Checkpoint | None:
        if (content := self.files.read(state_file(run_id))) is None:
            return None
        if (checkpoint := formats.decode_checkpoint(content)) is None:
            trouble = "is damaged, so the run has no weights, and can be lengthened only from its first task."
            self.warn(state_file(run_id), trouble)
        return checkpoint

    def write_checkpoint(self, run_id: str, checkpoint: Checkpoint) -> None:
        self.files.write(state_file(run_id), formats.encode_checkpoint(checkpoint))

    def _read(self, name: str, kind: type[R], trouble: str = "") -> R | None:
        # pyarrow asks S3 for the size and then for the bytes, so an object replaced in between is read cut short.
        for _ in range(1 if self.files.local else 2):
            if (content := self.files.read(name)) is None:
                return None
            if formats.json_seal_holds(content) is not False:
                with contextlib.suppress(ValidationError):
                    return kind.model_validate_json(content)
        if trouble:
            self.warn(name, trouble)
        return None


def _is_name(name: str) -> bool:
    try:
        return bool(safe_name(name))
    except UserError:
        return False


def study_files(name: str) -> tuple[str, str]:
    """A study's record, and its copy."""
    return f"studies/{name}.json", f"studies/{name}.copy"


def search_file(key: str) -> str:
    return f"searches/{key}.json"


def metrics_file(run_id: str) -> str:
    return f"runs/{run_id}.parquet"


def state_file(run_id: str) -> str:
    return f"state/{run_id}.zip"
