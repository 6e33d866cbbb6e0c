import itertools
import math

import numpy as np
import pytest
import scipy.stats

from tune_plasticity import analysis
from tune_plasticity.analysis.stats import estimates, fanova
from tune_plasticity.analysis.stats.importance import importance

PERIODS, FACTORS = [64, 128, 1024], [1e-6, 1e-5, 1e-4, 1e-1]
GRID = f"grid: {{period: {PERIODS}, factor: [1e-6, 1e-5, 1e-4, 1e-1], reinit: [mean, resample]}}"


def study(search, seeds=2):
    head = f"setting: mnist-small\nset: {{tasks: 1}}\nseeds: {{search: {seeds}, final: 0}}"
    return f"{head}\nstages:\n  s: {{method: swr, {search}}}"


@pytest.mark.parametrize("size", [0.1, 1e-9])
def test_a_grids_shares_are_those_of_an_analysis_of_variance(build, size, capfd, recwarn):
    def effect(period, factor, reinit):
        low = factor == 1e-6  # a sliver of the range on a linear scale, but a quarter of the grid
        return size * (2 * low + PERIODS.index(period) / 2 + low * (reinit == "mean"))

    keys = ["period", "factor", "reinit"]
    results = build(study(GRID), lambda run: 0.3 + effect(*(run.params()[key] for key in keys)))
    table = importance(results, "s").set_index("key")
    cube = np.reshape([effect(*p) for p in itertools.product(PERIODS, FACTORS, ["mean", ""])], (3, 4, 2))
    exact = [cube.mean(axis=others).var() / cube.var() for others in ((1, 2), (0, 2), (0, 1))]
    assert list(table["explained"][keys]) == pytest.approx(exact, abs=1e-3)
    record = results.stage("s")  # a grid that lacks a point goes to the forest
    tried = {key: [config.point[key] for config in record.configs] for key in keys}
    forest = fanova.explained(record, tried, np.array(list(map(effect, *tried.values()))))
    assert [forest[key] for key in keys] == pytest.approx(exact, abs=1e-3)
    assert list(table.index) == ["factor", "period", "reinit"] and table["importance"].sum() == pytest.approx(
        1
    )
    assert table["above_noise"].all() and not recwarn.list and capfd.readouterr().err == ""


def test_a_random_search_is_weighed_on_its_own_scale(build):
    space = "{factor: {log: [1e-8, 1e-1]}, period: {choice: [64, 128, 256]}}"
    search = study(f"optuna: {{sampler: random, trials: 30, space: {space}}}", seeds=1)
    results = build(
        search,
        lambda run: 0.5 + 0.2 * (math.log10(run.params()["factor"]) < -5) + run.params()["period"] / 1e4,
    )
    first, second = importance(results, "s").itertuples()
    assert (first.key, second.key, first.above_noise) == ("factor", "period", None) and first.importance > 0.9


def test_a_search_of_noise_or_of_ties_says_so(build):
    assert not importance(build(study(GRID)), "s")["above_noise"].any()
    ties = importance(build(study("grid: {lr: [0.2, 0.3]}"), lambda run: 0.5), "s")
    assert list(ties["explained"]) == [0] and ties["importance"].isna().all()


def test_too_few_configurations_are_refused(build):
    with pytest.raises(analysis.NoResults, match="has 1 configuration with a score"):
        importance(build(study(GRID), limit=1), "s")


def test_the_test_for_noise_is_the_paired_one_for_two_rows():
    draws = np.random.default_rng(0).normal([[0], [1]], 1, (200, 2, 5))
    assert [estimates.above_noise(d) for d in draws] == [
        scipy.stats.ttest_rel(*d).pvalue < 0.05 for d in draws
    ]
