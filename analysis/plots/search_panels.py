"""Panels that show a search: AUC against a hyper-parameter, heat maps, rankings, and Optuna's trials."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from tune_plasticity import text
from tune_plasticity.analysis.plots import key_axis, style
from tune_plasticity.analysis.plots.figure import Panel
from tune_plasticity.analysis.plots.legends import NAMED
from tune_plasticity.analysis.plots.lines import Band, draw_bands, name_axis, round_ticks
from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.stage_results import StageResult, scale
from tune_plasticity.analysis.stats.searches import config_table
from tune_plasticity.selection.winners import levelled

_MOST_KEYS = 12  # in a panel's own legend
_STAR: dict[str, Any] = {"marker": "*", "markersize": 11, "color": "#FFD700", "markeredgecolor": "black"}
_COUNT: dict[str, Any] = {"size": "x-small", "ha": "center", "zorder": 5}
_CROSS: dict[str, Any] = {"marker": "x", "markersize": 6, "color": "#CC3311"}


class Search:
    """One stage's configurations and their scores."""

    def __init__(self, results: Results, result: StageResult, metric: str | None = None) -> None:
        self.result, self.stage = result, result.stage
        self.table = config_table(results, self.stage, metric)
        searched = dict.fromkeys(key for config in self.stage.configs for key in config.point)
        #: A key whose `when` does not hold is at the level "–".
        self.points = pd.DataFrame(
            [dict.fromkeys(searched, text.MISSING) | c.point for c in self.stage.configs], dtype=object
        )
        self.levels = {key: key_axis.ordered(self.points[key]) for key in self.points}
        self.keys = [key for key, levels in self.levels.items() if len(levels) > 1] or list(self.levels)[:1]
        self.best = result.winner.config
        shown = result.problem.metric(metric or self.stage.select)
        mode = self.stage.mode if shown.name == self.stage.select else shown.mode
        self.sign, self.quantity = -1 if mode == "min" else 1, "AUC"
        if shown != result.problem.score or not shown.percent:
            self.quantity += f" of {text.uncapitalized(shown.title)}"
        if self.sign < 0:
            self.quantity += " (lower is better)"
        self.metric = shown
        #: Whether its points rest on different numbers of seeds, as after a race.
        self.uneven = self.table["seeds"][self.table["seeds"] > 0].nunique() > 1

    def panels(self) -> list[Panel]:
        drawn = [self.along(key) for key in self.keys]
        if self.stage.kind == "optuna":
            return [self.history(), *drawn]
        return [*drawn, self.heat_map()] if len(self.keys) == 2 else drawn

    def along(self, key: str) -> Panel:
        return self.scatter(key) if self.stage.kind == "optuna" else self.against(key)

    def against(self, key: str, title: str = "") -> Panel:
        """A line for each value of the other key; with several others, the one line through the winner."""
        others = [other for other in self.keys if other != key]
        held = {other: self.points[other][self.best] for other in others}
        keyed = len(others) == 1
        lines = [{others[0]: level} for level in self.levels[others[0]]] if keyed else [held]
        colours = shades(len(lines)) if keyed else [self._colour()]

        def draw(axes: Axes) -> None:
            x, bands, drawn = self._places(key), [], []
            for where, shade in zip(lines, colours, strict=True):
                chosen = [where.items() <= point.items() for point in self.points.to_dict("records")]
                rows = self.table.loc[x[chosen].sort_values().index]
                bands.append(_band(x[rows.index].to_numpy(), rows, style.LineStyle(shade)))
                drawn += list(rows.index)
            handles = draw_bands(axes, bands, marker="o")
            key_axis.lay_out(axes, key, self.levels[key])
            if keyed:
                key_legend(axes, handles, others[0], self.levels[others[0]])
            self._mark(axes, x[drawn])

        heading = title or (f"At {text.values(held)}" if len(others) > 1 else "")
        return Panel(draw, heading, search_note([self]))

    def heat_map(self, keys: Sequence[str] = ()) -> Panel:
        across, down = keys or sorted(self.keys, key=lambda key: len(self.levels[key]))
        columns, rows = (self.points[key].map(self.levels[key].index) for key in (across, down))
        cells = np.full((len(self.levels[down]), len(self.levels[across])), np.nan)
        cells[rows, columns] = self.table["auc"]
        cells[~np.isfinite(cells)] = np.nan
        words = np.full(cells.shape, "", dtype=object)
        words[rows, columns] = [self._cell(row) for row in self.table.itertuples()]
        dense = cells.shape[0] > (8 if self.uneven else 14) or cells.shape[1] > 7

        def draw(axes: Axes) -> None:
            import seaborn

            with _hidden(axes.figure.figure):  # or seaborn draws all of it, to see whether labels overlap
                seaborn.heatmap(
                    cells,
                    **self._colour_range(),
                    annot=False if dense else words,
                    fmt="",
                    annot_kws={"size": "x-small"},
                    cbar_kws={"extend": "min" if self.sign > 0 else "max"},
                    cbar_ax=axes.inset_axes((1.04, 0, 0.05, 1)),
                    xticklabels=False,
                    yticklabels=False,
                    ax=axes,
                )
            axes.invert_yaxis()
            x, y = columns[self.best], rows[self.best]
            outline = ([x, x + 1, x + 1, x, x], [y, y, y + 1, y + 1, y])
            axes.plot(*outline, color="black", linewidth=1.6, clip_on=False)
            key_axis.name_cells(axes.xaxis, across, self.levels[across], 7)
            key_axis.name_cells(axes.yaxis, down, self.levels[down], 14)
            axes.grid(False)

        return Panel(
            draw,
            f"{self.quantity}{' as a fraction' * self.metric.percent}, the winner outlined",
            search_note([self]),
        )

    def _cell(self, row: Any) -> str:
        score = text.score(row.auc, 3)
        if row.diverged:
            score += "×"
        return f"{score}\nn={row.seeds}" if self.uneven else score

    def _colour_range(self) -> dict[str, Any]:
        """Bright is good. The worst share a colour, or a few poor ones would leave one for all the good ones."""
        scored = self.table[np.isfinite(self.table["auc"])]
        stable = scored[scored["diverged"] == 0]
        scores = list((stable if len(stable) > 1 else scored)["auc"]) or [0]
        ends = ([0.15, 1], "higher") if self.sign > 0 else ([0, 0.85], "lower")
        low, high = np.quantile(scores, ends[0], method=ends[1] if len(scores) > 3 else "linear")  # type: ignore[call-overload]
        colours = "viridis" if self.sign > 0 else "viridis_r"
        return {"cmap": colours, "vmin": low - 1e-12, "vmax": high + 1e-12}

    def history(self) -> Panel:
        def draw(axes: Axes) -> None:
            x, sign = pd.Series(self.table.index), self.sign
            complete = self.table["seeds"] == self.table["seeds"].max()
            best = sign * (sign * self.table["auc"]).where(complete & ~self.table["stopped"]).cummax().ffill()
            axes.step(x, best, where="post", color=style.GREY, label="Best so far", gid=NAMED)
            axes.xaxis.set_major_locator(round_ticks(whole=True))
            self._trials(axes, x)
            axes.set_xlabel("Trial")

        return Panel(draw, note=search_note([self]))

    def scatter(self, key: str) -> Panel:
        def draw(axes: Axes) -> None:
            ((kind, ends),) = self.stage.space[key].items()
            if kind == "choice":
                self._trials(axes, self._places(key))
                key_axis.lay_out(axes, key, self.levels[key])
            else:
                self._trials(
                    axes, self.points[key].map(lambda v: np.nan if v == text.MISSING else v).astype(float)
                )
                key_axis.lay_out_range(axes, key, kind == "log", *ends)

        return Panel(draw, note=search_note([self]))

    def _trials(self, axes: Axes, x: pd.Series) -> None:
        import seaborn

        auc, error = self.table["auc"], self.table["stderr"]
        axes.vlines(x, auc - error, auc + error, color=self._colour(), alpha=0.5)
        seaborn.scatterplot(
            x=x.to_numpy(), y=auc.to_numpy(), color=self._colour(), linewidth=0, legend=False, ax=axes
        )
        if len(stopped := x[self.table["stopped"]]):
            rug: dict[str, Any] = {
                "transform": axes.get_xaxis_transform(),
                "label": "Stopped early",
                "gid": NAMED,
            }
            axes.plot(stopped, [0.025] * len(stopped), "|", color="#CC3311", markersize=8, **rug)
        self._mark(axes, x)

    def _colour(self) -> str:
        return style.visible(style.line_styles([self.result])[0].colour)

    def _mark(self, axes: Axes, x: pd.Series) -> None:
        """The winner, where a run diverged, and each point's number of seeds if they differ."""
        auc = self.table["auc"]
        axes.plot(x[self.best], auc[self.best], linestyle="", label="Winner", gid=NAMED, zorder=4, **_STAR)
        if len(diverged := x[self.table["diverged"][x.index] > 0]):
            label = "Some runs diverged"
            axes.plot(diverged, auc[diverged.index], linestyle="", label=label, gid=NAMED, **_CROSS)
        if self.uneven:
            _count_seeds(axes, x, self.table.loc[x.index])
        name_axis(axes.yaxis, self.metric, self.quantity)

    def _places(self, key: str) -> pd.Series:
        levels, places = self.levels[key], key_axis.places(self.levels[key])
        return self.points[key].map(lambda level: places[levels.index(level)]).astype(float)


