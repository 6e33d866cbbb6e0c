"""Running studies from Python. The `run` command calls `run` too."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tune_plasticity.analysis.results import Results
from tune_plasticity.config.problems import find_setting
from tune_plasticity.config.study_file import StudySource
from tune_plasticity.errors import UserError
from tune_plasticity.plugins.loading import Plugins, read_code
from tune_plasticity.study.execute import launch
from tune_plasticity.study.execute.launch import Launch, LaunchSummary
from tune_plasticity.study.plan.plugins import with_registered
from tune_plasticity.study.plan.requests import Options

if TYPE_CHECKING:
    from ray.tune import Callback, ResultGrid, Trainable


class RunsFailed(UserWarning):
    """Some runs failed. The others are stored, and the results say what is incomplete."""


class LaunchResults(Results):
    """A directory's results, with what the call that returns them did under `launch`."""

    def __init__(self, directory: str, summary: LaunchSummary) -> None:
        super().__init__(directory)
        self.launch = summary


def run(
    study: StudySource | Sequence[StudySource],
    out: str | os.PathLike[str] = "results",
    *,
    set: Mapping[str, Any] | None = None,
    stage: str | Sequence[str] | None = None,
    seeds: tuple[int, int] | None = None,
    paper_winners: bool = False,
    race: bool | None = None,
    tolerance: float | None = None,
    recompute: str | Sequence[str] | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    download: bool = False,
    address: str | None = None,
    workers: int | None = None,
    checkpoint_seconds: float = 30.0,
    tensorboard: bool = False,
    callbacks: Sequence["Callback"] = (),
    report: bool = True,
) -> LaunchResults:
    """Compute what `out` lacks of a study, as `tune-plasticity run` does.

    Bad input raises `UserError`, and failed runs give a warning. After that, or a `KeyboardInterrupt`, the same
    call carries on from the checkpoints.

    Args:
        study: A built-in study's name, a study file's path, a dict with such a file's content, or a list of
            these.
        out: The results directory.
        set: Values for every stage that has the key, such as `{"tasks": 100}`.
        stage: Only this stage or these, and those that they build on.
        seeds: The numbers of seeds for each search point and for each winner, such as `(3, 10)`.
        paper_winners: Runs the paper's winners in place of each search.
        race: Whether to race the search seeds. By default, as the study says.
        tolerance: How much a race may lose.
        recompute: A stage or several, whose stored runs are replaced.
        data_dir: Where the data is.
        download: Whether to fetch the data if it is missing.
        address: A Ray cluster to join, or `"auto"`.
        workers: How many of this machine's cores to use. By default, all.
        checkpoint_seconds: The time between a run's checkpoints.
        tensorboard: Whether to write each task's metrics under `tensorboard/`.
        callbacks: Ray Tune's, such as a tracker's logger.
        report: Whether to write the report.

    Returns:
        The directory's results. Their `launch.computed` and `launch.failed` count this call's runs.
    """
    if not isinstance(out, str | os.PathLike):
        raise UserError(f"out takes a folder, or an s3:// or gs:// URI, but got {out!r}.")
    if not isinstance(race, bool | None):
        raise UserError(f"race takes True, False, or None for what the study says, but got {race!r}.")
    directory = os.fspath(out)
    options = Options(
        _values(set),
        _seeds(seeds),
        _stages(stage, "stage"),
        paper_winners,
        race,
        _tolerance(tolerance),
        _stages(recompute, "recompute"),
    )
    place = Launch(data_dir, download, address, workers, checkpoint_seconds, tensorboard, callbacks)
    summary = launch.run(_sources(study), directory, options, place)
    if summary.trouble:
        warnings.warn(f"{summary.trouble} The same call tries again.", RunsFailed, stacklevel=2)
    if report:
        from tune_plasticity.analysis.report.writing import write_report

        place.display.say(f"Report: {write_report(directory)}")
    return LaunchResults(directory, summary)


def import_tune(
    source: "ResultGrid | str | os.PathLike[str]",
    out: str | os.PathLike[str] = "results",
    name: str | None = None,
    *,
    plugins: Sequence[str | os.PathLike[str]] = (),
) -> Results:
    """Make a study of what our Trainables did in a `tune.Tuner` of your own.

    Each method becomes a stage, whose points are its trials. A trial that was stopped early is kept, and cannot win.
    One whose values changed on the way is left out.

    Args:
        source: What `Tuner.fit` returned, or the experiment's folder.
        out: The results directory. It may hold other studies.
        name: Of the study. By default, the experiment's.
        plugins: The plug-in files that the trials used. What was registered in Python must be so here too.

    Returns:
        The directory's results. `tune-plasticity rerun` gives the winners fresh seeds.
    """
    from tune_plasticity.study.importing import import_trials

    folder = getattr(source, "experiment_path", source)
    if not isinstance(folder, str | os.PathLike):
        raise UserError(f"import_tune takes a ResultGrid or an experiment's folder, but got {source!r:.80}.")
    scheme = {"s3": "s3://", "gcs": "gs://"}.get(
        getattr(getattr(source, "filesystem", None), "type_name", ""), ""
    )
    import_trials(scheme + os.fspath(folder), os.fspath(out), name, plugins)
    return Results(out)


def trainable(setting: str, *, plugins: Sequence[str | os.PathLike[str]] = ()) -> "type[Trainable]":
    """A Ray Tune Trainable for any problem, whose config is as for `PermutedMNIST`.

    Args:
        setting: The problem's name.
        plugins: Files to load. They travel to the workers, and so does all that this process has registered.

    Returns:
        A class for `tune.Tuner`.
    """
    from tune_plasticity.trainables.standalone import ProblemTrainable

    carried = Plugins(with_registered(read_code([os.fspath(path) for path in plugins], Path.cwd())))
    with carried.active():
        find_setting(setting)
    return type(
        "Trainable",
        (ProblemTrainable,),
        {"default_setting": setting, "plugins": carried, "__module__": "__main__"},
    )


def _sources(study: object) -> list[StudySource]:
    given: list[Any] = list(study) if isinstance(study, list | tuple) else [study]
    if not given or not all(isinstance(one, str | os.PathLike | Mapping) for one in given):
        raise UserError(f"study takes a name, a path, a dict, or a list of these, but got {study!r}.")
    return given


def _values(given: object) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise UserError(f"set takes a dict, such as {{'tasks': 100}}, but got {given!r}.")
    return {key: _plain(value) for key, value in (given or {}).items()}


def _seeds(given: object) -> tuple[int, int] | None:
    if given is None:
        return None
    match [_plain(number) for number in given] if isinstance(given, list | tuple) else None:
        case [int(search), int(final)] if search >= 1 and final >= 0:
            return search, final
    raise UserError(
        f"seeds takes (search, final) with at least 1 search seed, such as (3, 10), but got {given!r}."
    )


def _stages(given: object, keyword: str) -> list[str]:
    names: list[Any] = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise UserError(f"{keyword} takes a stage's name or a list of names, but got {given!r}.")
    return names


def _tolerance(given: object) -> float | None:
    number = _plain(given)
    if number is None or (isinstance(number, int | float) and 0 <= number < math.inf):
        return number
    raise UserError(f"tolerance takes a number of at least 0, such as 0.001, but got {given!r}.")


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's."""
    return value.item() if getattr(value, "shape", None) == () else value
