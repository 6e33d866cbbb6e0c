"""A report's figures, when helpers render them and when they are kept from the last report."""

import contextlib
import io
import os

import matplotlib
import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from stores import fill

from tune_plasticity import analysis
from tune_plasticity.analysis.plots import style, text_sizes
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
        if dies:
            renderer._helpers[0].process.kill()
        renderer.add("one", figure, 50)
        assert bool(renderer._out["one"][0].result()) != dies
        found = renderer.finish()["one"]
    here = rendering._in_each_format(analysis.plot_curves(analysis.load(tmp_path), "a"), 50)
    assert found["png"] == here["png"] and found["pdf"].startswith(b"%PDF") and b"<svg" in found["svg"]


def test_each_of_many_figures_comes_back_under_its_own_name(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.setattr(rendering, "_QUEUED", 4)
    with contextlib.closing(rendering.Renderer()) as renderer:
        for width in range(1, 10):
            renderer.add(str(width), Figure((width, 1)), 10, vector=width % 2 == 1)
            if width == 4:
                assert all(future.result() for future, _ in renderer._out.values())  # from the helper
        found = renderer.finish()
    assert len(found) == 9
    for name, files in found.items():
        assert Image.open(io.BytesIO(files["png"])).size == (10 * int(name), 10)
        assert set(files) == ({"png", "pdf", "svg"} if int(name) % 2 else {"png"})


def test_the_small_png_is_the_figure_on_white(tmp_path):
    fill(tmp_path, study("a"))
    figure = analysis.plot_curves(analysis.load(tmp_path), "a")
    files = (style.render(figure, "png", 240), rendering._in_each_format(figure, 240)["png"])
    whole, small = (np.asarray(Image.open(io.BytesIO(file)).convert("RGB"), int) for file in files)
    assert np.quantile(abs(whole - small), 0.999) < 16 and (small[(whole == 255).all(axis=2)] == 255).all()
    assert len(files[1]) < len(files[0]) / 2


def test_labels_stay_where_matplotlib_put_them():
    figure = labelled("title")
    figure.axes[0].set(xlabel="across", ylabel="up")
    files = rendering._in_each_format(figure, 240)
    assert rendering._png(figure) == files["png"]


@pytest.mark.parametrize("settings", [{}, {"font.sans-serif": ["DejaVu Serif"]}, {"figure.dpi": 50}])
def test_a_size_is_shared_only_under_the_same_settings(settings):
    def width(canvas):
        canvas(figure := Figure())
        return figure.text(0, 0, "Online accuracy").get_window_extent().width

    usual = width(text_sizes.Canvas)
    with matplotlib.rc_context(settings):
        assert width(text_sizes.Canvas) == width(FigureCanvasAgg)
        assert (width(text_sizes.Canvas) == usual) == (not settings)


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
