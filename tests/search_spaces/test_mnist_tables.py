"""The MNIST studies against the tables in the paper's source."""

import re

import pytest
import yaml
from support import ROOT, shared

from tune_plasticity.config.study import Study

KEYS = {
    r"\alpha": "lr",
    "m": "momentum",
    r"\beta_1": "beta1",
    r"\beta_2": "beta2",
    r"\lambda": "decay",
    r"\sigma^2": "noise_variance",
    "rr": "replacement_rate",
    "mt": "maturity_threshold",
    "rf": "period",
    "rt": "threshold",
    r"\tau": "period",
    "k": "factor",
}
ROWS = {
    "Base system": "base",
    "SGDW with momentum": "base",
    "{AdamW}": "base",
    "L2-regularization": "l2",
    "Shrink and perturb": "shrink_perturb",
    "Continual backpropagation": "cbp",
    "ReDo": "redo",
    "Selective weight reinitialization": "swr",
    "SWR Proportional": "proportional",
    "SWR Threshold": "threshold",
}
UTILITIES = {"G": "gradient", "M": "magnitude"}
REINITS = {"R": "resample", "M": "mean"}
SECTIONS = {
    "tb:initial_assessment": "mnist-large",
    "Large Network Setting": "mnist-large",
    "Large Network with Layer Norm Setting": "mnist-large-ln",
    "Small Network Setting": "mnist-small",
    "Small Network with Layer Norm Setting": "mnist-small-ln",
    "Comparisons using SGDW": "mnist-large-sgdw",
    "Comparisons using AdamW": "mnist-large-adamw",
}


def number(entry):
    entry = re.sub(r"\\textbf.*|\\underline|/\\alpha|[{} ]|\\ ", "", entry)
    scale, base, power = re.fullmatch(r"(?:(\d)\\(?:cdot|times))?([\d.]+)(?:\^(-?\d+))?", entry).groups()
    return float(f"{scale or 1}e{power}") if base == "10" and power else float(base) ** int(power or 1)


def stages_won(row, entry):
    """The stages that a table entry is marked as the winner of."""
    if "underline" in entry:
        return [row]
    names = []
    for utility, reinit in re.findall(r"\b([GM])([RM])\b", entry):
        name = f"swr-{UTILITIES[utility]}-{row}-{REINITS[reinit]}"
        names.append("swr" if name == "swr-gradient-threshold-resample" else name)
    return names


@pytest.fixture(scope="module")
def tables():
    """{setting: {stage: {key: (values, winner)}}}"""
    text = shared("paper.tex").read_text()
    text = text[text.index(r"\label{tb:initial_assessment}") : text.index("Hyper-parameter sensitivity.")]
    found = {}
    for line in text.splitlines():
        if section := next((name for title, name in SECTIONS.items() if title in line), None):
            stages = found.setdefault(section, {})
        elif title := next((title for title in ROWS if title in line), None):
            row = ROWS[title]
        elif match := re.match(r"& \$(\S+) \\in \\\{(.*)\\\}\$", line):
            entries = re.split(r",(?! [GM][RM])", match[2])
            for entry in entries:
                for stage in stages_won(row, entry):
                    cell = ([number(e) for e in entries], number(entry))
                    assert stages.setdefault(stage, {}).setdefault(KEYS[match[1]], cell) == cell
    return found


def read(name):
    return Study.model_validate(yaml.safe_load((ROOT / "search_spaces" / f"{name}.yaml").read_text()))


@pytest.mark.parametrize("setting", sorted(set(SECTIONS.values())))
def test_grids_and_winners_are_the_papers(tables, setting):
    ours = {
        name: {
            key: ([float(v) for v in axis.values], float(stage.paper[key]))
            for key, axis in stage.grid.items()
            if key != "layer_norm"  # in the paper's text, not its tables
        }
        for name, stage in read(setting).stages.items()
    }
    assert ours == tables[setting]


@pytest.mark.parametrize("setting", sorted(set(SECTIONS.values())))
def test_staged_as_the_paper_was(setting):
    study = read(setting)
    assert (study.name, study.setting, study.set) == (setting, setting, {"tasks": 1000})
    assert (study.seeds.search, study.seeds.final) == (10, 30)
    for name, stage in study.stages.items():
        assert stage.inherit == {"base": None, "shrink_perturb": "l2"}.get(name, "base")
        if name.startswith("swr-"):
            assert name == "swr-{utility}-{pruning}-{reinit}".format(**stage.set)
    if setting.endswith("-ln"):
        assert study.stages["base"].grid["layer_norm"].values == ["before", "after"]
        assert study.stages["base"].paper["layer_norm"] == "after"
