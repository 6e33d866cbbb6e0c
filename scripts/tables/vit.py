"""The table of docs/vit.md, from every task's metrics in docs/results/vit-matched.csv."""

import pandas as pd

from tables.doc_tables import FILES, put
from tune_plasticity import text
from tune_plasticity.analysis.stats import estimates

#: Each stage's name in the table, and the stage that trains its network from scratch.
SYSTEMS = {
    "base-standard": ("Base system, standard layer norm", "scratch-standard"),
    "scratch-standard": ("From scratch, standard layer norm", None),
    "base": ("Base system", "scratch"),
    "scratch": ("Trained from scratch", None),
    "shrink_perturb": ("Shrink and perturb", "scratch"),
    "cbp": ("Continual backpropagation", "scratch"),
    "redo": ("ReDo", "scratch"),
    "swr": ("Selective weight reinitialization", "scratch"),
}


def publish() -> None:
    """Each system's last task, beside the two references that the page's rules name."""
    curves = pd.read_csv(FILES / "vit-matched.csv")
    last = curves[curves["task"] == curves["task"].max()].set_index(["stage", "seed"])
    accuracy = 100 * last["accuracy"]

    def lead(stage: str, rival: str | None) -> str:
        return text.estimate(*estimates.student(accuracy[stage] - accuracy[rival]), "+.1f") if rival else ""

    rows = [
        {
            "System": label,
            "Last task": f"{accuracy[stage].mean():.1f}",
            "Over scratch": lead(stage, scratch),
            "Over base": lead(stage, None if stage.startswith(("base", "scratch")) else "base"),
            "Replaced, all seeds": f"{curves.loc[curves['stage'] == stage, 'reinitialized'].sum():,.0f}",
            "Layer-norm scale": f"{last['layer_norm_scale'][stage].mean():.2f}",
        }
        for stage, (label, scratch) in SYSTEMS.items()
    ]
    put("vit.md", "matched", pd.DataFrame(rows))
