"""The fused engine against its definition, the torch engine, from the same weights and batches."""

import itertools
from dataclasses import astuple, replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import images_like_digits

from tune_plasticity.config.run import build_run
from tune_plasticity.fused.plan import Target, host
from tune_plasticity.problems.permuted.fused_learner import FusedLearner
from tune_plasticity.problems.permuted.torch_learner import TorchLearner

DATA = images_like_digits()
# 40 units take the same paths through the kernel as 100, and compile sooner.
# Layer norm over 10 units magnifies rounding from one update to the next, so its step size is low.
SETTINGS = {
    "large": ("mnist-large", {"width": 40, "lr": 0.05}),
    "large-ln": ("mnist-large-ln", {"width": 40, "lr": 0.1}),
    "small": ("mnist-small", {"lr": 0.05}),
    "small-ln": ("mnist-small-ln", {"lr": 0.01}),
    "small-ln-before": ("mnist-small-ln", {"lr": 0.02, "layer_norm": "before"}),
    "sgdw": ("mnist-large-sgdw", {"width": 40, "lr": 0.02, "momentum": 0.9}),
    "adamw": ("mnist-large-adamw", {"width": 40, "lr": 1e-3}),
}
METHODS = {
    "base": {},
    "l2": {"decay": 0.01},
    "shrink_perturb": {"decay": 0.01, "noise_variance": 0},
    "cbp": {"replacement_rate": 0.15, "maturity_threshold": 1},
    "redo": {"period": 2, "threshold": 0.4},
    "swr": {"period": 3, "factor": 0.1, "reinit": "mean"},
}
LATER = {
    "l2_init": {"decay": 0.1},
    "upgd": {"beta": 0.9, "sigma": 0, "decay": 0.01},
    "weight_clipping": {"kappa": 1.5},
    "snr": {"initial_threshold": 30},
    "spectral": {"strength": 0.01},
    "nap": {},
}


def make_run(setting, method, **values):
    name, preset = SETTINGS[setting]
    return build_run(name, method, preset | (METHODS | LATER).get(method, {}) | values, seed=3)


def weights(fused):
    return fused.network.read(fused.network.memory.weights)


def assert_same_weights(fused, eager):
    ours, theirs = weights(fused), dict(eager.model.named_parameters())
    assert list(ours) == list(theirs)
    # Adam divides by a gradient's own size, which magnifies the rounding of one that nearly cancels.
    tolerance = 2e-5 if fused.run.problem.optimizer == "adamw" else 3e-6
    for name, weight in ours.items():
        np.testing.assert_allclose(weight, theirs[name].detach(), rtol=1e-5, atol=tolerance, err_msg=name)


def lend_draws(fused, eager, data, permutation, batch):
    """Have the torch engine resample units to the values that the fused engine is about to draw.

    A twin that makes the update with a step size of 0 shows them. Torch still picks the units by itself.
    """
    twin = FusedLearner(fused.run, data, fused.network.plan.target)
    twin.network.show(twin.network.images, permutation)
    twin.load_state(fused.dump_state())
    twin.network.memory.random[:] = fused.network.memory.random
    twin.network.memory.settings["lr"][()] = 0
    twin.network.memory.numbers[:] = 1  # what a decay keeps
    twin.train(batch[None], np.zeros(1, np.uint8))
    drawn = weights(twin)
    for i, layer in enumerate(eager.method.layers):
        values = torch.from_numpy(drawn[f"layers.{i}.weight"])
        object.__setattr__(layer, "resample", SimpleNamespace(sample=lambda *_, values=values: values))


