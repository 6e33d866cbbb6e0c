"""The report: one page that needs nothing else, with its figures and tables as files beside it."""

import datetime
import functools
import os
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import matplotlib.style

from tune_plasticity import __version__, text
from tune_plasticity.analysis.characters import told_once
from tune_plasticity.analysis.paper import figures
from tune_plasticity.analysis.paper.claims import judge_claims
from tune_plasticity.analysis.paper.matching import departures
from tune_plasticity.analysis.plots.studies import plot_leaderboard
from tune_plasticity.analysis.report import paper_tables, tables
from tune_plasticity.analysis.report.cells import marks
from tune_plasticity.analysis.report.folder import Folder, Image, SavedTable, destination, digest
from tune_plasticity.analysis.report.rendering import Renderer
from tune_plasticity.analysis.report.sections import Section
from tune_plasticity.analysis.report.verdicts import across_benchmarks
from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.stats.cautions import HEADINGS
from tune_plasticity.analysis.stats.leaderboard import benchmark_scores
from tune_plasticity.store.recompute import outdated_notice


@dataclass(frozen=True)
class Across:
    """All benchmarks side by side."""

    sentence: str
    image: Image | None
    leaderboard: SavedTable | None
    methods: SavedTable | None


@dataclass(frozen=True)
class AfterThePaper:
    image: Image
    departures: str
    commands: list[str]  # that would supply what it lacks


def write_page(results: Results, out: str | os.PathLike[str] | None, renderer: Renderer) -> str:
    """And its files. Returns where it is."""
    folder = Folder(destination(results, out, "report"), renderer)
    if out is not None:
        folder.check_free()
    # A page to pass around looks the same whoever wrote it.
    with matplotlib.style.context("default"), told_once():
        return folder.write(_page(results, folder))


def _page(results: Results, folder: Folder) -> str:
    sections = [Section(results, name, folder) for name in results.studies]
    sections.sort(key=lambda section: not section.verdicts)
    source = digest(results, *results.studies)
    claims = judge_claims(results).query("at_this_scale != 'no results'")
    return _template().render(
        notices=[
            notice
            for notice in (*results.store.unfinished_notices(), outdated_notice(results.store))
            if notice
        ],
        sections=sections,
        across=_across(results, folder, source)
        if sum(len(section.verdicts) for section in sections) > 1
        else None,
        paper=[_after_the_paper(figure, folder, source) for figure in figures.borne_out(results)],
        claims=_by_finding(claims),
        claims_table=folder.table("paper", paper_tables.claims(claims)),
        written=datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )


def _template() -> jinja2.Template:
    sources = resources.files(__package__)
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: sources.joinpath(name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(marks=marks, count=text.count, version=__version__)
    environment.filters["heading"] = HEADINGS.__getitem__
    return environment.get_template("report.html")


def _across(results: Results, folder: Folder, source: str) -> Across:
    methods = folder.table("all", tables.methods(results))
    if benchmark_scores(results)["benchmark"].nunique() < 2:
        return Across("", None, None, methods)
    image = None
    if sentence := across_benchmarks(results):
        draw = functools.partial(plot_leaderboard, results, title=False)
        image = folder.image("all--leaderboard", "Mean rank across benchmarks", draw, source)
    return Across(sentence, image, folder.table("all", tables.ranks(results)), methods)


def _after_the_paper(figure: figures.PaperFigure, folder: Folder, source: str) -> AfterThePaper:
    stem, title = f"figure-{figure.number:02}-{figure.label}", f"Figure {figure.number}: {figure.title}"
    return AfterThePaper(
        folder.image(stem, title, figure.draw, source), departures(figure.found), figure.commands
    )


def _by_finding(claims: Any) -> dict[str, list[Any]]:
    """By verdict; those that are undecided, by what the evidence leans to."""
    found = claims["verdict"].where(claims["verdict"] != "undecided", claims["at_this_scale"])
    kinds = ("contradicted", "supported", "disagrees", "agrees", "unclear")
    return {kind: rows for kind in kinds if (rows := list(claims[found == kind].itertuples()))}
