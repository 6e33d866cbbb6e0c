"""Turning figures into files, which is most of a report's work, on the other cores too.

The helpers are plain processes: those of `multiprocessing` would run the user's script again, or fork Ray's threads.
"""

import contextlib
import gc
import io
import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import cloudpickle
import matplotlib.style
from matplotlib.figure import Figure
from PIL import Image

from tune_plasticity.analysis.plots.style import render, settings, using
from tune_plasticity.analysis.report import small_font

Rendered = dict[str, bytes]  # by format

_QUEUED = 16  # figures, so that the helpers have work while this process makes tables
_MOST_HELPERS = 3  # more would wait for the figures to be laid out


class _Job(NamedTuple):
    figure: Figure
    dpi: int
    vector: bool


def _in_each_format(figure: Figure, dpi: int, vector: bool = True) -> Rendered:
    figure.set_dpi(dpi)
    rendered = {"png": _png(figure)}  # which gives the ticks their text, and the axes' labels their places
    if vector:
        _pin_labels(figure)
        with matplotlib.rc_context(small_font.settings_for(figure)):
            rendered["pdf"] = render(figure, "pdf", dpi)
        rendered["svg"] = render(figure, "svg", dpi)
    return rendered


def _png(figure: Figure) -> bytes:
    """In 256 colours, which take a third of the room. The page holds each one again."""
    figure.savefig(pixels := io.BytesIO(), format="rgba", dpi=figure.dpi)
    whole = Image.frombuffer("RGBA", figure.canvas.get_width_height(), pixels.getvalue()).convert("RGB")
    few = whole.quantize(method=Image.Quantize.FASTOCTREE)
    # Each colour is a mean of its neighbours, which would leave white a little grey.
    few.putpalette([255 if level > 252 else level for level in few.getpalette() or ()])
    few.save(file := io.BytesIO(), "png", compress_level=3, dpi=(figure.dpi, figure.dpi))
    return file.getvalue()


def _pin_labels(figure: Figure) -> None:
    """Or each format would work out and measure all ticks once more, to place them."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            in_axes = axis.label.get_transform() - axes.transAxes
            axis.set_label_coords(*in_axes.transform(axis.label.get_position()))


class _Helper:
    """It ends with its input, and a session of its own spares it Ctrl-C."""

    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, sys.path)))},
            start_new_session=True,
            pipesize=1 << 20,
        )
        self._sending, self._receiving = threading.Lock(), threading.Lock()

    def ask(self, job: _Job) -> Rendered:
        """Nothing, if it fails. Two threads may ask at once, so that it finds its next job waiting."""
        assert self.process.stdin and self.process.stdout
        try:
            sent = cloudpickle.dumps(tuple(job))
        except (TypeError, RuntimeError, pickle.PicklingError):  # or something that it shares has changed
            return {}
        try:
            with contextlib.ExitStack() as turn:
                with self._sending:
                    self.process.stdin.write(sent)
                    self.process.stdin.flush()
                    turn.enter_context(self._receiving)
                return dict(pickle.load(self.process.stdout))
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.process.kill()
            return {}


class Renderer:
    """`add` the figures, and `finish`. What no helper is free for, or what one fails at, is rendered here."""

    def __init__(self) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self._room = min(cores - 1, _MOST_HELPERS)
        self._threads, self._helpers = ThreadPoolExecutor(max(1, 2 * self._room)), list[_Helper]()
        self._idle: queue.SimpleQueue[_Helper] = queue.SimpleQueue()
        self._done: dict[str, Rendered] = {}
        self._out: dict[str, tuple[Future[Rendered], _Job]] = {}
        self._start_helper()

    def add(self, name: str, figure: Figure, dpi: int, vector: bool = True) -> None:
        """As PNG, and with `vector` as PDF and SVG too."""
        self._start_helper()
        for earlier in [earlier for earlier, (future, _) in self._out.items() if future.done()]:
            self._collect(earlier)
        job = _Job(figure, dpi, vector)
        if self._helpers and len(self._out) < _QUEUED:
            self._out[name] = self._threads.submit(self._ask, job), job
        else:
            self._done[name] = _in_each_format(*job)

    def _start_helper(self) -> None:
        if len(self._helpers) < self._room:
            with contextlib.suppress(OSError):
                self._helpers.append(helper := _Helper())
                for _ in range(2):
                    self._idle.put(helper)

    def _ask(self, job: _Job) -> Rendered:
        helper = self._idle.get()
        try:
            return helper.ask(job)
        finally:
            self._idle.put(helper)

    def _collect(self, name: str) -> None:
        future, job = self._out.pop(name)
        self._done[name] = (not future.cancel() and future.result()) or _in_each_format(*job)

    def finish(self) -> dict[str, Rendered]:
        """This process begins at the queue's end. It leaves the quick jobs for last, so that all finish together."""
        for name, (future, _) in sorted(self._out.items(), key=lambda item: item[1][1].vector)[::-1]:
            if future.cancel():
                self._collect(name)
        for name in list(self._out):
            self._collect(name)
        return self._done

    def close(self) -> None:
        for helper in self._helpers:
            helper.process.kill()
        self._threads.shutdown(cancel_futures=True)
        for helper in self._helpers:
            with contextlib.suppress(OSError), helper.process:
                pass


def _serve() -> None:
    """A figure that warns comes back empty, so that the user's process meets the warning."""
    gc.set_threshold(200_000)
    matplotlib.style.use("default")
    with using(settings()):  # what the first figure would have to import and look up
        _in_each_format(Figure().add_subplot().figure.figure, 10)
    while True:
        job = pickle.load(sys.stdin.buffer)
        with warnings.catch_warnings(record=True) as warned:
            rendered = _in_each_format(*job)
        pickle.dump({} if warned else rendered, sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    _serve()