def train_both(run, data=DATA, target=None, updates=6, inspect=lambda *_: None):
    """Compares after every update. Odd ones measure their gradient, which may take another path."""
    fused, eager = FusedLearner(run, data, target), TorchLearner(run, data)
    generator, memory = np.random.default_rng(0), fused.network.memory
    permutation = generator.permutation(fused.network.plan.pixels)
    fused.network.show(fused.network.images, permutation)
    images, size = data.x_train.reshape(len(data.x_train), -1)[:, permutation], run.problem.batch_size
    for update in range(updates):
        batch = generator.choice(len(images), size)
        if run.method in ("cbp", "redo", "snr"):
            lend_draws(fused, eager, data, permutation, batch)
        memory.correct[()] = memory.loss[()] = memory.gradient_sum[()] = 0
        fused.train(batch[None], np.array([update % 2 * 2], np.uint8))
        accuracy, loss, gradient = eager.update(images[batch], data.y_train[batch]).tolist()
        assert (memory.correct / size, memory.loss / size) == pytest.approx((accuracy, loss), rel=1e-5)
        assert memory.gradient_sum / len(fused.network.order) == pytest.approx(
            update % 2 * gradient, rel=1e-4
        )
        assert fused.reinitialized == eager.method.reinitialized
        assert_same_weights(fused, eager)
        inspect(fused, eager)
    return fused


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_papers_methods_in_every_setting(setting, method):
    fused = train_both(make_run(setting, method))
    assert fused.network.plan.common == (32 if fused.network.plan.narrow else 0)
    assert (fused.reinitialized > 0) == (method in ("cbp", "redo", "swr"))


@pytest.mark.parametrize("method", LATER)
@pytest.mark.parametrize("setting", ["small-ln", "sgdw", "large"])
def test_later_baselines(setting, method):
    train_both(make_run(setting, method))


@pytest.mark.parametrize("setting", ["large", "small-ln"])
@pytest.mark.parametrize(
    ("utility", "pruning"), list(itertools.product(["gradient", "magnitude"], ["threshold", "proportional"]))
)
def test_swr_variants_prune_the_same_weights(setting, utility, pruning):
    # Half of every tensor is a whole number of weights, so no coin is tossed.
    train_both(make_run(setting, "swr", utility=utility, pruning=pruning, factor=0.5, period=4), updates=5)


def test_swr_breaks_ties_by_torchs_flat_index():
    images = DATA.x_train.copy()
    images[:, :5] = 0  # most weights of the first layer get no gradient
    data = replace(DATA, x_train=images, fingerprint="mostly dark")
    train_both(
        make_run("small", "swr", pruning="proportional", factor=0.5, period=1, ties="index"), data, updates=1
    )


@pytest.mark.parametrize("method", ["cbp", "redo"])
def test_adjacent_layers_replaced_in_one_update(method):
    values = (
        {"maturity_threshold": 0, "replacement_rate": 0.25}
        if method == "cbp"
        else {"period": 1, "threshold": 0.7}
    )
    run = make_run("small-ln", method, lr=1e-30, **values)
    before, after = weights(FusedLearner(run, DATA)), weights(train_both(run, updates=1))
    first, second = (np.abs(after[f"layers.{i}.weight"]).max(axis=0) < 1e-20 for i in (1, 2))
    assert first.any() and second.any()
    # Where a new unit reads from a new unit, the zero wins over the draw.
    between = after["layers.1.weight"]
    assert np.abs(between[np.ix_(second, first)]).max() < 1e-20
    assert (between != before["layers.1.weight"])[np.ix_(second, ~first)].all()


@pytest.mark.parametrize(
    ("shape", "classes", "method", "values"),
    [
        ((1, 3, 1), 2, "l2", {"width": 1, "depth": 1, "batch_size": 1}),
        ((5, 7, 3), 37, "redo", {"width": 17, "depth": 2, "batch_size": 19, "momentum": 0.5}),
        ((30, 30, 1), 3, "cbp", {"width": 33, "depth": 1, "batch_size": 260, "layer_norm": "before"}),
        ((4, 4, 1), 3, "base", {"width": 470, "depth": 2, "batch_size": 16}),
        ((28, 28, 1), 10, "base", {"width": 100}),
        ((28, 28, 1), 10, "l2", {"width": (70, 35, 50), "batch_size": 64}),
        ((28, 28, 1), 10, "base", {"width": 41, "batch_size": 37}),
        ((28, 28, 1), 10, "base", {"width": 13, "batch_size": 65}),
        ((28, 28, 1), 10, "base", {}),
    ],
)
def test_other_shapes(shape, classes, method, values):
    train_both(make_run("small", method, **values), images_like_digits(shape=shape, classes=classes))


