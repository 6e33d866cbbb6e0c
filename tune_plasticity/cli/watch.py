"""The commands that look into a directory. All are safe during a run."""

from __future__ import annotations

import dataclasses
import sys
import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tune_plasticity.cli import options as o
from tune_plasticity.cli.printing import cell, console, duration, print_json, print_table

if TYPE_CHECKING:
    from tune_plasticity.analysis.results import Results, RunInfo, Winner

_WATCH_SECONDS = 3.0


def status(
    directory: o.Directory,
    watch: Annotated[bool, typer.Option("--watch", help="Refresh until the launch ends.")] = False,
    json: o.Json = False,
) -> None:
    """Show progress by stage, the best so far, failures with their causes, and time left."""
    from tune_plasticity.analysis.results import load

    while True:
        results = load(directory)
        again = watch and results.busy
        if json and not again:
            print_json(_status_json(results))
        elif not json:
            if watch and sys.stdout.isatty():
                console().clear()
            _print_status(results)
        if not again:
            return
        sys.stdout.flush()
        time.sleep(_WATCH_SECONDS)


def _status_json(results: Results) -> dict[str, Any]:
    stages = []
    for stage in results.stages:
        winner = results.winner(stage)
        names = {
            "study": stage.study,
            "stage": stage.name,
            "method": stage.method,
            "waiting_for": stage.waiting_for,
        }
        stages.append(names | {"runs": results.counts([stage]), "best": winner and winner_json(winner)})
    return {
        "runs": results.counts(),
        "active": results.busy,
        "seconds_left": results.activity.seconds_left if results.busy else None,
        "stages": stages,
        "failures": [
            {"study": run.study, "stage": run.stage, "seed": run.seed, "run_id": run.run_id}
            | results.activity.failures[run.run_id].model_dump()
            for run in _failed(results)
        ],
    }


def _print_status(results: Results) -> None:
    totals = results.counts()
    states = [state for state, count in totals.items() if count or state != "stopped"]
    rows = []
    for stage in results.stages:
        counts, winner = results.counts([stage]), results.winner(stage)
        waiting = stage.waiting_for and "waits for " + ", ".join(
            name.split("/")[1] for name in stage.waiting_for
        )
        best_so_far = [f"{winner.auc:.4f}", winner.params] if winner else [None, waiting or None]
        rows.append([stage.study, stage.name, *(counts[state] for state in states), *best_so_far])
    print_table(["study", "stage", *states, "AUC", "best so far"], rows)
    print("\nRuns: " + ", ".join(f"{totals[state]} {state}" for state in states) + ".")
    print_failures(results)
    if results.busy:
        left = results.activity.seconds_left
        print(f"Running on {results.activity.host}" + (f", about {duration(left)} left." if left else "."))
    elif totals["pending"] or totals["failed"]:
        print("Nothing is running. `tune-plasticity resume` with this directory carries on.")


def _failed(results: Results) -> list[RunInfo]:
    runs = (run for stage in results.stages for run in results.runs_of(stage) if run.state == "failed")
    return list({run.run_id: run for run in runs}.values())


def print_failures(results: Results) -> None:
    by_cause: dict[tuple[str, str], list[RunInfo]] = {}
    for run in _failed(results):
        by_cause.setdefault(
            (f"{run.study}/{run.stage}", results.activity.failures[run.run_id].cause), []
        ).append(run)
    for (stage, cause), runs in by_cause.items():
        print(
            f"Failed in {stage}, {len(runs)} of its runs: {cause}\n  For the traceback, `show` {runs[0].run_id}"
        )


def best(directory: o.Directory, json: o.Json = False) -> None:
    """Show each stage's winner, with its AUC over the final seeds once there are any."""
    from tune_plasticity.analysis.results import load

    results = load(directory)
    if json:
        print_json([winner_json(winner) for winner in results.winners()])
    else:
        print_winners(results, results.winners())


def winner_json(winner: Winner) -> dict[str, Any]:
    return {key: value for key, value in dataclasses.asdict(winner).items() if key != "config"}


def print_winners(results: Results, winners: list[Winner]) -> None:
    if not winners:
        print("No run has finished yet.")
    for name in dict.fromkeys(winner.study for winner in winners):
        own, data = [winner for winner in winners if winner.study == name], results.studies[name].request.data
        tasks = "/".join(map(str, sorted({results.studies[name].stages[w.stage].tasks for w in own})))
        print(f"\n{name}: {tasks} tasks on {data.description}")
        print_table(["stage", "AUC", "± s.e.", "seeds", "winner", "notes"], map(_winner_row, own))
        if data.sample:
            print("This is a sample of MNIST. It shows the effect, and is not the paper's result.")
    print()


def _winner_row(winner: Winner) -> list[Any]:
    notes = [f"{key} is the {end} tried" for key, end in winner.edges.items()]
    notes += [f"{winner.diverged} diverged"] if winner.diverged else []
    notes += [f"INCOMPLETE: {winner.note}"] if winner.note else []
    error = None if winner.stderr is None else f"{winner.stderr:.4f}"
    return [
        winner.stage,
        f"{winner.auc:.4f}",
        error,
        f"{winner.seeds} {winner.phase}",
        winner.params,
        "; ".join(notes),
    ]


def show(
    directory: o.Directory,
    run: Annotated[
        str, typer.Argument(metavar="RUN", help="A run's id, or STAGE or STUDY/STAGE for its winner.")
    ],
    seed: Annotated[int | None, typer.Option(help="With a stage: this seed.")] = None,
    set_: Annotated[
        list[str] | None, typer.Option("--set", help="With a stage: the point with KEY=VALUE.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Show one run's configuration and curve."""
    from tune_plasticity.analysis.results import load

    results = load(directory)
    found = results.find_run(run, o.parse_values(set_), seed)
    stored = results.store.read_run(found.run_id)
    rows = stored.table.slice(0, found.tasks).to_pylist() if stored else []
    values = results.studies[found.study].stages[found.stage].configs[found.config].values
    config = {
        "setting": results.studies[found.study].setting,
        "method": found.method,
        "seed": found.seed,
    } | values
    failure = results.activity.failures.get(found.run_id) if found.state == "failed" else None
    if json:
        facts = {key: getattr(found, key) for key in ("run_id", "study", "stage", "phase", "state", "auc")}
        extra = {
            "machines": stored.about["machines"] if stored else [],
            "failure": failure and failure.model_dump(),
        }
        print_json(facts | {"config": config, "tasks": rows} | extra)
        return
    print(f"{found.run_id} in {found.study}/{found.stage}: {found.state}, {len(rows)} of {found.tasks} tasks")
    print(cell(config) + "\n")
    print_tasks(rows)
    print(failure.details if failure else "" if found.auc is None else f"\nAUC {found.auc:.4f}")


def print_tasks(rows: list[dict[str, Any]]) -> None:
    if rows:
        keys = [key for key, value in rows[0].items() if not isinstance(value, list)]
        print_table(keys, ([row.get(key) for key in keys] for row in rows))
