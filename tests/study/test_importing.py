"""From a user's own Tuner to a study."""

import json
import shutil
import subprocess
import sys

import pytest
import yaml
from commands import cli_here, json_here, untimed
from stores import fill, real
from support import ROOT

import tune_plasticity as tp
from tune_plasticity import analysis
from tune_plasticity.analysis.stats.widening import wider_study

CONFIG = {"setting": "mnist-small", "dataset": "digits", "depth": 1, "images": 300, "tasks": 3}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    out = tmp_path_factory.mktemp("example")
    command = [sys.executable, ROOT / "examples/own_tuner.py", out]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return out


@pytest.mark.slow
def test_the_examples_winner_is_tunes_best_of_those_that_ran_to_the_end(example):
    files = example.glob("tune/asha/*/result.json")
    last = [json.loads(file.read_text().splitlines()[-1]) for file in files]
    finished = [report for report in last if report["tasks_done"] == 18]
    best = max(finished, key=lambda report: report["auc"])
    results = analysis.load(example)
    (winner,) = results.winners()
    assert (winner.params["lr"], winner.params["factor"]) == (best["config"]["lr"], best["config"]["factor"])
    assert (winner.seeds, winner.phase, winner.complete) == (20, "final", True)
    table = analysis.sensitivity(results, "swr")
    assert (
        table["auc"].max() == pytest.approx(best["auc"]) and table["stopped"].sum() == 12 - len(finished) > 0
    )
    assert (example / "sensitivity.png").stat().st_size > 10_000


def test_an_imported_run_is_the_one_that_run_would_compute(example):
    (winner,) = analysis.load(example).winners()
    values = {key: winner.params[key] for key in ("lr", "factor", "period")} | {"tasks": 18}
    stages = {"swr": {"method": "swr", "set": values}}
    content = {
        "name": "same",
        "setting": "mnist-small-ln",
        "seeds": {"search": 1, "final": 0},
        "stages": stages,
    }
    fill(example / "same", content, train=real)
    (file,) = (example / "same/runs").iterdir()
    rows = [
        analysis.load(place).store.read_run(file.stem).table.to_pylist()
        for place in (example, example / "same")
    ]
    assert untimed(rows[0]) == untimed(rows[1])


def test_the_report_and_the_notebooks_work_on_an_import(example):
    assert "Selective weight reinitialization" in (example / analysis.write_report(example)).read_text()
    assert len(analysis.write_notebooks(example)) == 3


def test_a_folder_that_is_not_ours_or_is_damaged_gets_one_message(example, tmp_path):
    assert "tune-plasticity import" in cli_here("best", example / "tune/asha", code=2).stderr
    assert "has no trial" in cli_here("import", example / "tune", "--out", tmp_path / "out", code=2).stderr
    copy = shutil.copytree(example / "tune/asha", tmp_path / "copy")
    first, *others = sorted(copy.glob("*/result.json"))
    first.write_text(first.read_text()[40:])
    assert f"{first} is damaged" in cli_here("import", copy, "--out", tmp_path / "out", code=2).stderr
    for file in (first, *others):
        file.write_text('{"loss": 1}\n')
    assert (
        "12 trials not from a Trainable" in cli_here("import", copy, "--out", tmp_path / "out", code=2).stderr
    )
    assert not (tmp_path / "out").exists()


def test_repeats_become_seeds_and_a_clone_is_left_out(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tp.PermutedMNIST, "_setup_logdir", lambda self: None)
    monkeypatch.setattr("ray.util.get_node_ip_address", lambda: "127.0.0.1")  # which would ask the network

    def trial(name, parent=None, steps=3, **values):
        trainable, folder = tp.PermutedMNIST(CONFIG | values), tmp_path / "tune" / name
        folder.mkdir(parents=True)
        if parent:
            trainable.load_checkpoint(str(parent))
        (folder / "result.json").write_text(
            "".join(json.dumps(trainable.step()) + "\n" for _ in range(steps))
        )
        trainable.save_checkpoint(str(folder))
        return folder

    for lr in (0.001, 0.05):
        for index in range(2):
            trial(f"{lr}-{index}", lr=lr, seed=1000, __trial_index__=index)
    trial("clone", trial("stopped", steps=1, lr=0.06), steps=2, lr=0.07)
    trial("l2", method="l2")
    results = tp.import_tune(tmp_path / "tune", tmp_path / "out")
    assert "left out 1 trial whose values changed" in caplog.text
    runs = [
        (r["stage"], r["params"].get("lr"), r["seed"], r["state"])
        for r in json_here("runs", tmp_path / "out")
    ]
    assert runs == [
        *(("base", lr, seed, "finished") for lr in (0.001, 0.05) for seed in (1000, 1001)),
        ("base", 0.06, 0, "stopped"),
        ("l2", None, 0, "finished"),
    ]
    stage = results.stage("base")
    stage.seeds = stage.seeds.model_copy(update={"final": 2})
    assert (results.winner(stage).params["lr"], stage.seeds_in("final")) == (0.05, [1002, 1003])


def test_an_imported_winner_on_an_edge_is_named_and_only_other_stages_are_widened(tmp_path):
    trials = [{"values": {"lr": lr}, "seeds": [0]} for lr in (0.01, 0.1)]
    stages = {"theirs": {"method": "base", "imported": trials}}
    content = {"name": "s", "setting": "mnist-small", "set": {"tasks": 2}, "seeds": {"search": 1, "final": 1}}
    fill(tmp_path, content | {"stages": stages})
    assert "value tried" in (tmp_path / analysis.write_report(tmp_path)).read_text()
    assert not list(tmp_path.glob("report/*--wider.yaml"))

    stages["ours"] = {"method": "reset", "grid": {"lr": [0.01, 0.1]}}
    fill(tmp_path, content | {"stages": stages})
    wider = yaml.safe_load(wider_study(analysis.load(tmp_path), "s"))["stages"]
    assert len(wider["ours"]["grid"]["lr"]) == 4 and wider["theirs"]["imported"] == trials
