"""Atomic reads and writes under one folder or bucket prefix."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO
from urllib.parse import quote

import pyarrow as pa
from pyarrow import fs

from tune_plasticity.errors import UserError

_UNFINISHED = ".part"
_FIXES = {
    errno.ENOSPC: "Free some space, then resume. Finished runs are kept.",
    errno.EDQUOT: "Free some of your quota, then resume. Finished runs are kept.",
    errno.ENAMETOOLONG: "Choose a shorter path.",
}


class StorageError(UserError):
    """The folder or bucket cannot be read or written."""


class Files:
    """The files under `location`, a path or a URI, by names relative to it."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        location = os.fspath(location)
        self.local = "://" not in location
        if not location:
            raise UserError(
                "the results directory is an empty name. Give a folder, or an s3:// or gs:// URI."
            )
        if self.local:
            self.location = self.root = str(Path(location).expanduser().absolute())
            self.fs = fs.LocalFileSystem()
            return
        try:
            self.fs, root = fs.FileSystem.from_uri(quote(location, safe="%/:?&=@+[]"))
        except (pa.ArrowException, OSError) as error:
            raise StorageError(f"cannot open {location}: {error}. Use a folder, s3:// or gs://.") from None
        self.location, self.root = location, root.rstrip("/")
        self.local = isinstance(self.fs, fs.LocalFileSystem)

    def path(self, name: str) -> str:
        """`name` as `self.fs` knows it."""
        return f"{self.root}/{name}" if name else self.root

    def show(self, name: str = "") -> str:
        """`name` as a user would type it, without a URI's options."""
        return f"{self.location.split('://')[0]}://{self.path(name)}" if not self.local else self.path(name)

    @contextlib.contextmanager
    def trying(self, verb: str, name: str) -> Iterator[None]:
        """Turn the system's errors into a message with a fix."""
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            code = getattr(error, "errno", None)
            fix = _FIXES.get(code or 0, "Check that the place exists and that you have access to it.")
            cause = os.strerror(code) if code else str(error).rstrip(".")
            raise StorageError(f"cannot {verb} {self.show(name)}: {cause}. {fix}") from None

    def read(self, name: str) -> bytes | None:
        """The file's content, or None if there is no such file."""
        with self.trying("read", name):
            try:
                with self.fs.open_input_file(self.path(name)) as file:
                    return bytes(file.read())
            except FileNotFoundError:
                return None

    def write(self, name: str, content: bytes, durable: bool = True) -> None:
        """Replace the file in one step: a crash leaves the old content or the new."""
        with self.writing(name, durable) as file:
            file.write(content)

    @contextlib.contextmanager
    def writing(self, name: str, durable: bool = True) -> Iterator[IO[bytes]]:
        """As `write`, for content that comes in pieces."""
        with self.trying("write", name):
            if self.local:
                with _replacing(Path(self.path(name)), durable) as file:
                    yield file
            else:  # an object appears only when its upload is complete
                with self.fs.open_output_stream(self.path(name), compression=None) as file:
                    yield file

    def delete(self, name: str) -> None:
        with self.trying("delete", name), contextlib.suppress(FileNotFoundError):
            self.fs.delete_file(self.path(name))

    def info(self, name: str) -> fs.FileInfo | None:
        with self.trying("read", name):
            info = self.fs.get_file_info(self.path(name))
        return None if info.type == fs.FileType.NotFound else info

    def list(self, folder: str, recursive: bool = False) -> dict[str, fs.FileInfo]:
        """The whole files in `folder`, by their names within it."""
        return {k: v for k, v in self._list(folder, recursive).items() if not k.endswith(_UNFINISHED)}

    def sweep(self, folder: str) -> None:
        """Remove what interrupted writes left. Only for the holder of the lock."""
        for name in self._list(folder, recursive=False):
            if name.startswith(".") and name.endswith(_UNFINISHED):
                self.delete(f"{folder}/{name}".lstrip("/"))

    def _list(self, folder: str, recursive: bool) -> dict[str, fs.FileInfo]:
        base = self.path(folder)
        with self.trying("list", folder):
            found = self.fs.get_file_info(fs.FileSelector(base, allow_not_found=True, recursive=recursive))
        return {info.path[len(base) + 1 :]: info for info in found if info.is_file}


@contextlib.contextmanager
def _replacing(path: Path, durable: bool) -> Iterator[IO[bytes]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}{_UNFINISHED}")
    try:
        with draft.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
