"""The tables and the figure of docs/baselines.md."""

import pandas as pd
from matplotlib.figure import Figure

from tables.doc_tables import FILES, draw, listed, put, scores
from tune_plasticity import analysis, text
from tune_plasticity.analysis.report.cells import Mark
from tune_plasticity.analysis.results import Results
from tune_plasticity.store.directory import CHECKS, LEADERBOARD

PAGE = "baselines.md"
#: Accuracy with SGD on random labels, in "Self-Normalized Resets for Plasticity in Continual Learning".
THEIRS = {"base": 0.11, "redo": 0.72, "l2": 0.80, "l2_init": 0.91, "shrink_perturb": 0.92, "snr": 0.97}
#: Each study's heading, in the order of the columns.
COLUMNS = {
    "board-random-labels": "Random labels",
    "board-short-permuted": "Short permuted",
    "board-permuted-labels": "Permuted labels",
    "board-slow-regression": "Slow regression",
    "board-cnn": "CNN",
    "board-transformer": "Transformer",
    "board-rl": "CartPole",
}


def written(results: Results, study: str, *numbers: float) -> list[str]:
    """Shares in percent, and all to the digits that tell the methods apart."""
    score = results.studies[study].problem.score
    form = ".1f" if score.percent else ".3f" if score.mode == "min" else ".0f"
    return [text.number(number * (100 if score.percent else 1), form) for number in numbers]


def publish_ranks(results: Results) -> None:
    each = analysis.benchmark_scores(results).set_index(["label", "study"])
    rows = []
    for method in analysis.leaderboard(results).itertuples():
        rank = text.estimate(method.rank, method.rank_low, method.rank_high, ".1f")
        row: dict[str, object] = {"Method": method.label, "Mean rank": rank}
        for study, heading in COLUMNS.items():
            own = each.loc[method.label, study]
            row[heading] = [Mark(" ± ".join(written(results, study, own.auc, own.stderr)), own["rank"] == 1)]
        rows.append(row)
    put(PAGE, "leaderboard", pd.DataFrame(rows))


def publish_columns(results: Results, winners: pd.DataFrame) -> None:
    runs, rows = results.runs().drop_duplicates("run_id"), []
    for study, heading in COLUMNS.items():
        own, stage = winners[winners["study"] == study].set_index("stage"), results.stage(f"{study}/base")
        base, seconds = own.loc["base"], runs.loc[runs["study"] == study, "seconds"]
        searched = [s.name for s in results.studies[study].stages.values() if s.kind != "fixed"]
        rows.append(
            {
                "Column": heading,
                "Tasks": str(stage.tasks),
                "Search seeds": str(stage.seeds.search),
                "Final seeds": " or ".join(map(str, sorted(set(own["seeds"])))),
                "Runs": str(len(seconds)),
                "Core-minutes": f"{seconds.sum() / 60:.0f}",
                "Winners on an edge": f"{own['edges'].count()} of {len(searched)}",
                "The base system's loss": "{} ({} to {})".format(
                    *written(results, study, base.loss, base.low_loss, base.high_loss)
                ),
            }
        )
    put(PAGE, "columns", pd.DataFrame(rows))


def curves(results: Results) -> Figure:
    """Of the benchmarks that have more than two tasks."""
    figure = Figure((12, 6.4), layout="constrained")
    *panels, spare = figure.subplots(2, 3).flat
    streams = [study for study in COLUMNS if results.stage(f"{study}/base").tasks > 2]
    for axes, study in zip(panels, streams, strict=True):
        analysis.plot_curves(results, study, ax=axes, title=COLUMNS[study], legend=False)
    spare.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    spare.set_axis_off()
    return figure


def publish_leaderboard(results: Results) -> None:
    edges = analysis.edge_winners(results).groupby(["study", "stage"])["key"].agg(listed).rename("edges")
    table = scores(results)
    table = table.join(edges, on=["study", "stage"]).assign(params=table["params"].map(text.values))
    kept = ["study", "stage", "params", "edges", "tasks", "seeds", "auc", "stderr", "late", "loss"]
    table[kept].to_csv(FILES / "leaderboard.csv", index=False, float_format="%.5f")
    publish_ranks(results)
    publish_columns(results, table)
    draw("leaderboard", curves(results))


def late_accuracies(results: Results) -> pd.DataFrame:
    """With the share of dead units over the same last tenth of the tasks."""
    late = analysis.metric_summary(results).pivot(index="stage", columns="metric", values="late")
    table = analysis.summary(results).join(late[["accuracy", "dead_units"]], on="stage")
    cells = {
        "Method": table["label"],
        "Values": table["params"].map(text.values),
        "Dead units": table["dead_units"].map("{:.0%}".format),
        "Ours": table["accuracy"].map("{:.2f}".format),
        "Published": table["method"].map(THEIRS).map("{:.2f}".format),
    }
    return pd.DataFrame(cells).sort_values(["Published", "Method"])


def publish() -> None:
    publish_leaderboard(analysis.load(LEADERBOARD))
    put(PAGE, "random-labels-full", late_accuracies(analysis.load(CHECKS)))
