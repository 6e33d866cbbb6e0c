"""One launch at a time in a results directory.

A folder is held by a kernel lock, which ends with its process. A bucket has none, so there the holder is
whoever keeps the heartbeat in `activity.json` going.
"""

import fcntl
import os
import socket
import threading
import time
import uuid
from pathlib import Path
from types import TracebackType
from typing import IO, Self

import psutil

from tune_plasticity.errors import UserError
from tune_plasticity.store.directory import FOLDERS, Store
from tune_plasticity.store.files import StorageError
from tune_plasticity.store.records import Activity

BEAT_SECONDS = 2.0
SILENCE_SECONDS = 30.0  # after which a holder on another machine counts as dead


def is_busy(store: Store, activity: Activity) -> bool:
    """Whether the launch that wrote `activity` is still going."""
    if not activity.token:
        return False
    if store.files.local:
        try:
            with Path(store.files.path("lock")).open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return False
        except BlockingIOError:
            return True
        except FileNotFoundError:
            return False
        except OSError:
            pass  # a file system without locks
    if activity.host == socket.gethostname():
        return _born(activity.pid) == activity.born
    return time.time() - activity.heartbeat < SILENCE_SECONDS


def _born(pid: int) -> float | None:
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except psutil.Error:
        return None


class Lock:
    """Holds the directory, and publishes `activity` for `status` every few seconds.

    Assign to the fields of `activity` rather than changing their contents, since another thread reads them.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._file: IO[bytes] | None = None
        self._ended = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        pid = os.getpid()
        self.activity = Activity(
            token=uuid.uuid4().hex, host=socket.gethostname(), pid=pid, born=_born(pid) or 0
        )

    def __enter__(self) -> Self:
        has_kernel_lock = self._store.files.local and self._lock_file()
        if not has_kernel_lock:
            self._outwait_holder()
        self.activity.failures = self._store.read_activity().failures
        self._publish()
        if not has_kernel_lock:
            time.sleep(1)  # of two launches at the same moment, the later write stands
            if (latest := self._store.read_activity()).token != self.activity.token:
                raise self._refusal(latest)
        for folder in ("", *FOLDERS):
            self._store.files.sweep(folder)
        self._heart.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._ended.set()
        self._heart.join()
        try:
            self._store.write_activity(Activity(failures=self.activity.failures))
        except StorageError:
            if error is None:
                raise
        finally:
            if self._file:
                self._file.close()

    def _lock_file(self) -> bool:
        with self._store.files.trying("write", "lock"):
            file = Path(self._store.files.path("lock")).open("ab")  # noqa: SIM115
        for _ in range(10):  # `status` holds the lock for an instant when it looks
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.05)
            except OSError:
                file.close()
                return False
            else:
                self._file = file
                return True
        file.close()
        raise self._refusal(self._store.read_activity())

    def _outwait_holder(self) -> None:
        first = self._store.read_activity()
        deadline = time.monotonic() + SILENCE_SECONDS
        while is_busy(self._store, latest := self._store.read_activity()) and time.monotonic() < deadline:
            if latest.host == self.activity.host or latest.heartbeat != first.heartbeat:
                raise self._refusal(latest)
            time.sleep(BEAT_SECONDS / 2)

    def _refusal(self, holder: Activity) -> UserError:
        who = f" (process {holder.pid} on {holder.host})" if holder.token else ""
        return UserError(
            f"{self._store.files.show()} is busy with another launch{who}. "
            "Wait for it or stop it, or choose another --out and `merge` later."
        )

    def _publish(self) -> None:
        self.activity.heartbeat = time.time()
        self._store.write_activity(self.activity)

    def _beat(self) -> None:
        while not self._ended.wait(BEAT_SECONDS):
            try:
                self._publish()
            except StorageError:
                continue  # if it lasts, the next write of a result reports it
