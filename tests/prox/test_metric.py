"""The prox with a step for each entry, and the optimizers' steps."""

import functools
from functools import partial

import numpy as np
import pytest
import torch
from torch import optim

import torchdec
from tests.pretend_gpu import pretending
from tests.prox.solvers import weighted_prox
from tests.support import train, weights
from torchdec import InputError, prox

OPERATORS = [
    prox.GroupLasso(1.1),
    prox.GroupLasso(0.4, dim=-1, size=2),
    prox.L2Ball(1.5),
    prox.L1Ball(1.5),
    prox.Simplex(2.0),
]
each_operator = pytest.mark.parametrize("operator", OPERATORS, ids=repr)


def draw(seed, orders, dtype=torch.float64):
    """Points and steps of six agents, inside and outside the sets."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(6, 3, 4)) * np.array([0.05, 0.3, 1, 1, 3, 30])[:, None, None]
    steps = 10 ** rng.uniform(-orders / 2, orders / 2, x.shape)
    return torch.tensor(x).to(dtype), torch.tensor(steps).to(torch.promote_types(dtype, torch.float32))


def assert_exact(operator, found, x, steps):
    """To a few roundings of each agent's largest entry."""
    for own, point, step in zip(*(each.double().numpy() for each in (found, x, steps)), strict=True):
        rounding = max(torch.finfo(x.dtype).eps, 1e-14) * max(np.abs(point).max(), 2)
        np.testing.assert_allclose(own, weighted_prox(operator, point, step), rtol=0, atol=rounding)


@each_operator
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_steps_over_many_orders_of_magnitude(operator, dtype):
    for seed, orders in enumerate([0, 2, 8, 16, 30, 60]):
        x, steps = draw(seed, orders, dtype)
        operator.prox_in_place(found := x.clone(), steps)
        assert_exact(operator, found, x, steps)


@each_operator
def test_a_step_of_zero_is_the_limit_of_short_ones(operator):
    x, steps = draw(0, 4)
    steps[torch.rand(x.shape) < 0.4] = 0
    steps[2], x[3, 0], steps[3, 0] = 0, 0, 0
    operator.prox_in_place(found := x.clone(), steps)
    assert_exact(operator, found, x, steps.clamp_min(1e-40))


@each_operator
def test_a_gpu_gets_the_same_without_a_wait(operator):
    x, steps = draw(1, 30, torch.float32)
    with pretending() as gpu:
        operator.prox_in_place(found := x.cuda(), steps.cuda())
        assert not gpu.waits
        found = found.cpu()
    assert_exact(operator, found, x, steps)


def test_a_group_on_the_verge_of_zero_takes_the_most_iterations():
    x, steps = torch.tensor([[1e-10, 1.0]]).double(), torch.tensor([[1e-30, 1.0]]).double()
    with pretending():
        found = prox.GroupLasso(1.0).prox(x.cuda(), steps.cuda()).cpu()
    np.testing.assert_allclose(found, weighted_prox(prox.GroupLasso(1.0), x.numpy(), steps.numpy()), atol=1e-13)


STEADY = [
    partial(optim.Adam, lr=0.1),
    partial(optim.Adam, lr=0.1, amsgrad=True, eps=0.1),
    partial(optim.RAdam, lr=0.1, eps=0.1),
    partial(optim.Adamax, lr=0.1, eps=0.1),
    partial(optim.RMSprop, lr=0.1, centered=True),
    partial(optim.Adagrad, lr=0.1, lr_decay=0.1, initial_accumulator_value=1),
]


@pytest.mark.parametrize("make", STEADY, ids=lambda make: make.func.__name__)
def test_the_step_is_the_move_under_a_steady_gradient(make):
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer, x.grad = make([x]), torch.tensor([1e-3, -1.0, 50.0], dtype=torch.float64)
    for _ in range(12):
        before = x.detach().clone()
        optimizer.step()
        step = prox.effective_step(optimizer, optimizer.param_groups[0], x)
        torch.testing.assert_close(step * x.grad, before - x.detach(), rtol=1e-9, atol=0)


class Doubled(optim.SGD):
    @functools.wraps(optim.SGD.step)
    def step(self, closure=None):
        for param in self.param_groups[0]["params"]:
            param.grad = 2 * param.grad
        return super().step(closure)


class Shrink(prox.Operator):
    """‖x‖² / 2, though not declared separable."""

    def value(self, x):
        return x.square().sum() / 2

    def prox(self, x, step):
        return x / (1 + step)


def two_rates(params):
    return optim.SGD([{"params": params[:1]}, {"params": params[1:], "lr": 0.2}], lr=0.1)


