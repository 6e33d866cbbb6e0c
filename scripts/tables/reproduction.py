"""The tables and figures of docs/reproduction.md."""

import pandas as pd

from tables.doc_tables import FILES, draw, listed, put, scores, with_error
from tune_plasticity import analysis, text
from tune_plasticity.analysis.report.cells import Mark
from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.stage_results import stage_result
from tune_plasticity.analysis.stats import estimates
from tune_plasticity.store.directory import PUBLISHED

PAGE = "reproduction.md"
SEARCH = "mnist-small-search"
SIX = {
    "base": "Base",
    "l2": "L2",
    "shrink_perturb": "Shrink and perturb",
    "cbp": "CBP",
    "redo": "ReDo",
    "swr": "SWR",
}


def publish_winners(results: Results, table: pd.DataFrame) -> None:
    table = table[[results.studies[name].request.paper_winners for name in table["study"]]]
    kept = ["study", "stage", "tasks", "seeds", "diverged", "auc", "stderr", "late", "loss"]
    table[kept].to_csv(FILES / "summary.csv", index=False, float_format="%.5f")
    rows = []
    for study, own in table[table["stage"].isin(SIX)].groupby("study", sort=False):
        best = own["auc"].max() if len(own) == len(SIX) else None
        cells = {SIX[r.stage]: [Mark(with_error(r), r.auc == best)] for _, r in own.iterrows()}
        rows.append(
            {"Setting": study, "Seeds": own["seeds"].min(), **dict.fromkeys(SIX.values(), "")} | cells
        )
    put(PAGE, "auc", pd.DataFrame(rows))
    draw("four-settings", analysis.paper_figure(results, "pmnist_four_settings"))
    draw("optimizers", analysis.paper_figure(results, "optim_comparisons"))
    draw("correlates", analysis.paper_figure(results, "small_network_with_ln_correlates"))
    draw("variants", analysis.paper_figure(results, "four_settings_threshold"))


def publish_claims(results: Results) -> None:
    claims = analysis.judge_claims(results).query("study.str.startswith('mnist')")
    claims = claims.assign(evidence=claims["evidence"].map(". ".join))
    claims.drop(columns="commands").to_csv(FILES / "claims.csv", index=False)
    kinds = claims["verdict"].where(claims["at_this_scale"] != "no results", "not run").str.capitalize()
    counts = pd.crosstab(claims["study"].rename("Setting"), kinds, margins=True)
    columns = ["Supported", "Contradicted", "Undecided", "Not run"]
    put(PAGE, "verdicts", counts.reindex(columns=columns, fill_value=0).reset_index())


def publish_search(results: Results) -> None:
    """The search's winners and the paper's have the same final seeds, which chose neither."""
    rows = []
    for stage in results.studies[SEARCH].stages.values():
        ours, theirs = (stage_result(results, stage.name, study) for study in (SEARCH, "mnist-small"))
        points = analysis.sensitivity(results, f"{SEARCH}/{stage.name}")
        places = points["gap"].rank(ascending=False, method="min")
        place = places[(points[list(stage.paper)] == pd.Series(stage.paper)).all(axis=1)].item()
        gain = estimates.student(100 * (ours.aucs - theirs.aucs).dropna())
        rows.append(
            {
                "Method": SIX[stage.name],
                "Keys": listed(stage.paper),
                "Ours": listed(ours.values[key] for key in stage.paper),
                "Paper's": listed(stage.paper.values()),
                "Its rank here": f"{place:.0f} of {len(points)}",
                "Our AUC": f"{100 * ours.winner.auc:.2f}",
                "Ahead by": "" if ours.values == theirs.values else text.estimate(*gain, "+.2f"),
                "Search runs": f"{points['seeds'].sum()} of {len(points) * stage.seeds.search}",
            }
        )
    put(PAGE, "search", pd.DataFrame(rows))


def publish() -> None:
    results = analysis.load(PUBLISHED)
    publish_winners(results, scores(results))
    publish_claims(results)
    publish_search(results)
    draw("sensitivity", analysis.paper_figure(results, "sensitivity_all_settings"))
