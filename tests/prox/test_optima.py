"""Adam and its kin end at the optimum of the penalised loss, on features of unequal scale."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from torch import optim

import torchdec
from tests.prox.solvers import optimum
from torchdec import prox

AGENTS, SHAPE, STEPS = 4, (3, 2), 700
OPERATORS = [
    prox.L1(0.3),
    prox.SquaredL2(0.7),
    prox.ElasticNet(0.3, 0.7),
    prox.GroupLasso(0.5),
    prox.GroupLasso(0.5, dim=1),
    prox.Box(-0.2, 0.5),
    prox.NonNegative(),
    prox.L2Ball(1.0),
    prox.L1Ball(1.5),
    prox.Simplex(1.0),
]
ADAM = partial(optim.Adam, lr=0.05, betas=(0.8, 0.95))


def problem(seed, skewed=True):
    """Each agent's Hessian and linear term. Skewed agents differ in their optima and in their scales."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(AGENTS, 30, 6)) * rng.permutation([4, 2, 1, 1, 0.7, 0.5])
    rows *= rng.uniform(0.6, 1.6, size=(AGENTS, 1, 6))
    own = np.array([1.0, -0.7, 0.05, 0, 1.5, 0.6]) + 0.5 * rng.normal(size=(AGENTS, 6))
    hessians = rows.transpose(0, 2, 1) @ rows / 30
    linear = (hessians @ own[..., None])[..., 0]
    if skewed:
        return hessians, linear
    return hessians.mean(0, keepdims=True).repeat(AGENTS, 0), linear.mean(0, keepdims=True).repeat(AGENTS, 0)


