from tune_plasticity.study.execute.display import Display
from tune_plasticity.study.execute.progress import Progress, Timing, task_costs


def test_a_stage_that_has_not_begun_costs_what_its_setting_does_or_else_the_usual_run():
    costs = task_costs(
        [
            Timing("long tasks", run_length=50, tasks=100, seconds=100),
            Timing("long tasks", run_length=50, tasks=50, seconds=200),
            Timing("long tasks", run_length=10, tasks=0, seconds=0),
            Timing("short tasks", run_length=500, tasks=0, seconds=0),
        ]
    )
    assert costs == [1, 4, 2, 100 / 500]


def test_a_launch_with_runs_going_is_not_shown_as_complete(capsys):
    Display().show(Progress(861, 865, running=2, stalled=0, failed=0, share=0.996, seconds_left=300))
    assert " 99% 861/865 runs" in capsys.readouterr().err
