import numpy as np
import pytest
from stores import fill, made_up

from tune_plasticity import analysis


@pytest.fixture
def build(tmp_path):
    """Results of a study given as YAML or by name, whose accuracy is `score(run)`, a number or a curve.

    From the task where that is NaN, the run has diverged.
    """

    def build(study, score=None, **options):
        def train(run, data):
            rows = made_up(score)(run, data)
            return [
                {"task": row["task"], "accuracy": 0.1, "seconds": 0.0, "diverged": True}
                if np.isnan(row["accuracy"])
                else row
                for row in rows
            ]

        if ":" in study:
            (tmp_path / "mine.yaml").write_text(study)
            study = tmp_path / "mine.yaml"
        fill(tmp_path / "out", study, train=train, **options)
        return analysis.load(tmp_path / "out")

    return build
