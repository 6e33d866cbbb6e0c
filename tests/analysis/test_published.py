"""Packing results, opening them as `published`, and setting a study beside them. The runs here are made up."""

import json
import lzma
import socket
from pathlib import Path

import numpy as np
import pytest
from commands import cli_here, json_here
from scipy import stats
from stores import fill, made_up

from tune_plasticity import analysis
from tune_plasticity.errors import UserError
from tune_plasticity.store import published

TASKS, SEEDS = 8, 4
PAPER = {"paper_winners": True, "stages": ["swr", "swr-gradient-threshold-mean"], "values": {"tasks": TASKS}}


def mine(name="mine", final=3, seeds=(), setting="mnist-small", **values):
    return {
        "name": name,
        "setting": setting,
        "set": {"tasks": TASKS, **values},
        "seeds": {"search": 1, "final": final, **dict(seeds)},
        "stages": {"clip": {"method": "weight_clipping"}},
    }


def packed(results):
    record = results.studies["mnist-small"]
    return published.pack(results.store, record, results.runs()["run_id"])


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    directory = tmp_path_factory.mktemp("source")
    fill(directory, "mnist-small", seeds=(1, SEEDS), **PAPER)
    return analysis.load(directory)


@pytest.fixture(autouse=True)
def package(source, tmp_path, monkeypatch):
    """The package holds `source` in place of its own results, and the working directory is empty."""
    for folder in ("package", "package/leaderboard", "work"):
        (tmp_path / folder).mkdir()
    (tmp_path / "package/mnist-small.tar.xz").write_bytes(packed(source))
    monkeypatch.setattr(published, "FOLDER", tmp_path / "package")
    monkeypatch.chdir(tmp_path / "work")
    published.contents.cache_clear()
    yield
    published.contents.cache_clear()


def curves(results, stage):
    return results.curves(results.runs_of(results.stage(stage)))


def test_every_metric_comes_back_within_the_stated_precision(source):
    exact, kept = curves(source, "swr"), curves(analysis.load("published"), "swr")
    assert list(kept) == list(exact) and len(kept) == TASKS * SEEDS
    assert 0 < (kept["accuracy"] - exact["accuracy"]).abs().max() <= 2**-15
    for metric in ("loss", "dead_units", "weight_magnitude", "gradient_magnitude", "seconds"):
        np.testing.assert_allclose(kept[metric], exact[metric], rtol=2**-10)
    whole = ["seed", "task", "stable_rank", "reinitialized", "diverged"]
    assert kept[whole].equals(exact[whole])


def test_a_diverged_run_stays_one(tmp_path):
    def train(run, data):
        lost = {"task": TASKS - 1, "accuracy": 0.1, "seconds": 0.0, "diverged": True}
        return [*made_up()(run, data)[:-1], lost]

    fill("diverged", "mnist-small", seeds=(1, 2), train=train, **PAPER)
    (tmp_path / "package/mnist-small.tar.xz").write_bytes(packed(analysis.load("diverged")))
    results = analysis.load("published")
    assert set(results.runs()["state"]) == {"diverged"}
    assert curves(results, "swr").groupby("task")["loss"].count().tolist() == [2] * (TASKS - 1) + [0]


def test_an_archive_names_neither_the_host_nor_its_folders(source):
    record = source.studies["mnist-small"].model_copy(deep=True)
    record.request.data.data_dir = "/home/someone/mnist"
    content = lzma.decompress(published.pack(source.store, record, source.runs()["run_id"]))
    assert b"/home/someone" not in content and f'"host": "{socket.gethostname()}"'.encode() not in content


def test_packing_refuses_a_missing_run(source):
    with pytest.raises(UserError, match="missing or damaged"):
        published.pack(source.store, source.studies["mnist-small"], ["nothing-0"])


def test_the_commands_that_look_take_it_and_write_nothing():
    assert json_here("status", "published")["runs"]["done"] == 3 * SEEDS
    assert all(winner["complete"] for winner in json_here("best", "published"))
    assert len(json_here("show", "published", "swr")["tasks"]) == TASKS
    assert not list(Path().iterdir())
    assert json_here("export", "published", "--out", "rows.csv")["rows"] == 3 * SEEDS * TASKS


