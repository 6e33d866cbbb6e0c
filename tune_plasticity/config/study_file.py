"""Finding and reading study files."""

import functools
import typing
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from tune_plasticity.config.schema import explain
from tune_plasticity.config.study import Study
from tune_plasticity.config.yaml_text import Document, Location, read_text
from tune_plasticity.errors import UserError, unknown


@dataclass(frozen=True)
class StudyFile:
    study: Study
    document: Document
    folder: Path  # where its plug-ins are looked for


def builtin_folder() -> Path:
    return Path(str(resources.files("tune_plasticity.search_spaces")))


def builtin_names() -> list[str]:
    return sorted(path.stem for path in builtin_folder().glob("*.yaml"))


@functools.cache
def read_builtin(name: str) -> StudyFile:
    return read_file(builtin_folder() / f"{name}.yaml")


def find_study(name: str) -> StudyFile:
    """A built-in study by its name, or a YAML file by its path."""
    if name in builtin_names():
        return read_builtin(name)
    path = Path(name).expanduser()
    if path.suffix or len(path.parts) > 1 or path.is_file():
        return read_file(path)
    raise UserError(f"{unknown('study', name, builtin_names())} Or give the path of a YAML file.")


def read_file(path: Path) -> StudyFile:
    document = Document(read_text(path, "study file"), str(path))
    if not isinstance(document.content, dict):
        raise UserError(f"{path} is not a study. It needs the keys name, setting and stages.")
    try:
        study = Study.model_validate({"name": path.stem} | document.content)
    except ValidationError as failure:
        # A misspelled key is also a missing one; the first says more.
        fault = min(failure.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        location = fault["loc"]
        key = next(
            (part for part in reversed(location) if isinstance(part, str) and part != "values"), "study"
        )
        if fault["type"] == "extra_forbidden":
            raise document.error(location, unknown("key", key, _keys_at(location[:-1]))) from None
        raise document.error(location, f"{explain(fault, key)}.") from None
    return StudyFile(study, document, path.absolute().parent)


def _keys_at(location: Location) -> list[str]:
    """The keys that the schema allows at this place."""
    kind: Any = Study
    for part in location:
        kind = (
            typing.get_args(kind)[1]
            if typing.get_origin(kind) is dict
            else kind.model_fields[part].annotation
        )
        if type(None) in typing.get_args(kind):
            kind = typing.get_args(kind)[0]
    return list(kind.model_fields) if issubclass(kind, BaseModel) else []
