"""`cifar-vit-matched` does as much over a whole run as the paper's studies do."""

import pytest

from tune_plasticity.config.resolve import paper_run

TRAINING_IMAGES = 450  # of each class
RATES = {"decay", "noise_variance", "replacement_rate"}
LENGTHS = {"period", "maturity_threshold"}
KEPT = ("layer_norm", "from_scratch", "decay_on", "decay_scaled", "recipe", "factor", "threshold")


def updates(values):
    classes = [(task + 1) * values["classes_per_task"] for task in range(values["tasks"])]
    return values["epochs"] * sum(seen * TRAINING_IMAGES // values["batch_size"] for seen in classes)


@pytest.mark.parametrize(
    ("stage", "study", "theirs"),
    [
        *((name, "cifar-vit", name) for name in ("base", "scratch", "shrink_perturb", "cbp", "redo", "swr")),
        *((f"{name}-standard", "cifar-vit-standard-ln", name) for name in ("base", "scratch")),
    ],
)
def test_each_stage_is_the_papers_in_fewer_updates(stage, study, theirs):
    small, full = paper_run("cifar-vit-matched", stage).values(), paper_run(study, theirs).values()
    assert (updates(small), updates(full)) == (13_750, 525_000)
    shorter = updates(full) / updates(small)
    for key in RATES & set(full):
        assert small[key] == pytest.approx(full[key] * shorter, rel=0.001)
    for key in LENGTHS & set(full):
        assert small[key] == round(full[key] / shorter)
    assert [small.get(key) for key in KEPT] == [full.get(key) for key in KEPT]