@pytest.mark.parametrize("command", ["report", "notebook"])
def test_what_writes_asks_for_a_folder(command):
    assert "Name one: --out" in cli_here(command, "published", code=2).stderr
    assert not list(Path().iterdir())


@pytest.mark.parametrize("command", [["resume"], ["rerun", "--seeds", 9], ["clean"]])
def test_what_would_change_them_points_to_merge(command):
    assert "merge published" in cli_here(*command, "published", code=2).stderr


def test_notebooks_elsewhere_find_their_results(source):
    for directory, out in (("published", "one"), (source.store.files.location, "two")):
        first = json_here("notebook", directory, "--out", out)["notebooks"][0]
        assert Path(first) == Path(out, "overview.ipynb").absolute()
        assert f"analysis.load({directory!r})" in "".join(
            json.loads(Path(first).read_text())["cells"][1]["source"]
        )


def test_a_report_elsewhere_replaces_no_other_page():
    Path("index.html").write_text("my home page")
    assert "not one of our reports" in cli_here("report", "published", "--out", ".", code=2).stderr
    assert Path("index.html").read_text() == "my home page"


def test_a_results_directory_of_that_name_keeps_its_meaning():
    fill("published", mine())
    assert list(analysis.load("published").studies) == ["mine"]
    assert "published:swr" in analysis.load("published", published=True).studies["mine"].stages


def test_a_copy_is_not_computed_again_and_packs_to_the_same_bytes(source):
    assert json_here("merge", "published", "--out", "copy")["copied"] == 3 * SEEDS
    assert packed(analysis.load("copy")) == packed(source)
    assert {run.seed for run in fill("copy", "mnist-small", seeds=(1, SEEDS + 1), **PAPER)} == {1000 + SEEDS}
    assert "published" in set(analysis.list_cautions(analysis.load("copy"))["kind"])


@pytest.mark.parametrize(("tasks", "final", "shared"), [(TASKS, 3, 3), (5, 6, SEEDS)])
def test_a_study_is_paired_with_them_over_its_own_tasks_and_seeds(source, tasks, final, shared):
    fill("out", mine(tasks=tasks, final=final))
    results = analysis.load("out", published=True)
    assert list(results.studies["mine"].stages) == ["clip", "published:base", "published:swr"]

    def aucs(rows):
        return (
            rows[(rows["task"] < tasks) & (rows["seed"] < 1000 + shared)].groupby("seed")["accuracy"].mean()
        )

    ours, theirs = aucs(curves(results, "clip")), aucs(curves(source, "swr"))
    pair = analysis.compare(results, against="published:swr").set_index("first").loc["clip"]
    assert pair["seeds"] == shared
    assert pair["difference"] == pytest.approx((ours - theirs).mean(), abs=2**-15)
    assert pair["p"] == pytest.approx(stats.ttest_rel(ours, theirs).pvalue, abs=1e-3)
    assert ("shortened" in set(analysis.list_cautions(results)["kind"])) == (tasks < TASKS)


@pytest.mark.parametrize(("final", "shared"), [(2, 2), (SEEDS + 2, SEEDS)])
def test_they_get_the_seeds_that_both_have_and_no_more(final, shared):
    fill("out", mine(final=final))
    results = analysis.load("out", published=True)
    runs = results.runs_of(results.stage("published:swr"))
    assert [(run.seed, run.state) for run in runs] == [(1000 + seed, "done") for seed in range(shared)]


def test_they_are_judged_by_the_studys_metric_and_in_its_direction(source):
    fill("out", mine(final=SEEDS) | {"select": "loss"})
    results = analysis.load("out", published=True)
    table = analysis.summary(results).set_index("stage")
    assert set(table["mode"]) == {"min"}
    assert table["auc"]["published:swr"] == pytest.approx(curves(source, "swr")["loss"].mean(), rel=2**-10)
    assert len(pairs := analysis.compare(results)) == 3 and (pairs["difference"] < 0).all()


