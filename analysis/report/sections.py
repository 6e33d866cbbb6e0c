"""What the report says of one study."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from tune_plasticity.analysis.paper.matching import data_flags
from tune_plasticity.analysis.plots import questions, studies, style
from tune_plasticity.analysis.report import paper_tables, search_tables, sweeps, tables
from tune_plasticity.analysis.report.folder import Folder, Image, SavedTable, digest
from tune_plasticity.analysis.report.verdicts import Verdict, verdicts
from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.stage_results import NoResults, fresh_network, ranked, stage_results
from tune_plasticity.analysis.stats.cautions import list_cautions
from tune_plasticity.analysis.stats.provenance import provenance
from tune_plasticity.analysis.stats.searches import searched
from tune_plasticity.analysis.stats.widening import wider_study
from tune_plasticity.errors import command
from tune_plasticity.store.formats import REPORTS

_COLUMN = 3.15  # inches: fits a phone, and a column of any two-column paper
# The cautions that a reader must not have to unfold.
_GRAVE = ("failed", "unfinished", "shortened")


@dataclass(frozen=True)
class Comparison:
    """A verdict, over its curves and its ranking."""

    verdict: Verdict
    curves: Image | None
    narrow_curves: Image | None
    ranking: SavedTable | None
    colours: list[str]  # of the ranking's rows


@dataclass(frozen=True)
class SearchDetail:
    label: str
    images: list[Image]
    points: SavedTable | None


class Section:
    """The template asks for each part, which adds its files to `folder`."""

    def __init__(self, results: Results, name: str, folder: Folder) -> None:
        self.results, self.name, self.folder = results, name, folder
        self._image = functools.partial(folder.image, source=digest(results, name))
        record = results.studies[name]
        self.description = record.request.study.description
        self.setting = record.problem.label
        self.verdicts = verdicts(results, name)
        self.answer = sweeps.answer(self.verdicts)
        self.has_results = bool(stage_results(results, name))
        self.cautions = list(list_cautions(results, name).itertuples())
        self.grave = [row for row in self.cautions if row.kind in _GRAVE]
        self.provenance: Any = next(provenance(results, name).itertuples())

    def comparisons(self) -> Iterator[Comparison]:
        for verdict in self.verdicts:
            part, metric = verdict.condition, verdict.condition.stages[0].stage.select
            wide = narrow = None
            if any(metric in result.metrics for result in part.stages):
                draw = self._curves(verdict, metric=metric, title=False, notes=False)
                stem = self._stem(verdict)
                wide = self._image(f"{stem}--curves", f"Curves: {verdict.name}", draw)
                narrow = self._image(
                    f"{stem}--curves-column", wide.title, functools.partial(draw, width=_COLUMN), dpi=240
                )
            colours = dict(zip(part.stages, style.line_styles(part.stages), strict=True))
            ranking = self.folder.table(self._stem(verdict), tables.ranking(self.results, self.name, part))
            yield Comparison(verdict, wide, narrow, ranking, [colours[r].colour for r in ranked(part.stages)])

    def overviews(self) -> list[Image]:
        """Over the swept key, and against forgetting."""
        plots: dict[str, Callable[..., Figure]] = {
            "sweep": questions.plot_sweep,
            "plasticity-and-forgetting": questions.plot_forgetting,
        }
        return self._of_study(plots, title=False, notes=False, width=5.4, height=3.5)

    def budgets(self) -> list[Image]:
        return self._of_study({"tuning-budget": questions.plot_budget})

    def _of_study(self, plots: Mapping[str, Callable[..., Figure]], **options: Any) -> list[Image]:
        images = []
        for kind, plot in plots.items():
            with contextlib.suppress(NoResults):
                title = f"{kind.replace('-', ' ').capitalize()}: {self.name}"
                images.append(
                    self._image(
                        f"{self.name}--{kind}",
                        title,
                        functools.partial(plot, self.results, self.name, **options),
                    )
                )
        return images

    def other_curves(self) -> list[Image]:
        return [
            image for verdict in self.verdicts for image in self._images(verdict, self._other_curves(verdict))
        ]

    def _other_curves(self, verdict: Verdict) -> dict[str, Callable[[], Figure]]:
        shown = verdict.condition.stages
        metric = shown[0].stage.select
        wanted: dict[str, Callable[[], Figure]] = {}
        if any(REPORTS in run.table.column_names for result in shown for run in result.stored.values()):
            condition = verdict.condition.label or None
            wanted["within-the-tasks"] = functools.partial(
                studies.plot_steps, self.results, self.name, condition=condition
            )
        if layers := [name for name in sorted(shown[0].metrics) if shown[0].problem.whole_of(name)]:
            wanted["measures-by-layer"] = functools.partial(
                studies.plot_correlates,
                self.results,
                self.name,
                layers,
                condition=verdict.condition.label or None,
            )
        score = shown[0].problem.score.name
        if metric != score and any(score in result.metrics for result in shown):
            wanted[score] = self._curves(verdict, metric=score)
        if not any(metric in result.metrics for result in shown):
            return wanted
        if any(result.diverged for result in shown):
            wanted["curves-without-diverged-runs"] = self._curves(verdict, metric=metric, diverged=False)
        if (fresh := fresh_network(shown[0], shown)) and metric in fresh.metrics:
            wanted["difference-from-a-fresh-network"] = self._curves(
                verdict, metric=metric, baseline=fresh.stage.name
            )
        return wanted

    def loss_figures(self) -> list[Image]:
        return self._for_each_condition("plasticity-loss", studies.plot_plasticity_loss)

    def diagnostics(self) -> list[Image]:
        return self._for_each_condition("diagnostics", studies.plot_correlates)

    def searches(self) -> Iterator[SearchDetail]:
        for result in searched(self.results, self.name):
            figure = functools.partial(
                studies.plot_sensitivity, self.results, f"{self.name}/{result.stage.name}"
            )
            stem, title = f"{self.name}--sensitivity--{result.stage.name}", f"Sensitivity of {result.label}"
            points = self.folder.table(self.name, search_tables.points(self.results, result))
            images = [self._image(stem, title, figure)]
            with contextlib.suppress(NoResults):
                curves = functools.partial(
                    studies.plot_search, self.results, f"{self.name}/{result.stage.name}", title=False
                )
                stem, title = (
                    f"{self.name}--search--{result.stage.name}",
                    f"Each configuration of {result.label}",
                )
                images += [self._image(stem, title, curves, vector=False)] if result.stage.tasks > 1 else []
            yield SearchDetail(result.label, images, points)

    def score_tables(self) -> list[SavedTable]:
        return self._tables(tables.winners, tables.measured, tables.intervals, tables.comparisons)

    def loss_tables(self) -> list[SavedTable]:
        return self._tables(tables.losses, paper_tables.class_order)

    def metric_tables(self) -> list[SavedTable]:
        return self._tables(tables.method_metrics)

    def search_tables(self) -> list[SavedTable]:
        return self._tables(
            search_tables.grids,
            search_tables.keys_that_matter,
            search_tables.steadiness,
            search_tables.early_picks,
        )

    def wider(self) -> str:
        """Write the study with its searches widened, and return the command that runs it."""
        if not (content := wider_study(self.results, self.name)):
            return ""
        name = self.folder.add(f"{self.name}--wider", yaml=content.encode()) + ".yaml"
        files, request = self.folder.files, self.results.studies[self.name].request
        some = request.stages if len(request.stages) < len(request.study.stages) else []
        source = files.show(name) if files.local else name
        flags = [
            *data_flags(self.results, self.name),
            *(word for stage in some for word in ("--stage", stage)),
        ]
        return command("run", source, "--out", self.results.out, *flags)

    def _stem(self, verdict: Verdict) -> str:
        return "--".join(filter(None, [self.name, verdict.condition.label.lower()]))

    def _curves(self, verdict: Verdict, **given: Any) -> Callable[..., Figure]:
        condition = verdict.condition.label or None
        return functools.partial(studies.plot_curves, self.results, self.name, condition=condition, **given)

    def _for_each_condition(self, kind: str, plot: Callable[..., Figure]) -> list[Image]:
        images = []
        for verdict in self.verdicts:
            draw = functools.partial(plot, self.results, self.name, condition=verdict.condition.label or None)
            images += self._images(verdict, {kind: draw})
        return images

    def _images(self, verdict: Verdict, wanted: dict[str, Callable[[], Figure]]) -> list[Image]:
        images = []
        for kind, draw in wanted.items():
            title = f"{kind.replace('-', ' ').capitalize()}: {verdict.name}"
            with contextlib.suppress(NoResults):
                images.append(self._image(f"{self._stem(verdict)}--{kind}", title, draw))
        return images

    def _tables(self, *makers: Callable[[Results, str], tables.Table]) -> list[SavedTable]:
        return [
            saved for make in makers if (saved := self.folder.table(self.name, make(self.results, self.name)))
        ]
