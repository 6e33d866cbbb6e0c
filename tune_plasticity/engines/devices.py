"""Whether this machine has the device that a run asks for, and can compile for it."""

import os
import shutil
import sys

from tune_plasticity.config.problems import Incremental, Problem
from tune_plasticity.errors import UserError


def check_device(problem: Problem) -> None:
    device = problem.torch_device
    if device == "cpu":
        _check_compiler(problem)
        return
    import torch

    if not getattr(torch, device).is_available():
        raise UserError(
            f"the run asks for a {device.upper()} device, but this machine has none. "
            "Use --set gpus=0 --set device=cpu."
        )


def _check_compiler(problem: Problem) -> None:
    usual = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    compiler = os.environ.get("CXX", usual)  # as torch chooses it
    if isinstance(problem, Incremental) and problem.compile and not shutil.which(compiler):
        raise UserError(
            f"compile=true needs a C++ compiler on the CPU, but {compiler} was not found. "
            "Install it, name another in CXX, or use --set compile=false."
        )
