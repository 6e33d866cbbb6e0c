"""What a launch shows on standard error: a bar on a terminal or in a notebook, and a line now and then in a log."""

import math
import sys
import time
from typing import Self

from rich import progress as bars
from rich.console import Console

from tune_plasticity.study.execute.progress import Progress
from tune_plasticity.text import count, duration

_LINE_SECONDS = 15.0


def _describe(progress: Progress) -> str:
    parts = [f"{progress.runs_ended:,}/{count(progress.runs, 'run')}"]
    if progress.failed:
        parts.append(f"{progress.failed:,} failed")
    if progress.runs_ended < progress.runs:
        parts.append(f"{progress.running:,} running" if progress.running else "waiting for a worker")
        if progress.stalled:
            parts.append(f"{progress.stalled:,} stalled")
        if progress.seconds_left is not None:
            parts.append(f"about {duration(progress.seconds_left)} left")
    return ", ".join(parts)


class Display:
    """Messages, with the progress below them."""

    def __init__(self) -> None:
        console = Console(stderr=True, markup=False, highlight=False, emoji=False, force_jupyter=False)
        columns = bars.BarColumn(), bars.TaskProgressColumn(), bars.TextColumn("{task.description}")
        self._bar = bars.Progress(*columns, console=console, transient=True, auto_refresh=False)
        self._task = self._bar.add_task("", total=1.0)
        self._in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        self._open_line = ""  # in a notebook, the line that the next one overwrites
        self._last_line = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar.live.is_started:
            self._bar.stop()
        self._end_line()

    def say(self, message: str) -> None:
        self._end_line()
        print(message, file=sys.stderr, flush=True)  # while its bar is up, Rich prints this above it

    def show(self, progress: Progress) -> None:
        share = min(progress.share, 0.99) if progress.running else progress.share  # or it rounds to 100%
        line = f"[{'#' * int(20 * share):.<20}] {share:4.0%} {_describe(progress)}"
        if self._in_notebook:
            print(f"\r{line:<{len(self._open_line)}}", end="", file=sys.stderr, flush=True)
            self._open_line = line
        elif self._bar.live.is_started or sys.stderr.isatty():
            self._bar.start()
            self._bar.update(self._task, completed=share, description=_describe(progress), refresh=True)
        elif time.monotonic() - self._last_line >= _LINE_SECONDS:
            self._last_line = time.monotonic()
            self.say(line)

    def _end_line(self) -> None:
        if self._open_line:
            self._open_line = ""
            print(file=sys.stderr, flush=True)
