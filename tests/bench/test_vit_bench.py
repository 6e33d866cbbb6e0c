import json

import pytest
import torch
from support import shared

from tune_plasticity.bench.vit import measure

TINY = {"patch": 16, "blocks": 2, "heads": 2, "width": 16, "mlp_width": 32}


@pytest.mark.parametrize("file", [None, "cifar100-thin.npz"])
def test_every_case_is_timed_and_every_method_replaces(tmp_path, file):
    threads = torch.get_num_threads()
    rows = json.loads(json.dumps(measure(str(shared(f"data/{file}") if file else tmp_path), **TINY)))
    assert [row["case"] for row in rows] == ["torchvision", "base", "swr", "cbp", "redo"]
    assert all(row["reinitialized"] > 0 and row["ratio"] >= 1 for row in rows[2:])
    assert rows[0]["data"].startswith(file or "random pixels")
    assert torch.get_num_threads() == threads
