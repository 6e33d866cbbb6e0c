"""Which of a search's keys matter."""

import math

import numpy as np
import pandas as pd

from tune_plasticity import text
from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.stage_results import NoResults
from tune_plasticity.analysis.stats import estimates
from tune_plasticity.analysis.stats.measures import frame
from tune_plasticity.analysis.stats.searches import scores
from tune_plasticity.config.schema import Value
from tune_plasticity.store.records import StageRecord


def importance(results: Results, stage: str) -> pd.DataFrame:
    """A row for each key that a stage searched, the most important first.

    `explained` is the share of the AUC's variance over the searched values that the key explains by itself, and
    `importance` is the same scaled to sum to 1. What `explained` leaves over comes from keys acting together.
    `above_noise` says whether the configurations differ by more than their seeds do: if not, the shares describe
    noise. It is None with one seed. Configurations that were stopped early have no AUC and are left out.

    A whole grid's shares are exact. Others come from Optuna's functional ANOVA, which fits a random forest to the
    AUCs. Each value of a grid weighs the same, and a range is weighed on the scale on which it was drawn.
    It needs two scored configurations for each key.

    Args:
        results: From `load`.
        stage: STAGE or STUDY/STAGE.

    Returns:
        A DataFrame.
    """
    record = results.stage(stage)
    table = scores(results, record).dropna(how="all")
    keys = [*record.grid, *record.space]
    tried = {key: [record.configs[index].point.get(key) for index in table.index] for key in keys}
    varied = {
        key: values
        for key, values in tried.items()
        if len(set(values) - ({None} if key in record.space else set())) > 1
    }
    if len(table) < (needed := max(2, 2 * len(varied))):
        raise NoResults(
            f"{record.study}/{record.name} has {text.count(len(table), 'configuration')} with a score, and it "
            f"takes {needed} to tell what its keys do. Search more, or wait for the search to finish."
        )
    # Differences from the fullest row, since a race leaves configurations with different seeds.
    gaps = table - table.loc[table.count(axis=1).idxmax()]
    shares = dict.fromkeys(tried, 0.0) | _explained(record, varied, gaps.mean(axis=1).to_numpy())
    total, noise = sum(shares.values()) or np.nan, estimates.above_noise(table.to_numpy())
    rows = [(key, len(set(tried[key])), shares[key] / total, shares[key], len(table), noise) for key in tried]
    found = frame(rows, "key values importance explained configs above_noise")
    return found.sort_values("explained", ascending=False, kind="stable", ignore_index=True)


def _explained(stage: StageRecord, tried: dict[str, list[Value]], aucs: np.ndarray) -> dict[str, float]:
    if not tried or not np.ptp(aucs[np.isfinite(aucs)]):
        return {}
    points = set(zip(*tried.values(), strict=True))
    is_whole = len(aucs) == len(points) == math.prod(len(set(values)) for values in tried.values())
    if stage.kind != "grid" or not is_whole or not np.isfinite(aucs).all():
        from tune_plasticity.analysis.stats import fanova  # it takes long to import

        return fanova.explained(stage, tried, aucs)
    means = {
        key: [aucs[[value == level for value in values]].mean() for level in dict.fromkeys(values)]
        for key, values in tried.items()
    }
    return {key: float(np.var(levels) / aucs.var()) for key, levels in means.items()}
