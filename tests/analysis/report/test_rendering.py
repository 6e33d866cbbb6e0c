"""A report's figures, when helpers render them and when they are kept from the last report."""

import contextlib
import os

import matplotlib
import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure
from stores import fill

from tune_plasticity import analysis
from tune_plasticity.analysis.plots import style
from tune_plasticity.analysis.report import rendering, small_font


def study(name, final=2):
    stages = {"base": {"method": "base"}}
    return {
        "name": name,
        "setting": "permuted-labels",
        "set": {"tasks": 1},
        "seeds": {"final": final},
        "stages": stages,
    }


def test_only_what_has_changed_is_drawn_again(tmp_path, monkeypatch):
    drawn = []

    def add(self, name, figure, dpi, vector):
        drawn.append(name)
        self._done[name] = dict.fromkeys(style.FORMATS, f"{name} {figure.caption}".encode())

    def report():
        drawn.clear()
        analysis.write_report(tmp_path)
        return [name for name in drawn if name.endswith("--curves")]

    monkeypatch.setattr(rendering.Renderer, "add", add)
    fill(tmp_path, study("a"), study("b"))
    assert report() == ["a--curves", "b--curves"]
    files = {path: path.read_bytes() for path in tmp_path.glob("report/a--*")}
    assert report() == drawn == []
    fill(tmp_path, study("b", final=3))
    assert report() == ["b--curves"]
    (tmp_path / "report/a--curves.svg").write_text("edited")
    assert report() == drawn == ["a--curves"]
    assert files == {path: path.read_bytes() for path in tmp_path.glob("report/a--*")}


@pytest.mark.parametrize("dies", [False, True])
def test_a_helper_renders_the_same_files_and_is_not_missed_if_it_dies(tmp_path, monkeypatch, dies):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    fill(tmp_path, study("a"))
    figure = analysis.plot_curves(analysis.load(tmp_path), "a")
    with contextlib.closing(rendering.Renderer()) as renderer:
        renderer.add("one", figure, 50)
        if dies:
            renderer._helpers[0].kill()
        assert bool(renderer._out["one"][0].result()) != dies
        found = renderer.finish()["one"]
    assert found["png"] == rendering.render(figure, "png", 50) and found["pdf"].startswith(b"%PDF")


def labelled(words, **font):
    figure = Figure()
    figure.add_subplot().plot([-1, 2.5])
    figure.suptitle(words, **font)
    return figure


def test_the_small_font_draws_what_the_whole_one_does():
    figure = labelled("AVAST, Today: 7 ± 1")
    whole = rendering.render(figure, "png")
    with matplotlib.rc_context(small_font.settings_for(figure)):
        assert font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).num_glyphs < 200
        assert rendering.render(figure, "png") == whole


@pytest.mark.parametrize(
    ("words", "font"), [("λ", {}), ("$x^2$", {}), ("x", {"weight": "bold"}), ("x", {"family": "serif"})]
)
def test_text_that_needs_more_keeps_the_whole_font(words, font):
    assert small_font.settings_for(labelled(words, **font)) == {}
