"""A stage's search as a study of Optuna's, for its own plots and its dashboard."""

import math
from typing import Any

from tune_plasticity import text
from tune_plasticity.analysis.results import Results
from tune_plasticity.analysis.stage_results import NoResults
from tune_plasticity.analysis.stats.fanova import optuna, quietly
from tune_plasticity.analysis.stats.searches import config_table
from tune_plasticity.errors import UserError
from tune_plasticity.store.records import StageRecord


def to_optuna(results: Results, stage: str, *, storage: Any = None) -> "optuna.Study":
    """An Optuna study with a trial for each of a stage's configurations, in the order in which they were tried.

    A trial's value is its search AUC. One that was stopped early or raced out is pruned, one without a score has
    failed, and one that has not finished is left out.

    Args:
        results: From `load`.
        stage: STAGE or STUDY/STAGE.
        storage: As for `optuna.create_study`. Give "sqlite:///search.db" for `optuna-dashboard`.

    Returns:
        The study, named STUDY/STAGE.
    """
    record = results.stage(stage)
    if not record.configs:
        raise NoResults(f"{stage} has no configuration yet. `status` shows its progress.")
    distributions = {
        key: _distribution(record, key)
        for key in {key: None for config in record.configs for key in config.point}
    }
    runs = [run for run in results.runs_of(record) if run.phase == "search"]
    open_configs = {run.config for run in runs if run.state in ("running", "pending")}
    states, name = optuna.trial.TrialState, f"{record.study}/{record.name}"
    with quietly():
        try:
            direction: Any = f"{record.mode}imize"
            study = optuna.create_study(storage=storage, study_name=name, direction=direction)
        except optuna.exceptions.DuplicatedStudyError:
            raise UserError(
                f"that storage has a study {name} already. Delete it, or name another storage."
            ) from None
        study.set_metric_names([f"AUC of {record.select}"])
        for config, row in zip(record.configs, config_table(results, record).itertuples(), strict=True):
            if row.Index in open_configs:
                continue
            score = row.auc if math.isfinite(row.auc) and not config.eliminated else None
            trial = optuna.trial.create_trial(
                state=states.PRUNED
                if config.eliminated
                else states.FAIL
                if score is None
                else states.COMPLETE,
                value=score,
                params={key: _plain(value) for key, value in config.point.items()},
                distributions={key: distributions[key] for key in config.point},
                user_attrs={"config_id": config.id, "seeds": int(row.seeds), "diverged": int(row.diverged)},
            )
            study.add_trial(trial)
    return study


def _plain(value: Any) -> Any:
    return text.listing(value) if isinstance(value, tuple) else value


def _distribution(stage: StageRecord, key: str) -> Any:
    kind, ends = next(iter(stage.space[key].items())) if key in stage.space else ("grid", [])
    tried: list[Any] = list(
        dict.fromkeys(_plain(config.point[key]) for config in stage.configs if key in config.point)
    )
    if kind == "choice" or not all(type(value) in (int, float) for value in tried):
        return optuna.distributions.CategoricalDistribution(tried)
    low, high = min([*tried, *ends]), max([*tried, *ends])
    is_log = kind == "log" or (kind == "grid" and low > 0 and high >= 4 * low)
    if all(isinstance(value, int) for value in tried):
        return optuna.distributions.IntDistribution(math.floor(low), math.ceil(high), log=is_log and low >= 1)
    return optuna.distributions.FloatDistribution(low, high, log=is_log)
