"""The two learning problems, and the named settings of each.

A run's name leaves out values that equal their default, so that a new key renames nothing. A released default
must therefore never change.
"""

from typing import ClassVar, Literal, Self

from pydantic import model_validator

from tune_plasticity.config.schema import BelowOne, Count, NonNegative, Positive, Schema, Values
from tune_plasticity.errors import BadValue, unknown

DatasetName = Literal["mnist", "fashion-mnist", "kmnist", "cifar100", "digits"]


class Problem(Schema):
    """The keys that both problems have."""

    kind: ClassVar[str]
    #: Metrics that a study may select on. The first is the default.
    scores: ClassVar[tuple[str, ...]] = ("accuracy",)
    #: Keys that say how long, where or from which files a run is computed, and so stay out of its name.
    unnamed: ClassVar[frozenset[str]] = frozenset({"tasks", "dataset", "device", "gpus", "cpus"})

    tasks: Count
    dataset: DatasetName
    batch_size: Count
    lr: Positive
    engine: Literal["auto", "fused", "torch"] = "auto"
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"  # auto is CUDA when gpus > 0, else the CPU
    gpus: NonNegative = 0.0
    cpus: Count = 1  # cores per trial, and torch's threads

    @model_validator(mode="after")
    def _check_gpus(self) -> Self:
        if self.gpus > 1:
            raise ValueError(
                f"gpus must be at most 1, since a run trains on one device, but got {self.gpus:g}"
            )
        return self

    @property
    def torch_device(self) -> str:
        return self.device if self.device != "auto" else "cuda" if self.gpus else "cpu"


class Permuted(Problem):
    """One online pass over each of a stream of tasks; by default, an MLP on pixel permutations."""

    kind = "permuted"

    tasks: Count = 1000
    dataset: DatasetName = "mnist"
    images: Count | None = None  # images drawn for each task; by default, all
    batch_size: Count = 30
    model: str = "mlp"
    stream: str = "permuted"
    width: Count = 100
    depth: Count = 3
    layer_norm: Literal["none", "after", "before"] = "none"
    optimizer: Literal["sgd", "adamw"] = "sgd"
    momentum: BelowOne = 0.0
    beta1: BelowOne = 0.9
    beta2: BelowOne = 0.999

    @model_validator(mode="after")
    def _check_optimizer(self) -> Self:
        if self.optimizer == "adamw" and self.momentum:
            raise ValueError("momentum has no effect with optimizer adamw. Set beta1 instead")
        if self.optimizer == "sgd" and (self.beta1, self.beta2) != (0.9, 0.999):
            raise ValueError("beta1 and beta2 have no effect with optimizer sgd. Set optimizer to adamw")
        return self


class Incremental(Problem):
    """A Vision Transformer on a growing set of classes."""

    kind = "incremental"
    scores = ("accuracy", "validation_accuracy", "accuracy_at_best_validation")
    unnamed = Problem.unnamed | {"keep_state"}

    tasks: Count = 20
    dataset: DatasetName = "cifar100"
    batch_size: Count = 90
    classes_per_task: Count = 5
    epochs: Count = 100
    augment: bool = True
    from_scratch: bool = False
    patch: Count = 4
    blocks: Count = 8
    heads: Count = 12
    width: Count = 384
    mlp_width: Count = 1536
    dropout: BelowOne
    layer_norm: Literal["reparameterized", "standard"] = "reparameterized"
    decay: NonNegative
    decay_on: Literal["all", "matrices"] = "all"
    decay_scaled: bool = False
    recipe: Literal["paper", "released"] = "paper"
    precision: Literal["float32", "float64", "mixed"] = "float32"
    flush_below: NonNegative = 0.0
    compile: bool = False
    keep_state: bool = False  # keep a finished run's weights, so that it can be lengthened

    @model_validator(mode="after")
    def _check_heads(self) -> Self:
        if self.width % self.heads:
            raise ValueError(f"width must be a multiple of heads ({self.heads}), but got {self.width}")
        return self

    @model_validator(mode="after")
    def _check_precision(self) -> Self:
        if self.precision == "float64" and self.device == "mps":
            raise ValueError("MPS has no float64. Set flush_below instead, or use another device")
        return self


class Setting(Schema):
    """A problem with some of its keys filled in."""

    problem: type[Permuted] | type[Incremental]
    label: str
    values: Values


def _mnist(label: str, **values: int | str) -> Setting:
    return Setting(problem=Permuted, label=label, values=dict(values))


SETTINGS = {
    "mnist-large": _mnist("Large network"),
    "mnist-large-ln": _mnist("Large network with layer norm", layer_norm="after"),
    "mnist-small": _mnist("Small network", width=10),
    "mnist-small-ln": _mnist("Small network with layer norm", width=10, layer_norm="after"),
    "mnist-large-sgdw": _mnist("Large network, SGDW with momentum"),
    "mnist-large-adamw": _mnist("Large network, AdamW", optimizer="adamw"),
    "cifar-vit": Setting(problem=Incremental, label="Vision Transformer, class-incremental", values={}),
}


def find_setting(name: str) -> Setting:
    if name not in SETTINGS:
        raise BadValue(unknown("setting", name, SETTINGS), "setting")
    return SETTINGS[name]
