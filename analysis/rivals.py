"""The published winners, as further stages of a user's study."""

import itertools
import logging
from collections.abc import Mapping, Sequence

from tune_plasticity import text
from tune_plasticity.config.keys import OUTSIDE_PROBLEM
from tune_plasticity.config.study import Seeds
from tune_plasticity.errors import UserError
from tune_plasticity.store.directory import LEADERBOARD
from tune_plasticity.store.published import PREFIX, published_store
from tune_plasticity.store.records import ConfigRecord, StageRecord, StudyRecord


class Rival(StageRecord):
    """A published stage, cut to the tasks and seeds of the study that it has joined."""

    full_tasks: int


class _Mismatch(Exception):
    """Why a study cannot be compared with the published runs."""


def with_rivals(studies: Mapping[str, StudyRecord]) -> dict[str, StudyRecord]:
    """Warns of each study that gets none, and refuses if that is all of them."""
    published = [
        record for record in published_store().read_studies().values() if record.request.paper_winners
    ]
    published += published_store(LEADERBOARD).read_studies().values()
    joined, reasons = dict(studies), []
    for name, study in studies.items():
        try:
            rivals = {rival.name: rival for rival in _rivals(study, published)}
        except _Mismatch as mismatch:
            reasons.append(f"{name} cannot be set beside the published runs: {mismatch}.")
        else:
            joined[name] = study.model_copy(update={"stages": study.stages | rivals})
    if reasons and len(reasons) == len(studies):
        raise UserError(f"{' '.join(reasons)} Change that, or add the rivals to the study as stages.")
    for reason in reasons:
        logging.getLogger(__name__).warning(reason)
    return joined


def _rivals(study: StudyRecord, published: Sequence[StudyRecord]) -> list[Rival]:
    sources = [source for source in published if source.setting == study.setting]
    if not sources:
        settings = sorted({source.setting for source in published})
        raise _Mismatch(f"its setting is {study.setting}, and they cover {text.series(settings)}")
    data, their_data = study.request.data, sources[0].request.data
    if data.fingerprint != their_data.fingerprint:
        raise _Mismatch(f"its data ({data.description}) is not theirs ({their_data.description})")
    own = [stage for stage in study.stages.values() if stage.seeds.final and stage.configs]
    if not own:
        raise _Mismatch("none of its stages has reached final seeds, and only those are paired with theirs")
    differences = []
    for like, source in itertools.product(own, sources):
        theirs = [stage for stage in source.stages.values() if stage.name == stage.method]
        differences.append(_difference(like, theirs[0], study))
        if not differences[-1]:
            return [_cut(stage, like) for stage in theirs]
    raise _Mismatch(min(differences[: len(sources)], key=len))  # from the study that is most like it


def _winner(stage: StageRecord) -> ConfigRecord:
    return stage.configs[stage.winner or 0]


def _difference(own: StageRecord, theirs: StageRecord, study: StudyRecord) -> str:
    ours, fixed = _winner(own).values, _winner(theirs).values
    keys = (key for key, role in study.problem.roles.items() if role not in OUTSIDE_PROBLEM)
    if other := [key for key in keys if key in ours and key in fixed and ours[key] != fixed[key]]:
        here, there = (text.values({key: values[key] for key in other}) for values in (ours, fixed))
        return f"it has {here}, and they have {there}"
    if own.tasks > theirs.tasks:
        return f"it has {own.tasks:,} tasks, and they end after {theirs.tasks:,}"
    if own.seeds.count_search:
        return "with count_search its final seeds are not theirs"
    return ""


def _cut(stage: StageRecord, like: StageRecord) -> Rival:
    """A shorter run is the beginning of a longer one, so their first tasks are what `like` would have got."""
    config = _winner(stage)
    values = config.values | {"tasks": like.tasks}
    changes = {
        "study": like.study,
        "name": f"published:{stage.name}",  # no stage of a study file has a colon
        "label": f"{stage.label} (published)",
        "select": like.select,
        "mode": like.mode,
        "last": like.last,
        "tasks": like.tasks,
        "seeds": Seeds(search=1, final=min(stage.seeds.final, like.seeds.final)),
        "configs": [config.model_copy(update={"id": PREFIX + config.id, "values": values, "point": {}})],
        "kind": "fixed",
        "grid": {},
        "planned": 1,
        "winner": 0,
    }
    return Rival.model_validate(dict(stage) | changes | {"full_tasks": stage.tasks})