@pytest.mark.parametrize("name", ["a-search", "z-search"])
def test_they_have_the_papers_values_although_a_search_of_that_setting_is_published_too(
    source, tmp_path, name
):
    fill("search", mine(name) | {"stages": {"base": {"method": "base", "grid": {"lr": [0.3, 0.4]}}}})
    search = analysis.load("search")
    archive = published.pack(search.store, search.studies[name], search.runs()["run_id"])
    (tmp_path / f"package/{name}.tar.xz").write_bytes(archive)
    published.contents.cache_clear()
    fill("out", mine())
    rival = analysis.load("out", published=True).stage("published:base")
    assert rival.configs[0].values == source.stage("base").configs[0].values


def test_a_study_gets_the_searched_winners_of_the_benchmark_that_has_its_network(tmp_path):
    stages = {"l2": {"method": "l2", "grid": {"decay": [1e-5, 1e-4, 1e-3]}}}
    for name, width in (("a-narrow", 10), ("b-wide", 20)):
        train = made_up(lambda run, width=width: width / 100 + 0.25 * (run.values()["decay"] == 1e-4))
        fill("board", mine(name, setting="short-permuted", width=width) | {"stages": stages}, train=train)
    board = analysis.load("board")
    for name, record in board.studies.items():
        archive = published.pack(board.store, record, board.runs().query("study == @name")["run_id"])
        (tmp_path / f"package/leaderboard/{name}.tar.xz").write_bytes(archive)
    published.contents.cache_clear()
    assert list(analysis.load("published/leaderboard").studies) == ["a-narrow", "b-wide"]
    assert list(analysis.load("published").studies) == ["mnist-small"]
    assert "merge published/leaderboard" in cli_here("resume", "published/leaderboard", code=2).stderr

    fill("out", mine(setting="short-permuted", width=20))
    results = analysis.load("out", published=True)
    rival = analysis.summary(results).set_index("stage").loc["published:l2"]
    assert (rival["params"]["decay"], rival["seeds"]) == (1e-4, 3)
    assert rival["auc"] == pytest.approx(0.45, abs=1e-4)
    assert {run.phase for run in results.runs_of(results.stage("published:l2"))} == {"final"}


def test_a_users_own_run_of_the_same_configuration_is_not_taken_for_theirs():
    fill("out", "mnist-small", seeds=(1, 2), train=made_up(lambda run: 0.25), **PAPER)
    table = analysis.summary(analysis.load("out", published=True)).set_index("stage")["auc"]
    assert table["swr"] == 0.25 != table["published:swr"]


def test_the_report_ranks_and_draws_them_and_leaves_the_directory_as_it_was():
    fill("out", mine(tasks=5), train=made_up(lambda run: 0.99))
    page = Path(json_here("report", "out", "--published", "--out", "page")["report"]).read_text()
    assert "Base system (published)" in page and "cut to their first 5 tasks" in page
    assert "Beside the paper" not in page
    assert list(analysis.load("out").studies["mine"].stages) == ["clip"] and not Path("out/report").exists()


@pytest.mark.parametrize(
    ("study", "reason"),
    [
        (mine(setting="mnist-large"), "its setting is mnist-large, and they cover mnist-small"),
        (mine(width=20), "it has width=20, and they have width=10"),
        (mine(tasks=TASKS + 1), "it has 9 tasks, and they end after 8"),
        (mine(final=0), "none of its stages has reached final seeds"),
        (mine(seeds={"count_search": True}), "count_search"),
    ],
)
def test_a_study_that_does_not_agree_is_refused_or_warned_of(study, reason, caplog):
    fill("out", study)
    with pytest.raises(UserError, match=reason):
        analysis.load("out", published=True)
    fill("out", mine("other"))
    assert [s.study for s in analysis.load("out", published=True).stages if ":" in s.name] == ["other"] * 2
    assert reason in caplog.text


def test_other_data_is_refused():
    images = np.random.default_rng(0).integers(0, 256, (2000, 8, 8), dtype=np.uint8)
    labels = np.arange(2000) % 10
    np.savez("own.npz", x_train=images, y_train=labels, x_test=images[:10], y_test=labels[:10])
    fill("out", mine(), data_dir="own.npz")
    with pytest.raises(UserError, match=r"its data .* is not theirs"):
        analysis.load("out", published=True)
