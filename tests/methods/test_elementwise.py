"""Hand-worked updates of the methods that treat every weight alike."""

import math

import pytest
import torch
from torch import nn

from tune_plasticity import L2, UPGD, FullReset, L2Init, ShrinkAndPerturb, WeightClipping


def layer(weights, bias):
    model = nn.Linear(len(weights), 1).double()
    model.load_state_dict({"weight": torch.tensor([weights]), "bias": torch.tensor([bias])})
    return model


def step(model, optimizer, gradient):
    """One step with the given gradient of the weights and then the bias. Returns those parameters."""
    gradient = torch.tensor(gradient, dtype=torch.float64)
    model.weight.grad, model.bias.grad = gradient[None, :-1], gradient[-1:]
    optimizer.step()
    return [*model.weight[0].tolist(), model.bias.item()]


def test_l2_shrinks_before_the_step_and_stays_out_of_the_momentum():
    model = layer([2.0], -1.0)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5, momentum=0.5)
    L2(model, decay=0.25).attach(optimizer)
    assert step(model, optimizer, [1, 0]) == [2 * 0.75 - 0.5, -0.75]
    assert step(model, optimizer, [2, 0]) == [1 * 0.75 - 0.5 * (0.5 + 2), -0.5625]


def test_l2_with_adam_is_torchs_adamw():
    ours, theirs = layer([2.0, -3.0], 1.0), layer([2.0, -3.0], 1.0)
    optimizer = torch.optim.Adam(ours.parameters(), lr=0.1)
    L2(ours, decay=0.02).attach(optimizer)
    adamw = torch.optim.AdamW(theirs.parameters(), lr=0.1, weight_decay=0.2)
    for gradient in ([1, -2, 0.5], [0.3, 4, -1]):
        assert step(ours, optimizer, gradient) == pytest.approx(step(theirs, adamw, gradient), rel=1e-12)


def test_shrink_and_perturb_adds_noise_of_the_given_variance_after_shrinking():
    model = layer([1.0] * 20_000, 0.0)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.125)
    ShrinkAndPerturb(model, decay=0.5, noise_variance=0.04).attach(optimizer)
    *weights, bias = step(model, optimizer, [1] * 20_000 + [0])
    assert torch.tensor(weights).mean() == pytest.approx(0.375, abs=0.005)
    assert torch.tensor(weights).var() == pytest.approx(0.04, rel=0.04)
    assert bias != 0


def test_l2_init_pulls_towards_the_initial_value():
    model = layer([2.0], -1.0)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
    L2Init(model, decay=0.25).attach(optimizer)
    assert step(model, optimizer, [2, 0]) == [1, -1]
    assert step(model, optimizer, [1, 2]) == [1 + 0.25 - 0.5, -2]


def test_upgd_replaces_the_optimizers_step():
    def moved(weights, gradient, scaled):
        shares = [1 - 1 / (1 + math.exp(-u)) for u in scaled]
        return [0.9 * w - 2 * 0.1 * g * share for w, g, share in zip(weights, gradient, shares, strict=True)]

    model = layer([1.0, 2.0], 4.0)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    UPGD(model, beta=0.5, sigma=0, decay=0.1).attach(optimizer)
    # u = (−0.5, 1, 2), whose maximum is the bias's, and 1 − β = 0.5
    first = moved([1, 2, 4], [1, -1, -1], [-0.5, 1, 2])
    assert step(model, optimizer, [1, -1, -1]) == pytest.approx(first)
    u = [-0.25, 0.5 - 0.5 * first[1], 1]
    assert step(model, optimizer, [0, 1, 0]) == pytest.approx(moved(first, [0, 1, 0], [x / 0.75 for x in u]))
    assert not optimizer.state
    assert model.weight.grad.tolist() == [[0, 1]]


def test_upgd_without_any_utility_takes_half_of_twice_the_noise():
    model = layer([0.0] * 20_000, 0.0)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
    UPGD(model, sigma=0.1).attach(optimizer)
    assert torch.tensor(step(model, optimizer, [0] * 20_001)).std() == pytest.approx(0.05, rel=0.02)


def test_weight_clipping_clips_after_the_step():
    model = layer([0.25, 0.75, -3.0, 1.5], 2.0)
    optimizer = torch.optim.SGD(model.parameters(), lr=1)
    WeightClipping(model, kappa=2).attach(optimizer)
    assert step(model, optimizer, [0, -1, 0, 1, 0]) == [0.25, 1, -1, 0.5, 1]


def test_weight_clipping_knows_each_fan_in_and_spares_norms():
    model = nn.ModuleList([nn.Conv2d(4, 2, 2), nn.MultiheadAttention(4, 2), nn.LayerNorm(4)])
    optimizer = torch.optim.SGD(model.parameters())
    WeightClipping(model, kappa=1).attach(optimizer)
    for parameter in model.parameters():
        nn.init.constant_(parameter, 9)
    optimizer.step()
    assert [{p.max().item() for p in part.parameters()} for part in model] == [{0.25}, {0.5}, {9}]


def test_a_full_reset_leaves_nothing_of_the_last_task():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(100, 50), nn.BatchNorm1d(50))
    optimizer = torch.optim.Adam(model.parameters(), lr=1)
    method = FullReset(model).attach(optimizer)
    model(torch.randn(4, 100)).pow(3).sum().backward()
    optimizer.step()
    method.start_task(0)
    assert method.reinitialized == 0 < len(optimizer.state)
    method.start_task(1)
    assert method.reinitialized == 5150
    assert not optimizer.state
    assert model[0].weight.abs().max().item() == pytest.approx(0.1, rel=0.01)
    torch.testing.assert_close(model[1].state_dict(), nn.BatchNorm1d(50).state_dict())