def parameters(agents=()):
    params = [torch.ones(*agents, 2, 2, requires_grad=True) for _ in range(2)]
    for param in params:
        param.grad = torch.rand_like(param) + 0.5
    return params


@pytest.mark.parametrize("wrapper", [None, "Gossip", "GradientTracking", "FlexATC", "LowRank", "LocalSteps"])
@pytest.mark.parametrize(
    ("make", "operator", "spanned", "cause"),
    [
        (optim.Adam, prox.NuclearNorm(0.1), 1, "NuclearNorm takes one step for all entries, and Adam"),
        (optim.RMSprop, Shrink(), 1, "Shrink takes one step"),
        (two_rates, Shrink(), 2, "Shrink takes one step"),
        (optim.Rprop, prox.L1(0.1), 1, "that of Rprop is not known"),
        (optim.ASGD, prox.NonNegative(), 1, "that of ASGD is not known"),
        (Doubled, prox.L1(0.1), 1, "Doubled overrides SGD.step"),
    ],
)
def test_what_would_not_be_exact_is_refused_before_a_weight_changes(wrapper, make, operator, spanned, cause):
    params = parameters((4,) if wrapper else ())
    prox.register(params[:spanned], operator)
    optimizer = make(params)
    if wrapper:
        optimizer = getattr(torchdec, wrapper)(optimizer, torchdec.Network("ring", agents=4))
    optimizer.load_state_dict(optimizer.state_dict())  # a stored run opens
    with pytest.raises(InputError, match=cause):
        optimizer.step()
    assert all((param == 1).all() for param in params) and not optimizer.state


def test_an_optimizer_can_declare_its_step():
    class Declared(Doubled):
        def effective_step(self, group, param):
            return 2 * group["lr"]

    x = torch.zeros(1, requires_grad=True)
    prox.register(x, prox.L1(0.25))
    optimizer = Declared([x], lr=0.25)
    for _ in range(40):
        x.grad = x.detach() - 1
        optimizer.step()
    assert x.item() == pytest.approx(0.75)


def test_a_wrapper_of_several_optimizers_leaves_the_prox_to_them():
    class Both(optim.Optimizer):
        def __init__(self, params):
            super().__init__(params, {})
            self.parts = [optim.SGD([param], lr=lr) for param, lr in zip(params, (0.5, 1.0), strict=True)]

        def step(self):
            for part in self.parts:
                part.step()

    params = parameters()
    prox.register(params, prox.L1(0.5))
    for param in params:
        param.grad.zero_()
    Both(params).step()
    assert [param.unique().item() for param in params] == [0.75, 0.5]


def test_an_operator_can_declare_that_it_takes_the_metric():
    class InMetric(Shrink):
        diagonal_metric = True

        def prox(self, x, step):
            assert x.shape == step.shape == (8,)
            return super().prox(x, step)

    ends = []
    for operator in (InMetric(), prox.SquaredL2(1.0)):
        torch.manual_seed(0)
        prox.register(params := parameters((4,)), operator)
        torchdec.Gossip(optim.Adam(params, lr=0.1), torchdec.Network("ring", agents=4)).step()
        ends.append(params)
    torch.testing.assert_close(*ends)


def test_half_precision_weights_take_steps_beyond_its_range():
    x = torch.tensor([3.0, 4.0], dtype=torch.float16, requires_grad=True)
    optimizer, x.grad = optim.Adam([x], lr=1.0, eps=1e-6), torch.tensor([0.0, 1.0], dtype=torch.float16)
    prox.register(x, prox.L1Ball(4.0))
    optimizer.step()
    assert x.tolist() == pytest.approx([1, 3], abs=0.01)  # the entry without a gradient gives way


def test_flexatc_does_not_claim_to_be_exact_around_adam():
    network = torchdec.Network("ring", agents=4)
    assert torchdec.FlexATC(optim.SGD(parameters((4,))), network).cause_of_bias(batches=False) is None
    assert "only around SGD" in torchdec.FlexATC(optim.Adam(parameters((4,))), network).cause_of_bias(batches=False)


def test_the_trainer_meets_sgds_optimum_under_adam_and_refuses_the_nuclear_norm():
    problem = "agents=4 data.rows=80 l2=0.1 prox=l1_ball partition=contiguous"
    train(f"{problem} algorithm=prox_mudag tol=1e-13", "sgd")
    train(f"{problem} optimizer=adam algorithm.lr=0.02 schedule=cosine steps=1500")
    torch.testing.assert_close(weights(), weights("sgd"), atol=1e-4, rtol=0)
    with pytest.raises(InputError, match="NuclearNorm takes one step"):
        train("data=digits data.rows=80 prox=nuclear_norm optimizer=adam steps=1", "refused")
