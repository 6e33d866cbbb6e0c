"""What the paper's Permuted MNIST studies ask of an engine."""

import math
from collections.abc import Iterator, Mapping

from tune_plasticity.config.paper import builtin_studies, make_run
from tune_plasticity.config.schema import Values
from tune_plasticity.config.study import Stage

MNIST_IMAGES = 60_000
#: The end of each key's grid at which a method replaces most. Other keys do not change its work.
_BUSIEST = {
    "period": min,
    "maturity_threshold": min,
    "replacement_rate": max,
    "threshold": max,
    "factor": max,
}


def _stages(setting: str, method: str) -> Iterator[tuple[Stage, int]]:
    """The method's stages in the setting's study, each with the updates of all its runs."""
    study = builtin_studies()[setting]
    problem = make_run(setting, "base", study.set).problem
    for name, stage in study.stages.items():
        if stage.method == method:
            seeds = study.seeds_of(name)
            runs = math.prod(map(len, stage.grid.values())) * seeds.search + seeds.final
            yield stage, runs * problem.tasks * (MNIST_IMAGES // problem.batch_size)


def busiest_points(setting: str, method: str) -> list[Values]:
    """The costliest point of each of the method's grids, if its points differ in cost."""
    points = []
    for stage, _ in _stages(setting, method):
        ends = {key: _BUSIEST[key](axis.values) for key, axis in stage.grid.items() if key in _BUSIEST}
        # SWR's other choices of utility and reinitialization only leave work out.
        if ends and stage.set.get("utility") != "magnitude":
            points.append({key: value for key, value in stage.set.items() if key != "reinit"} | ends)
    return [point for i, point in enumerate(points) if point not in points[:i]]


def core_hours(setting: str, microseconds: Mapping[str, float]) -> float:
    """For the searches and final runs of these methods, if every update takes the given time."""
    total = sum(
        updates * cost for method, cost in microseconds.items() for _, updates in _stages(setting, method)
    )
    return total / 3600e6
