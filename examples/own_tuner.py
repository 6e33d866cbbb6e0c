"""Our Trainable in a Tuner of your own, on the sample of MNIST.

python examples/own_tuner.py [FOLDER]
"""

import sys
from pathlib import Path

from ray import tune

from tune_plasticity import PermutedMNIST, start_ray

start_ray()  # or ray.init(), which also asks cloud metadata addresses where it is

tuner = tune.Tuner(
    PermutedMNIST,
    param_space={
        "setting": "mnist-small-ln",
        "method": "swr",
        "dataset": "digits",  # for all of MNIST, give "data_dir" instead
        "tasks": 10,
        "period": 256,
        "factor": tune.grid_search([1e-5, 1e-3, 1e-1]),
    },
    tune_config=tune.TuneConfig(metric="auc", mode="max", reuse_actors=True),
    run_config=tune.RunConfig(
        storage_path=str(Path(sys.argv[1] if len(sys.argv) > 1 else "results").absolute()),
        name="own-tuner",
        verbose=0,
    ),
)
best = tuner.fit().get_best_result()
print(f"Best factor {best.config['factor']} with AUC {best.metrics['auc']!r}")
print(best.metrics_dataframe[["task", "accuracy", "dead_units", "reinitialized"]].to_string(index=False))
