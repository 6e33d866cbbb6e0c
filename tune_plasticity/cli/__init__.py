"""Argument parsing and printing. Each command imports what it needs when it runs, so that all start quickly."""

import atexit
import errno
import gc
import os
import re
import sys
from collections.abc import Callable
from typing import Any

import typer

from tune_plasticity import __version__
from tune_plasticity.cli import bench, catalog, check, compute, disk, outputs, runs, train, watch
from tune_plasticity.errors import UserError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "run": compute.run,
    "plan": catalog.plan,
    "check": check.check,
    "list": catalog.list_,
    "resume": compute.resume,
    "rerun": compute.rerun,
    "merge": compute.merge,
    "import": compute.import_,
    "remove": disk.remove,
    "clean": disk.clean,
    "status": watch.status,
    "runs": runs.runs,
    "best": watch.best,
    "show": watch.show,
    "report": outputs.report,
    "notebook": outputs.notebook,
    "export": outputs.export,
    "train": train.train,
    "bench": bench.bench,
}
for name, command in _COMMANDS.items():
    app.command(name)(command)


def _version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", is_eager=True, callback=_version, help="Show the version."
    ),
) -> None:
    """Find which method keeps a neural network learning, and with which hyper-parameters.

    Start with: tune-plasticity run quick --out results
    """


def flags_of(name: str) -> set[str]:
    group: Any = typer.main.get_command(app)
    return {flag for one in group.commands[name].params for flag in (*one.opts, *one.secondary_opts)}


def _whose_flags(message: str, name: str) -> str:
    """Commands share their errors, so one may advise a flag of `run` to a command that lacks it."""
    if name not in _COMMANDS or "`run`" in message:
        return ""
    advised = set(re.findall(r"--[\w-]+", re.sub(r"`\w[^`]*`|tune-plasticity .*", "", message)))
    lacking = ", ".join(sorted(advised & flags_of("run") - flags_of(name)))
    return lacking and f" `{name}` has no {lacking}: that is for the study's `run` command."


def main() -> None:
    gc.set_threshold(200_000)  # the usual 700 costs a tenth of an import, or of a figure
    atexit.register(gc.freeze)  # or Python spends a second on collecting what Ray and torch have imported
    try:
        try:
            app(prog_name="tune-plasticity")
        finally:
            sys.stdout.flush()
    except UserError as error:
        print(f"error: {error}{_whose_flags(str(error), ''.join(sys.argv[1:2]))}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:  # as after `| head`
        _drop_output()
        sys.exit(1)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        _drop_output()
        place = error.filename or "the output"
        print(
            f"error: cannot write {place}: {error.strerror}. Free some space, and try again.", file=sys.stderr
        )
        sys.exit(2)


def _drop_output() -> None:
    """Or Python would try to write it once more as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
