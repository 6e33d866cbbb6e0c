"""The leaderboard's runs in the package, and what docs/baselines.md says of them."""

import runpy
import shutil
import sys

import numpy as np
import pytest
from stores import fill
from support import ROOT

from tune_plasticity import analysis
from tune_plasticity.config.study_file import find_study

METHODS = {"base", "reset", "l2", "l2_init", "shrink_perturb", "cbp", "redo", "swr"}


@pytest.fixture(scope="module")
def board():
    return analysis.load("published/leaderboard")


def test_each_study_file_is_the_one_that_ran_with_every_method(board):
    files = [find_study(str(path)).study for path in (ROOT / "scripts/leaderboard").glob("*.yaml")]
    assert {study.name for study in files} == set(board.studies)
    for study in files:
        ran = board.studies[study.name].request.study
        assert study.model_dump(exclude={"select"}) == ran.model_dump(exclude={"select"})  # it is filled in
    assert all(set(study.stages) == METHODS for study in files)


def test_at_most_a_tenth_of_the_winners_lie_on_an_edge(board):
    on_edges = analysis.edge_winners(board).drop_duplicates(["study", "stage"])
    assert len(on_edges) <= sum(stage.kind == "grid" for stage in board.stages) / 10


def test_the_base_system_clearly_loses_plasticity_in_every_column(board):
    base = analysis.plasticity_loss(board).query("stage == 'base'")
    assert len(base) == len(board.studies) and (base["low"] > 0).all()


def test_a_users_study_of_a_benchmark_gets_all_its_winners(board, tmp_path):
    stages = {"clip": {"method": "weight_clipping"}}
    fill(tmp_path, {"name": "mine", "setting": "slow-regression", "seeds": {"final": 100}, "stages": stages})
    beside = analysis.summary(analysis.load(tmp_path, published=True)).set_index("stage")["auc"]
    theirs = analysis.summary(board).query("study == 'board-slow-regression'").set_index("stage")["auc"]
    assert beside.drop("clip").to_dict() == pytest.approx(theirs.add_prefix("published:").to_dict())


def test_the_manuals_tables_are_those_that_the_script_makes_from_the_package(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from tables import baselines, doc_tables, vit

    monkeypatch.setattr(doc_tables, "DOCS", tmp_path / "docs")
    monkeypatch.setattr(baselines, "FILES", tmp_path / "docs/results")
    monkeypatch.setattr(baselines, "draw", lambda name, figure: None)
    baselines.publish()
    vit.publish()
    for name in ("baselines.md", "vit.md", "results/leaderboard.csv"):
        assert (tmp_path / "docs" / name).read_text() == (ROOT / "docs" / name).read_text(), name


def test_the_cut_of_cifar_is_the_same_from_all_classes_and_from_a_shuffled_copy_of_its_own(
    tmp_path, monkeypatch
):
    def cut(images, labels):
        np.savez(tmp_path / "in.npz", x_train=images, y_train=labels, x_test=images, y_test=labels)
        monkeypatch.setattr(
            sys, "argv", ["", str(tmp_path / "out.npz"), "--data-dir", str(tmp_path / "in.npz")]
        )
        runpy.run_path(str(ROOT / "scripts/cut_cifar.py"), run_name="__main__")
        with np.load(tmp_path / "out.npz") as written:
            return written["x_train"], written["y_train"]

    labels = np.arange(200) % 100
    images = np.random.default_rng(0).integers(256, size=(200, 32, 32, 3), dtype=np.uint8)
    images[:, 0, 0, 0] = labels
    x, y = cut(images, labels)
    assert sorted(y) == sorted([*range(20)] * 2) and (x[:, 0, 0, 0] == 5 * y).all()
    again = cut(x[::-1], y[::-1])
    assert np.array_equal(again[0], x) and np.array_equal(again[1], y)