def _band(x: np.ndarray, rows: pd.DataFrame, line_style: style.LineStyle, label: str = "") -> Band:
    return Band(x, rows["auc"].to_numpy(), rows["stderr"].to_numpy(), line_style, label)


def _count_seeds(axes: Axes, x: pd.Series, table: pd.DataFrame) -> None:
    """Write each point's number over it. Where points coincide, the one with the most seeds speaks."""
    scored = table[np.isfinite(table["auc"])].sort_values("seeds", ascending=False)
    room = 0.055 * (scored["auc"].max() - scored["auc"].min())
    axes.margins(y=0.1)
    taken: list[tuple[float, float]] = []
    for config, auc, seeds in zip(scored.index, scored["auc"], scored["seeds"], strict=True):
        if not any(x[config] == place and abs(auc - height) <= room for place, height in taken):
            taken.append((x[config], auc))
            axes.annotate(str(seeds), taken[-1], (0, 5.5), textcoords="offset points", **_COUNT)


def key_legend(axes: Axes, handles: Sequence[Any], key: str, levels: Sequence[object]) -> None:
    every = -(-len(levels) // _MOST_KEYS)
    axes.legend(
        handles[::every],
        [key_axis.tick(level) for level in levels[::every]],
        title=style.literal(text.shorten(key.replace("_", " "), 26), 13),
        loc="upper left",
        bbox_to_anchor=(1, 1.03),
        fontsize="small",
        title_fontsize="small",
        handlelength=1.2,
        labelspacing=0.25,
    )


def ranking(searches: Sequence[Search], labels: Sequence[str], title: str) -> Panel:
    """Each method's configurations from best to worst, so that grids of different keys share one axis."""
    sign = searches[0].sign
    tables = [
        search.table.dropna(subset="auc").sort_values(
            "auc", ascending=sign < 0, kind="stable", key=lambda aucs: pd.Series(levelled(aucs))
        )
        for search in searches
    ]
    scores = [sign * table["auc"].to_numpy(dtype=float) for table in tables]
    edge = _edge(scores)
    beyond = [np.flatnonzero(own < edge) for own in scores]

    def draw(axes: Axes) -> None:
        line_styles = style.line_styles([search.result for search in searches])
        places = [np.arange(len(table)) + 1 for table in tables]
        draw_bands(axes, list(map(_band, places, tables, line_styles, labels)), marker=".")
        if np.isfinite(edge):
            best = np.concatenate(scores).max()
            axes.set_ylim(*sorted([sign * edge, sign * (best + (best - edge) / 20)]))
            for ranks, line_style in zip(beyond, line_styles, strict=True):
                heights, colour = np.full(len(ranks), sign * edge), style.visible(line_style.colour)
                axes.scatter(
                    ranks + 1, heights, 16, color=colour, marker="v" if sign > 0 else "^", clip_on=False
                )
        axes.xaxis.set_major_locator(round_ticks(whole=True))
        axes.set_xlabel("Configuration, from best to worst")
        name_axis(axes.yaxis, searches[0].metric, searches[0].quantity)

    cut = "\nA triangle is a configuration beyond the axis." if np.isfinite(edge) else ""
    return Panel(draw, title, search_note(searches, counted=False) + cut)


def _edge(scores: Sequence[np.ndarray]) -> float:
    """Where an axis should end, so that a few very low scores do not flatten the rest. It is −inf without those.

    They are the ones that every method's box plot would show as outliers: 1.5 interquartile ranges below its box.
    """
    pooled = np.concatenate(scores)
    if not pooled.size:
        return -np.inf
    boxes = (np.percentile(own, [25, 75]) for own in scores if own.size)
    fence = min(low - 1.5 * (high - low) for low, high in boxes)
    kept = pooled[pooled >= fence]
    margin = np.ptp(kept) / 10
    return float(kept.min() - margin) if margin and pooled.min() < kept.min() - margin else -np.inf


def importances(result: StageResult, table: pd.DataFrame) -> Panel:
    """`table` is the stage's `importance`."""

    def draw(axes: Axes) -> None:
        import seaborn

        colour = style.visible(style.line_styles([result])[0].colour)
        keys = [style.literal(key) for key in table["key"]]
        seaborn.barplot(
            x=table["importance"].to_numpy(), y=keys, orient="y", color=colour, saturation=1, ax=axes
        )
        axes.xaxis.set_major_formatter(ticker.PercentFormatter(1))
        axes.set(xlabel="Importance", xlim=(0, 1))

    notes = [
        f"From {text.count(table['configs'], 'configuration')}. It holds for the values tried, not for others."
    ]
    if table["above_noise"].eq(False).any():
        notes.append("The configurations differ no more than seeds do, so this may be noise.")
    return Panel(draw, note="\n".join(notes), rows=max(3, 2 * len(table)))


def search_note(searches: Sequence[Search], counted: bool = True) -> str:
    """`counted` says that points show their numbers of seeds, where those differ."""
    table = pd.concat([search.table for search in searches])
    seeds = [int(count) for count in table["seeds"] if count]
    notes = [scale([search.result for search in searches], seeds) + "."]
    if max(seeds, default=0) > 1:
        notes.append("Bands and bars are one standard error.")
    if counted and any(search.uneven for search in searches):
        notes.append("The number over a point is its number of seeds; where points coincide, the largest.")
    if keys := list(dict.fromkeys(key for search in searches for key in search.stage.also_varied())):
        notes.append(f"The points also differ in {text.series(keys)}, which was not searched.")
    if diverged := table["diverged"].sum():
        notes.append(f"{diverged} of {sum(seeds)} runs diverged, and count against their configuration.")
    if waiting := int(((table["seeds"] == 0) & ~table["stopped"]).sum()):
        notes.append(f"{waiting} of {len(table)} configurations have no finished run.")
    return "\n".join(notes)


def shades(count: int) -> list[str]:
    return [to_hex(style.SEQUENTIAL(place)) for place in np.linspace(0, 1, count)]


@contextlib.contextmanager
def _hidden(figure: Figure) -> Iterator[None]:
    was_visible = figure.get_visible()
    figure.set_visible(False)
    try:
        yield
    finally:
        figure.set_visible(was_visible)
