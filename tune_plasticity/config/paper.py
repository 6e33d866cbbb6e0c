"""The paper's winning values, which the built-in studies record under `paper`, as defaults for any run."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

from tune_plasticity.config.methods import METHODS
from tune_plasticity.config.problems import find_setting
from tune_plasticity.config.run import Run, build_run
from tune_plasticity.config.schema import Value, Values
from tune_plasticity.config.study import Study
from tune_plasticity.config.study_file import builtin_names, read_builtin


def builtin_studies() -> dict[str, Study]:
    return {name: read_builtin(name).study for name in builtin_names()}


def _lineage(study: Study, stage: str) -> Iterator[tuple[Study, str]]:
    """A stage and those that it inherits from, the earliest first."""
    if parent := study.stages[stage].inherit:
        owner, name = study.locate(parent)
        yield from _lineage(read_builtin(owner).study, name)
    yield study, stage


@functools.cache
def _variants(setting: str, method: str) -> list[tuple[Values, Values]]:
    """For each stage with a recorded winner: the words that tell it from its siblings, and the winner."""
    found = []
    for study in (read_builtin(name).study for name in builtin_names() if name.startswith(setting)):
        for name, stage in study.stages.items():
            if study.setting == setting and stage.method == method and stage.paper:
                line = [owner.stages[ancestor] for owner, ancestor in _lineage(study, name)]
                words: Values = {k: v for s in line for k, v in s.set.items() if isinstance(v, str | bool)}
                # The base system's values are looked up apart, for the run's own variant of it.
                own = [s for s in line if method == "base" or s.method != "base"]
                found.append((words, {k: v for s in own for k, v in s.paper.items()}))
    return found


def paper_winners(setting: str, method: str, values: Mapping[str, Value]) -> Values:
    """What won in the paper for the base system and this method, in the variant that `values` choose."""
    preset = find_setting(setting)
    fields = preset.problem.model_fields | METHODS[method].params.model_fields
    defaults = {key: field.default for key, field in fields.items()}
    actual = defaults | preset.values | dict(values)

    def distance(variant: tuple[Values, Values]) -> int:
        wanted = {key: defaults.get(key) for key in choices} | variant[0]
        return sum(actual.get(key) != value for key, value in wanted.items())

    winners: Values = {}
    for name in dict.fromkeys(["base", method]):
        variants = _variants(setting, name)
        choices = {key for words, _ in variants for key in words}
        winners |= min(variants, key=distance)[1] if variants else {}
    if actual.get("optimizer") != (defaults | preset.values).get("optimizer"):
        winners = {key: value for key, value in winners.items() if key not in ("momentum", "beta1", "beta2")}
    return winners


def make_run(setting: str, method: str, values: Mapping[str, Value], seed: int = 0) -> Run[Any]:
    """A validated run, at the paper's winners wherever `values` is silent."""
    return build_run(setting, method, paper_winners(setting, method, values) | dict(values), seed)
