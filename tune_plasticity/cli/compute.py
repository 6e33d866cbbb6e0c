"""The commands that change a directory's runs."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tune_plasticity.cli import options as o
from tune_plasticity.cli.printing import chatter_to_stderr, print_json, say
from tune_plasticity.cli.watch import print_failures, print_winners, winner_json
from tune_plasticity.errors import command
from tune_plasticity.text import count

if TYPE_CHECKING:
    from tune_plasticity.api import LaunchResults

_CHECKPOINT_SECONDS = 30.0

#: A results directory, and the call that computes in it when given the keywords of a `Launch`.
Work = tuple[str, Callable[..., "LaunchResults"]]


def _launch(
    work: Work,
    data_dir: o.DataDir = None,
    download: o.Download = False,
    address: o.Address = None,
    workers: o.Workers = None,
    checkpoint_seconds: o.CheckpointSeconds = _CHECKPOINT_SECONDS,
    tensorboard: o.TensorBoard = False,
    report: o.Report = True,
    json: o.Json = False,
) -> None:
    from tune_plasticity.study.execute.interrupts import Interrupted, Interrupts

    directory, start = work
    resume_command = command(
        "resume",
        f"./{directory}" if directory.startswith("-") else directory,
        data_dir=data_dir,
        download=download,
        address=address,
        workers=workers,
        checkpoint_seconds=None if checkpoint_seconds == _CHECKPOINT_SECONDS else checkpoint_seconds,
        tensorboard=tensorboard,
        no_report=not report,
    )
    try:
        with Interrupts():
            with chatter_to_stderr():
                results = start(
                    data_dir=data_dir,
                    download=download,
                    address=address,
                    workers=workers,
                    checkpoint_seconds=checkpoint_seconds,
                    tensorboard=tensorboard,
                )
            _conclude(directory, results, report, json)
    except Interrupted as stop:
        say(f"Stopped. Finished runs and checkpoints are kept. To carry on:\n  {resume_command}")
        raise typer.Exit(stop.exit_code) from None
    if results.launch.trouble:
        say(f"error: {results.launch.trouble} To try again:\n  {resume_command}")
        raise typer.Exit(1)


def _conclude(directory: str, results: "LaunchResults", report: bool, json: bool) -> None:
    outcome = results.launch
    winners = [w for w in results.winners() if f"{w.study}/{w.stage}" in outcome.stages]
    if outcome.computed or outcome.failed:
        say(f"Computed {count(outcome.computed, 'run')}.")
    else:
        say("Nothing was missing.")
    if not json:
        print_winners(results, winners)
        print_failures(results)
    page = None
    if report:
        from tune_plasticity.analysis.report.writing import write_report
        from tune_plasticity.study.execute.crashes import keeping_crash

        with chatter_to_stderr(), keeping_crash(results.store):
            page = write_report(directory)
    if json:
        summary = {"computed": outcome.computed, "runs": results.counts(), "report": page}
        print_json(summary | {"winners": [winner_json(winner) for winner in winners]})
    elif page:
        print(f"Report: {page}")


def _launching(describe: Callable[..., Work]) -> Callable[..., None]:
    """A command with the flags of `describe`, which says what to compute, and of `_launch`, which does it."""
    own = list(inspect.signature(describe).parameters.values())
    shared = list(inspect.signature(_launch).parameters.values())[1:]

    @functools.wraps(describe)
    def launching(**given: Any) -> None:
        _launch(describe(**{flag.name: given.pop(flag.name) for flag in own}), **given)

    launching.__annotations__ = {flag.name: flag.annotation for flag in own + shared}
    launching.__dict__["__signature__"] = inspect.Signature(own + shared)
    return launching


@_launching
def run(
    studies: o.Studies,
    out: o.Out = "results",
    set_: o.Set = None,
    stage: o.Stages = None,
    seeds: o.Seeds = None,
    paper_winners: o.PaperWinners = False,
    race: o.Race = None,
    tolerance: o.Tolerance = None,
    recompute: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STAGE", help="Compute a stage's runs again; the old go to DIR/replaced. Repeats."
        ),
    ] = None,
) -> Work:
    """Run studies and write the report. Run again, it does only what is missing."""
    from tune_plasticity import api

    warnings.simplefilter("ignore", api.RunsFailed)  # the command ends with an error of its own
    return out, functools.partial(
        api.run,
        studies,
        out,
        set=o.parse_values(set_),
        stage=stage,
        seeds=o.parse_seeds(seeds),
        paper_winners=paper_winners,
        race=race,
        tolerance=tolerance,
        recompute=recompute,
        report=False,  # it comes after the winners have been printed
    )


def _resume(directory: str, rerun: tuple[Any, ...] | None, **place: Any) -> "LaunchResults":
    from tune_plasticity.api import LaunchResults
    from tune_plasticity.study.execute import launch

    return LaunchResults(
        directory, launch.resume(directory, launch.Launch(**place), launch.Rerun(*rerun) if rerun else None)
    )


@_launching
def resume(directory: o.Directory) -> Work:
    """Carry on with what DIR was asked to do, and try failed runs again."""
    return directory, functools.partial(_resume, directory, None)


@_launching
def rerun(
    directory: o.Directory,
    seeds: Annotated[int, typer.Option(min=1, help="How many final seeds each winner should have.")],
    stage: Annotated[list[str] | None, typer.Option("--stage", help="Only this stage. Repeats.")] = None,
    top: Annotated[
        int | None, typer.Option(min=1, metavar="K", help="The K best points, not only the winner.")
    ] = None,
) -> Work:
    """Bring the winners to a number of final seeds."""
    return directory, functools.partial(_resume, directory, (seeds, stage or (), top))


def merge(
    sources: Annotated[
        list[str], typer.Argument(metavar="DIR...", help="Results directories; left unchanged.")
    ],
    out: o.Out,
    json: o.Json = False,
) -> None:
    """Copy the studies and runs of several directories into one."""
    from tune_plasticity.study.merge import merge as merge_into

    with chatter_to_stderr():
        copied, notes = merge_into(sources, out)
    if json:
        print_json({"copied": copied, "notes": notes})
    else:
        summary = f"Copied {count(copied, 'run')}. `status` shows what is missing, and `resume` does it."
        print(*notes, summary, sep="\n")


def import_(
    folder: Annotated[str, typer.Argument(help="The folder of one experiment of Ray Tune; left unchanged.")],
    out: o.Out = "results",
    name: Annotated[str | None, typer.Option(help="Of the study. By default, the folder's.")] = None,
    plugin: o.Plugins = None,
    json: o.Json = False,
) -> None:
    """Make a study of what our Trainables did in a Tuner of your own."""
    from tune_plasticity.analysis.results import load
    from tune_plasticity.study.importing import import_trials

    with chatter_to_stderr():
        study = import_trials(folder, out, name, plugin or ())
    results = load(out)
    winners = [winner for winner in results.winners() if winner.study == study]
    if json:
        print_json({"study": study, "winners": [winner_json(winner) for winner in winners]})
    else:
        print_winners(results, winners)
        print(f"To give the winners fresh seeds:\n  {command('rerun', results.out, seeds=20)}")
