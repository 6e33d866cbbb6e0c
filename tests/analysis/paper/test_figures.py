"""The paper's figures, on made-up results."""

import re
import shlex

import numpy as np
import pytest
from stores import fill, made_up
from support import shared

from tune_plasticity import analysis
from tune_plasticity.analysis.paper import figures
from tune_plasticity.store.directory import Store

STUDY = """
setting: mnist-small-ln
seeds: {final: 3}
stages:
  plain: {method: base}
  weights: {method: swr}
  units: {method: cbp}
  dormant: {method: redo}
"""


def test_the_figures_are_the_papers():
    assert figures.labels() == re.findall(r"\\label\{fig:(\w+)\}", shared("paper.tex").read_text())


def test_lines_of_different_scales_never_share_a_panel(build):
    build("mnist-small-ln", stages=["l2"], paper_winners=True, values={"tasks": 4}, seeds=(1, 2))
    figure = analysis.paper_figure(build(STUDY, values={"tasks": 6}), 2)
    (axes,) = figure.axes
    assert [len(line.get_xdata()) for line in axes.lines] == [6] * 4
    assert [line.get_color() for line in axes.lines] == ["#000000", "#E69F00", "#009E73", "#0072B2"]
    notes = " ".join(line.get_text() for line in figure.texts)
    assert "6 of its 1,000 tasks" in notes and "No results yet for: L2 regularization; Shrink" in notes


def test_the_named_command_supplies_what_a_figure_lacks(build):
    short = {"paper_winners": True, "values": {"tasks": 3}, "seeds": (1, 2)}
    row = analysis.paper_figures(build("mnist-small", stages=["base"], **short)).set_index("number").loc[13]
    (command,) = row.commands
    words = shlex.split(command)
    flags = " ".join(words[5:])
    assert row.state == "partial" and words[:3] == ["tune-plasticity", "run", "mnist-small"]
    assert flags.startswith("--set dataset=digits --set tasks=3 --seeds 1,2") and "--paper-winners" in flags
    results = build("mnist-small", stages=re.findall(r"--stage (\S+)", flags), **short)
    assert analysis.paper_figures(results).set_index("number").loc[13].state == "complete"


def test_an_empty_directory_names_a_command_for_every_figure_and_claim(tmp_path):
    Store(tmp_path).create()
    results = analysis.load(tmp_path)
    for table in (analysis.paper_figures(results), analysis.judge_claims(results)):
        assert table["commands"].map(len).min() > 0
    with pytest.raises(analysis.NoResults, match="tune-plasticity run cifar-vit-base --out"):
        analysis.paper_figure(results, "vit_base_systems")


def test_every_figure_is_labelled_and_fits_its_page(tmp_path):
    def train(run, data):
        extra = ("layer_norm_scale", "key_query_last_median", "key_query_mean", "mlp_median", "mlp_mean")
        return [row | dict.fromkeys(extra, row["loss"] ** 8) for row in made_up()(run, data)]

    settings = ("large", "large-ln", "small", "small-ln", "large-sgdw", "large-adamw")
    pinned = {"tasks": 2, "lr": 0.01, "period": 64, "maturity_threshold": 1}
    fill(tmp_path, *(f"mnist-{name}" for name in settings), train=train, values=pinned, seeds=(1, 1))
    transformers = ("cifar-vit", "cifar-vit-base", "cifar-vit-standard-ln")
    fill(tmp_path, *transformers, train=train, values={"tasks": 2}, seeds=(1, 1), paper_winners=True)
    results = analysis.load(tmp_path)
    assert list(analysis.paper_figures(results)["state"]) == ["complete"] * 18
    assert "no results" not in set(
        analysis.judge_claims(results).query("source != 'Table 6'")["at_this_scale"]
    )
    for number in range(1, 19):
        figure = analysis.paper_figure(results, number)
        assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)
        drawn, page = figure.get_tightbbox(), figure.bbox_inches
        assert page.contains(*drawn.min) and page.contains(*drawn.max), number


def test_a_few_very_poor_configurations_do_not_stretch_figure_9():
    results = analysis.load("published")
    aucs = analysis.sensitivity(results, "mnist-small-search/cbp")["auc"]
    figure = analysis.paper_figure(results, 9)
    axes = next(axes for axes in figure.axes if axes.get_title("left").endswith("Small network"))
    low, high = axes.get_ylim()
    assert aucs.min() < 0.2 and 0.7 < low < aucs.median() and high > 0.886
    assert len(np.concatenate([one.get_offsets() for one in axes.collections[-3:]])) == (aucs < low).sum() > 0
    assert "beyond the axis" in figure.caption
    with_norm = next(axes for axes in figure.axes if axes.get_title("left").endswith("layer norm"))
    assert analysis.sensitivity(results, "mnist-small-ln-search/redo")["auc"].min() < 0.55
    assert with_norm.get_ylim()[0] > 0.65