def fit(make, params, hessians, linear, steps=STEPS, sign=1):
    """Each agent's parameters at the end, as one flat vector."""
    optimizer, hessians, linear = make(params), torch.tensor(hessians), torch.tensor(linear)
    rates = [group["lr"] for group in optimizer.param_groups]
    for step in range(steps + 1):
        x = torch.cat([p.detach().reshape(len(linear), -1) for p in params], 1)
        gradient = sign * ((hessians @ x[..., None])[..., 0] - linear)
        for p, part in zip(params, gradient.split([p.numel() // len(x) for p in params], 1), strict=True):
            p.grad = part.reshape(p.shape)
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * min(1, 1e-3 ** (2 * step / steps - 1))
        optimizer.step()
    return x.numpy()


def error(operators, make, seed, agents=None, skewed=True, **options):
    """The farthest that an entry ends from the optimum, for each operator. Each has a parameter of its own."""
    problems = [problem(seed + k, skewed) for k in range(len(operators))]
    shape = (agents, *SHAPE) if agents else SHAPE
    params = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for _ in operators]
    hessians = np.stack([block_diag(*(h[agent] for h, _ in problems)) for agent in range(AGENTS)])
    linear = np.hstack([b for _, b in problems])
    if not agents:
        hessians, linear = hessians.mean(0, keepdims=True), linear.mean(0, keepdims=True)
    for param, operator in zip(params, operators, strict=True):
        prox.register(param, operator)
    found = np.split(fit(make, params, hessians, linear, **options), len(operators), 1)
    best = (optimum(r, h.mean(0), b.mean(0), SHAPE) for r, (h, b) in zip(operators, problems, strict=True))
    return {repr(r): np.abs(x - u).max() for r, x, u in zip(operators, found, best, strict=True)}


def around(wrapper, local=ADAM, graph="ring", **options):
    return lambda params: wrapper(local(params), torchdec.Network(graph, agents=AGENTS), **options)


@pytest.mark.parametrize("seed", [10, 20])
def test_adam_ends_at_the_optimum(seed):
    errors = error(OPERATORS, ADAM, seed)
    assert max(errors.values()) < 2e-5, errors


@pytest.mark.parametrize(
    "make",
    [
        around(torchdec.GradientTracking),
        around(torchdec.GradientTracking, partial(ADAM, amsgrad=True)),  # the agents' metrics differ to the end
        around(torchdec.LowRank, graph="pairs"),
    ],
    ids=["tracking", "tracking with amsgrad", "low rank"],
)
def test_skewed_agents_end_at_the_optimum(make):
    errors = error(OPERATORS, make, 0, AGENTS)
    assert max(errors.values()) < 2e-5, errors


@pytest.mark.parametrize(
    "make",
    [
        around(torchdec.Gossip),
        around(torchdec.FlexATC),
        around(torchdec.LocalSteps, period=2, outer_momentum=0, share_moments=False),
    ],
    ids=["gossip", "flexatc", "local steps"],
)
def test_agents_with_one_loss_end_at_the_optimum(make):
    errors = error([OPERATORS[0], OPERATORS[3], *OPERATORS[-3:]], make, 0, AGENTS, skewed=False)
    assert max(errors.values()) < 2e-5, errors


KIN = {
    "adamw": (partial(optim.AdamW, lr=0.05, betas=(0.8, 0.95), weight_decay=0), 1e-6),
    "radam": (partial(optim.RAdam, lr=0.05, betas=(0.8, 0.95)), 1e-6),
    "adamax": (partial(optim.Adamax, lr=0.05, betas=(0.8, 0.95)), 1e-6),
    "adagrad": (partial(optim.Adagrad, lr=0.5), 1e-6),
    # The state of these is still settling at the last step.
    "nadam": (partial(optim.NAdam, lr=0.05, betas=(0.8, 0.95)), 2e-4),
    "rmsprop": (partial(optim.RMSprop, lr=0.02, momentum=0.5), 2e-4),
    "adadelta": (partial(optim.Adadelta, lr=0.05, eps=1e-2), 1e-3),
}


@pytest.mark.parametrize("name", KIN)
def test_adams_kin_end_at_the_optimum(name):
    make, bound = KIN[name]
    errors = error([prox.L1(0.3), prox.GroupLasso(0.5), prox.L1Ball(1.5)], make, 0)
    assert max(errors.values()) < bound, errors


def test_a_maximised_objective_has_the_penalty_taken_off():
    errors = error([prox.L1(0.3), prox.L2Ball(1.0)], partial(ADAM, maximize=True), 0, sign=-1)
    assert max(errors.values()) < 1e-6, errors


def test_decoupled_decay_is_a_ridge_in_the_optimizers_metric():
    (hessian, linear), operator = (each.mean(0) for each in problem(0)), prox.GroupLasso(0.5)
    x = torch.zeros(SHAPE, dtype=torch.float64, requires_grad=True)
    prox.register(x, operator)
    make = partial(optim.AdamW, lr=0.05, betas=(0.8, 0.95), weight_decay=0.1)
    [found] = fit(make, [x], hessian[None], linear[None])
    ridge = 0.1 * np.diag(np.abs(hessian @ found - linear))
    np.testing.assert_allclose(found, optimum(operator, hessian + ridge, linear, SHAPE), atol=1e-5)


@pytest.mark.parametrize("operator", [prox.L2Ball(1.0), prox.L1Ball(1.5), prox.Simplex(1.0)], ids=repr)
@pytest.mark.parametrize("local", [partial(optim.SGD, lr=0.02, momentum=0.8), ADAM], ids=["sgd", "adam"])
def test_a_hook_over_parameters_with_different_rates(operator, local):
    hessians, linear = problem(0)
    weight, bias = (torch.zeros(AGENTS, *shape, dtype=torch.float64, requires_grad=True) for shape in [(2, 2), (2,)])
    prox.register([weight, bias], operator)
    groups = around(torchdec.optim.AllReduce, lambda _: local([{"params": [weight]}, {"params": [bias], "lr": 0.01}]))
    found = fit(groups, [weight, bias], hessians, linear, steps=900)
    assert np.abs(found - optimum(operator, hessians.mean(0), linear.mean(0), (6,))).max() < 1e-6
