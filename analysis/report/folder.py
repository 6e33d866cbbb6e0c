"""The files beside the report's page: each figure in up to three formats, and each table in two."""

import base64
import contextlib
import functools
import hashlib
import json
import os
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from tune_plasticity.analysis.plots.style import FORMATS
from tune_plasticity.analysis.report import typeset
from tune_plasticity.analysis.report.rendering import Rendered, Renderer
from tune_plasticity.analysis.report.tables import Table
from tune_plasticity.analysis.results import Results
from tune_plasticity.errors import UserError
from tune_plasticity.store.files import Files
from tune_plasticity.version import build_id

_MANIFEST = ".written"  # the latest report's files, so that the next removes none of the user's
_FIGURES = ".figures.json"  # what each was drawn from, so that the next report draws only what has changed
_PAGE = "index.html"


@dataclass(frozen=True)
class Image:
    stem: str
    title: str
    width: float  # in inches
    height: float
    png: str  # stands for its bytes in base 64, until the page is written
    caption: str
    formats: tuple[str, ...]


@dataclass(frozen=True)
class SavedTable:
    stem: str
    table: Table


class Folder:
    """Gathers the files, to write them together once the page is done."""

    def __init__(self, files: Files, renderer: Renderer) -> None:
        self.files, self._renderer = files, renderer
        self._contents: dict[str, bytes] = {}
        self._stems: set[str] = set()
        self._labels: set[str] = set()
        self._mark = uuid.uuid4().hex
        self._figures: dict[str, dict[str, Any]] = {}
        self._kept: dict[str, Rendered] = {}

    def check_free(self) -> None:
        if self.files.info(_PAGE) and not self.files.info(_MANIFEST):
            raise UserError(f"{self.files.show(_PAGE)} is not one of our reports. Choose another --out.")

    def add(self, wanted: str, **contents: bytes) -> str:
        """A file for each suffix. Returns their stem: short enough, and unique even where case is ignored."""
        stem = self._free_stem(wanted)
        self._stems.add(stem.casefold())
        self._contents |= {f"{stem}.{suffix}": content for suffix, content in contents.items()}
        return stem

    def _free_stem(self, wanted: str) -> str:
        stem = short = re.sub(r"[^\w.-]+", "-", wanted).encode()[:200].decode(errors="ignore")
        while stem.casefold() in self._stems:
            stem = f"{short}-{len(self._stems)}" if stem == short else f"{stem}_"
        return stem

    def image(
        self,
        name: str,
        title: str,
        draw: Callable[[], Figure],
        source: str,
        dpi: int = 150,
        vector: bool = True,
    ) -> Image:
        """`source` is the `digest` of what it shows. Without `vector` it is only a PNG."""
        formats = tuple(FORMATS) if vector else ("png",)
        stem, source = self._free_stem(name), f"{source} {name}"
        if not (facts := self._keep(stem, source, formats)):
            figure = draw()
            self._renderer.add(stem, figure, dpi, vector)
            facts = {"size": figure.get_size_inches().tolist(), "caption": getattr(figure, "caption", "")}
            facts["source"] = "" if getattr(figure, "missing", None) else source  # a font may have come since
        width, height = facts["size"]
        self._figures[self.add(name)] = facts
        return Image(
            stem, title, width, height, f"{self._mark}{len(self._figures) - 1}", facts["caption"], formats
        )

    @functools.cached_property
    def _earlier(self) -> Any:
        with contextlib.suppress(ValueError):
            return json.loads(self.files.read(_FIGURES) or b"{}")

    def _keep(self, stem: str, source: str, formats: tuple[str, ...]) -> dict[str, Any] | None:
        """What is known of the last report's figure, if its files are as they would be drawn now."""
        with contextlib.suppress(KeyError, TypeError):
            if (facts := self._earlier[stem])["source"] == source:
                rendered = {form: self.files.read(f"{stem}.{form}") or b"" for form in formats}
                if facts["files"] == _checksum(rendered):
                    self._kept[stem] = rendered
                    return {key: facts[key] for key in ("size", "caption", "source")}
        return None

    def table(self, owner: str, table: Table) -> SavedTable | None:
        """None if it has no rows."""
        if table.cells.empty:
            return None
        name = f"{owner}--{table.name}"
        label = "tab:" + re.sub(r"[^\w.]+", "-", name)
        while label in self._labels:
            label += "+"
        self._labels.add(label)
        caption = (
            f"{table.title} {table.caption}"
            if table.title.endswith("?")
            else f"{table.title}. {table.caption}"
        )
        stem = self.add(
            f"{name}-table",
            md=typeset.to_markdown(table.cells, table.caption).encode(),
            tex=typeset.to_latex(table.cells, caption, label=label).encode(),
        )
        return SavedTable(stem, table)

    def write(self, page: str) -> str:
        """Replace the last report's files. Returns where the page is."""
        files, contents, pictures = self.files, dict(self._contents), []
        rendered = self._kept | self._renderer.finish()
        for stem, facts in self._figures.items():
            contents |= {f"{stem}.{form}": content for form, content in rendered[stem].items()}
            facts["files"] = _checksum(rendered[stem])
            pictures.append(base64.b64encode(rendered[stem]["png"]).decode())
        page = re.sub(rf"{self._mark}(\d+)", lambda place: pictures[int(place[1])], page)
        contents |= {_FIGURES: json.dumps(self._figures).encode(), _PAGE: page.encode(errors="replace")}
        earlier = (files.read(_MANIFEST) or b"").decode(errors="replace").split("\n")
        for name in set(earlier).intersection(files.list("")).difference(contents):
            files.delete(name)
        files.write(_MANIFEST, "\n".join(contents).encode())
        for name, content in contents.items():
            files.write(name, content, durable=False)
        return files.show(_PAGE)


def _checksum(rendered: Rendered) -> str:
    return hashlib.sha256(b"".join(rendered[form] for form in sorted(rendered))).hexdigest()


def digest(results: Results, *studies: str) -> str:
    """Of all that these studies' figures depend on. A run that was computed again has other seconds."""
    found = hashlib.sha256(_code().encode())
    for record in map(results.studies.__getitem__, studies):
        found.update(record.model_dump_json().encode())
        for stage in record.stages.values():
            found.update(repr(results.runs_of(stage)).encode())
    return found.hexdigest()


@functools.cache
def _code() -> str:
    sources = sorted(path for path in Path(__file__).parents[1].rglob("*") if path.suffix in (".py", ".yaml"))
    own = hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.is_file())).hexdigest()
    return f"{build_id()} {own} {matplotlib.__version__}"


def destination(results: Results, out: str | os.PathLike[str] | None, usual: str) -> Files:
    """`out`, or else the folder `usual` in the results directory."""
    if out is not None:
        return Files(out)
    if results.in_package:
        raise UserError(f"the published results have no folder to write to. Name one: --out {usual}")
    return results.store.files.within(usual)