@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx2,+fma"), ("x86-64", "")])
@pytest.mark.parametrize(("setting", "method"), [("adamw", "cbp"), ("small-ln", "upgd")])
def test_older_cpus(cpu, features, setting, method):
    if not host().x86 or not all(host().has(name[1:]) for name in features.split(",") if name):
        pytest.skip(f"this CPU cannot run code for {cpu}")
    train_both(make_run(setting, method), target=Target(host().triple, cpu, features))


class WidestVectors(Target):
    """AVX-512's tiles and shuffles, in whichever instructions this CPU has."""

    lanes, registers = 16, 32


@pytest.mark.parametrize(
    "values",
    [{"width": 10}, {"width": 27, "layer_norm": "before"}, {"width": (100, 40, 100), "batch_size": 45}],
)
def test_sixteen_lanes_on_any_cpu(values):
    train_both(make_run("small", "l2", **values), target=WidestVectors(*astuple(host())))


def test_the_padding_of_weights_never_reaches_a_delta():
    fused = FusedLearner(make_run("small", "base", width=41), DATA)
    for layer in fused.network.memory.weights.layers[1:]:
        layer[:, 41:] = np.nan
    fused.train(np.arange(fused.network.plan.batch)[None], np.zeros(1, np.uint8))
    assert all(np.isfinite(weight).all() for weight in weights(fused).values())


@pytest.mark.parametrize(
    ("setting", "method"),
    [
        ("small", "base"),
        ("small-ln", "l2_init"),
        ("small-ln-before", "swr"),
        ("sgdw", "upgd"),
        ("adamw", "l2"),
    ],
)
def test_whole_tasks_give_the_same_metrics(setting, method):
    run = make_run(setting, method, images=130)
    fused, eager = FusedLearner(run, DATA), TorchLearner(run, DATA)
    for _ in range(3):
        assert fused.advance() == pytest.approx(eager.advance(), rel=1e-4)
    assert_same_weights(fused, eager)


@pytest.mark.parametrize("setting", ["small-ln", "sgdw", "adamw"])
def test_a_reset_starts_the_optimizer_again(setting):
    run = make_run(setting, "reset", images=90)
    fused, eager = FusedLearner(run, DATA), TorchLearner(run, DATA)
    for _ in range(3):
        assert fused.advance() == pytest.approx(eager.advance(), rel=1e-4)
    assert_same_weights(fused, eager)


@pytest.mark.parametrize("method", ["base", "cbp", "swr", "nap"])
def test_any_method_on_top_of_l2(method):
    fused = train_both(make_run("small", method, decay=0.2))
    assert np.abs(weights(fused)["layers.3.weight"]).mean() < 0.15  # 0.36 at the start


@pytest.mark.parametrize("activation", ["leaky_relu", "tanh", "crelu"])
@pytest.mark.parametrize("setting", ["large", "large-ln", "small", "small-ln-before"])
def test_other_activations(setting, activation):
    width = {"width": 70} if setting == "large" and activation == "crelu" else {}
    train_both(make_run(setting, "base", activation=activation, **width))


@pytest.mark.parametrize(
    ("method", "values"),
    [
        ("cbp", {"activation": "tanh", "init": "torch"}),
        ("redo", {"activation": "leaky_relu", "init": "lecun"}),
        ("swr", {"activation": "crelu", "init": "torch", "reinit": "resample"}),
        ("spectral", {"activation": "crelu", "layer_norm": "before"}),
    ],
)
def test_methods_with_other_activations_and_initial_weights(method, values):
    assert train_both(make_run("small", method, **values)).reinitialized or method == "spectral"


