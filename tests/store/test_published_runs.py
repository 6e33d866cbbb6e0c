"""The runs that the package really holds."""

import numpy as np
import pandas as pd
import pytest
from support import shared

from tune_plasticity import analysis
from tune_plasticity.analysis.paper.matching import system
from tune_plasticity.analysis.stage_results import stage_result
from tune_plasticity.config.paper import make_run
from tune_plasticity.config.resolve import paper_run
from tune_plasticity.data.sources import load_dataset
from tune_plasticity.fused.plan import Target, host
from tune_plasticity.problems.permuted import fused_learner
from tune_plasticity.store import published
from tune_plasticity.store.directory import COLLECTIONS
from tune_plasticity.training.loop import Training

WINNERS = [name for name, r in published.published_store().read_studies().items() if r.request.paper_winners]
TASKS, SEEDS = 5, 3
METRICS = ["accuracy", "loss", "weight_magnitude", "gradient_magnitude"]


@pytest.fixture(scope="module")
def results():
    return analysis.load("published")


@pytest.fixture(scope="module", params=COLLECTIONS)
def collection(request):
    return analysis.load(request.param)


def test_they_leave_the_wheel_under_15_mb():
    assert sum(path.stat().st_size for path in published.FOLDER.rglob("*.tar.xz")) <= 13_500_000


def test_they_are_whole(collection):
    counts = collection.counts()
    assert counts["done"] + counts["diverged"] == sum(counts.values()) > 0
    assert all(record.request.data.data_dir is None for record in collection.studies.values())


def test_the_papers_winners_have_their_full_length(results):
    assert {stage.tasks for stage in results.stages if stage.study in WINNERS} == {1000}


def test_one_data_set_is_enough_to_add_seeds_to_them(results):
    assert len({record.request.data.fingerprint for record in results.studies.values()}) == 1


def test_they_have_the_ids_that_they_would_get_today(collection):
    """If this fails, a change has altered what these configurations compute, and the runs must be made again."""
    for stage in collection.stages:
        record = collection.studies[stage.study]
        runs = [make_run(record.setting, stage.method, config.values, 0) for config in stage.configs]
        if record.request.paper_winners:
            runs = [paper_run(stage.study, stage.name)]
        ids = [run.config_id(record.request.data.fingerprint) for run in runs]
        assert ids == [config.id for config in stage.configs], stage.name


def first_tasks(run, data):
    training = Training(run, data)
    while not training.done:
        training.advance()
    return pd.DataFrame(training.rows)[METRICS].mean()


@pytest.mark.slow
@pytest.mark.parametrize("cpu", ["this", "x86-64"])
@pytest.mark.parametrize("study", WINNERS)
def test_their_first_tasks_come_out_again_within_seed_noise(results, study, cpu, monkeypatch):
    """Another CPU rounds differently, and a run then drifts from the published one as far as another seed might.

    Code for the oldest x86-64 is such a CPU: it has narrower vectors and no fused multiply-add. Each mean over the
    seeds must agree within 4 standard errors of a difference. A few seeds can lie close by chance, so a stage's
    variance counts as at least its study's median one.
    """
    if cpu != "this":
        if not host().x86:
            pytest.skip("this CPU cannot run code for x86-64")
        monkeypatch.setattr(fused_learner, "host", lambda: Target(host().triple, cpu, ""))
    data, record, shares = load_dataset("mnist", shared("data/mnist")), results.studies[study], {}
    assert record.request.data.fingerprint == data.fingerprint
    runs = [run for stage in record.stages.values() for run in results.runs_of(stage)]
    theirs = results.curves(runs, METRICS).query(f"task < {TASKS}").groupby(["stage", "seed"])[METRICS].mean()
    variances = theirs.groupby("stage").var()
    allowed = 4 * np.sqrt(2 * variances.clip(lower=variances.median(), axis=1) / SEEDS)
    for name, stage in record.stages.items():
        seeds = list(stage.seeds_in("final")[:SEEDS])
        values = stage.configs[0].values | {"tasks": TASKS}
        ours = pd.DataFrame(
            first_tasks(make_run(record.setting, stage.method, values, s), data) for s in seeds
        )
        shares[name] = (ours.mean() - theirs.loc[name].loc[seeds].mean()).abs() / allowed.loc[name]
    used = pd.DataFrame(shares).T
    print(f"\nThe share of the allowance that each gap uses:\n{used.round(2).to_string()}")
    assert (used < 1).all(axis=None)


def test_runs_without_a_later_key_are_still_the_papers_system(results):
    result = stage_result(results, "mnist-small/l2")
    assert "coupled" not in result.values and system("l2", "mnist-small").fits(result)
