"""`kill -9` at random moments."""

import random
import time

import pytest
from commands import all_runs, bits, cli, launch, wait_for
from stores import fill, real

from tune_plasticity.store.directory import Store

pytestmark = pytest.mark.slow

INTERVAL = 0.3


def stored_tasks(directory):
    return {run.run_id: run.tasks_done for run in all_runs(directory)}


def test_twenty_kills_change_nothing(tmp_path, small_study):
    chance, out = random.Random(0), tmp_path / "out"
    fill(tmp_path / "undisturbed", small_study, train=real, values={"tasks": 1200})
    command = ["run", small_study, "--out", out, "--set", "tasks=1200"]
    for kill in range(20):
        before = stored_tasks(out)
        with launch(*command, "--no-report", "--checkpoint-seconds", INTERVAL) as driver:
            if kill % 4 == 3:  # during start-up
                time.sleep(chance.uniform(0, 5))
            else:
                driver.wait_for(lambda before=before: sum(stored_tasks(out).values()) > sum(before.values()))
                time.sleep(chance.uniform(0, 1))
            assert driver.process.poll() is None
            if chance.random() < 0.5:
                driver.process.kill()
                wait_for(lambda: not driver.family(), timeout=90)
        after = stored_tasks(out)
        assert all(after[name] >= tasks for name, tasks in before.items())
        for name in (name for name, tasks in after.items() if tasks):  # what is reported can be resumed from
            assert len(Store(out).read_checkpoint(name).rows) >= after[name]
        print(f"kill {kill}: {sum(after.values())} tasks are stored")
        command = ["resume", out]
    cli(*command, "--no-report")
    assert bits(out) == bits(tmp_path / "undisturbed")