@pytest.mark.parametrize(
    "values",
    [
        {"stream": "random-labels", "subset": 70, "epochs": 3},
        {"stream": "permuted-labels", "images": 65, "epochs": 2, "init": "torch"},
        {"subset": 100, "activation": "tanh", "lr": 0.3},
        {"images": 90, "activation": "leaky_relu"},
        {"images": 90, "activation": "crelu"},
    ],
)
def test_other_benchmarks_give_the_same_metrics(values):
    run = make_run("small", "base", **values)
    fused, eager = FusedLearner(run, DATA), TorchLearner(run, DATA)
    for _ in range(3):
        assert fused.advance() == pytest.approx(eager.advance(), rel=1e-4)


@pytest.mark.parametrize("setting", ["small", "adamw"])
def test_snr_keeps_the_same_ages_and_thresholds(setting):
    run = make_run(setting, "snr", batch_size=2, initial_threshold=6, period=150, eta=0.02, lr=1e-4, depth=2)
    fused = train_both(run, updates=150 if setting == "small" else 12, inspect=_same_snr_state)
    assert fused.reinitialized > 5


def _same_snr_state(fused, eager):
    ours, theirs = fused.network.memory.of_units, eager.method.state
    assert (ours["ages"] * 2).tolist() == [ages.tolist() for ages in theirs["ages"]]
    assert ours["thresholds"].tolist() == [thresholds.tolist() for thresholds in theirs["thresholds"]]


FLOATS = replace(DATA, x_train=(DATA.x_train / np.float32(80) - 0.5), fingerprint="floats")
CENTRED = {"pixel_range": (-1, 1)}


@pytest.mark.parametrize(
    ("setting", "method", "data", "values"),
    [
        ("large", "base", DATA, {"width": (70, 45, 9)}),
        ("large-ln", "cbp", DATA, {"width": (12, 50)}),
        ("small-ln-before", "swr", DATA, {"width": (14, 6), "activation": "crelu"}),
        ("small", "redo", DATA, {"width": (30, 7, 18)}),
        ("small", "snr", DATA, {"width": (5, 21), "batch_size": 1, "initial_threshold": 2, "lr": 0.01}),
        ("small", "l2_init", DATA, CENTRED),
        ("sgdw", "upgd", FLOATS, {}),
        ("small-ln", "cbp", FLOATS, {"init": "kaiming_uniform"}),
        ("large", "shrink_perturb", DATA, {"width": (70, 45), "batch_size": 1, "lr": 0.01}),
        ("large-ln", "weight_clipping", FLOATS, {"width": (470, 33), "batch_size": 1, "lr": 0.001}),
        ("adamw", "l2", DATA, CENTRED | {"width": (50, 19), "batch_size": 1, "activation": "leaky_relu"}),
    ],
)
def test_a_width_for_each_layer_dense_inputs_and_a_batch_of_one(setting, method, data, values):
    train_both(make_run(setting, method, **values), data)


def test_noise_in_the_padding_does_not_count_towards_a_units_utility():
    values = {"width": 5, "depth": 1, "lr": 1e-30, "maturity_threshold": 0, "replacement_rate": 0.2}
    run = build_run("mnist-small", "cbp", values)
    clean, noisy = (FusedLearner(run, DATA) for _ in range(2))
    outgoing = clean.network.memory.weights.layers[1]
    clean.train(np.arange(30)[None], np.zeros(1, np.uint8))
    (replaced,) = np.flatnonzero(np.abs(outgoing[:5]).max(1) < 1e-20)
    noisy.network.memory.weights.layers[1][replaced, DATA.classes :] = 1e6
    noisy.train(np.arange(30)[None], np.zeros(1, np.uint8))
    np.testing.assert_equal(weights(noisy), weights(clean))
