import copy
import io
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso
from torch.optim import SGD, Adam, NAdam, RMSprop

import torchdec
from tests.support import spawn
from torchdec import InputError, prox

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(80, 6)) * np.linspace(0.5, 2, 6) + np.repeat(RNG.normal(size=(4, 6)), 20, axis=0) / 2
TARGETS = FEATURES @ [1.5, 0, 0, -1, 0, 0.5] + RNG.normal(size=80) / 3
OPTIMUM = Lasso(alpha=0.2, fit_intercept=False, tol=1e-14).fit(FEATURES, TARGETS).coef_

LOCAL = {
    "sgd": partial(SGD, lr=0.05),
    "momentum": partial(SGD, lr=0.01, momentum=0.9),
    "nesterov": partial(SGD, lr=0.01, momentum=0.8, nesterov=True),
    "dampened": partial(SGD, lr=0.02, momentum=0.8, dampening=0.5),
    "adam": partial(Adam, lr=0.02, betas=(0.9, 0.99)),
    "nadam": partial(NAdam, lr=0.02, betas=(0.9, 0.99), momentum_decay=0),  # a rising one lengthens a step by 6e-5
    "amsgrad": partial(Adam, lr=0.05, amsgrad=True),
    "rmsprop": partial(RMSprop, lr=0.005, momentum=0.5),
}
PAIRS = [(None, name) for name in LOCAL] + [("GradientTracking", name) for name in ("momentum", "adam")]


@pytest.mark.parametrize(("wrapper", "local"), [*PAIRS, ("FlexATC", "momentum"), ("FlexATC", "nesterov")])
def test_a_hook_lands_on_the_lasso_optimum(wrapper, local):
    agents = 4 if wrapper else 1
    x = torch.zeros(agents, 6, 1, dtype=torch.float64, requires_grad=True)
    features, targets = torch.tensor(FEATURES).view(agents, -1, 6), torch.tensor(TARGETS).view(agents, -1, 1)
    prox.register(x, prox.L1(0.2))
    optimizer = LOCAL[local]([x])
    if wrapper:
        optimizer = getattr(torchdec, wrapper)(optimizer, torchdec.Network("ring", agents=4))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1500)
    for _ in range(1500):
        optimizer.zero_grad()
        ((features @ x - targets).square().mean(1).sum() / 2).backward()
        optimizer.step()
        schedule.step()
    for own in x.detach()[..., 0].numpy():
        np.testing.assert_allclose(own, OPTIMUM, atol=1e-5)
        np.testing.assert_array_equal(own == 0, OPTIMUM == 0)


def stepped(*params, make=lambda params: SGD(params, lr=1.0)):
    for p in params:
        p.grad = torch.zeros_like(p)
    make(params).step()
    return torch.cat([p.detach().flatten() for p in params])


def pickled(model):
    torch.save(model, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
def test_a_hook_over_several_parameters_follows_a_copy(duplicate):
    model = torch.nn.Linear(3, 2)
    handle = prox.register(model.parameters(), prox.L2Ball(0.1))
    twin, before = duplicate(duplicate(model)), torch.cat([model.weight.flatten(), model.bias]).detach()
    handle.remove()
    torch.testing.assert_close(stepped(*twin.parameters()), before * 0.1 / before.norm())
    assert torch.equal(stepped(*model.parameters()), before)
    assert type(twin.weight) is torch.nn.Parameter


def test_a_hooked_model_saves_a_plain_state_dict():
    model = torch.nn.Linear(3, 2)
    prox.register(model.weight, prox.L1(10.0))
    stepped(*model.parameters())
    torch.save(model.state_dict(), "model.pt")
    assert not torch.load("model.pt", weights_only=True)["weight"].any()


class TowardsOnes(prox.Operator):
    def value(self, x):
        return (x - 1).square().sum() / 2

    def prox(self, x, step):
        assert x.shape == (2, 3)
        return (x + step) / (1 + step)


@pytest.mark.parametrize("wrap", [lambda local, network: local, torchdec.Gossip])
def test_a_users_operator_sees_one_agent_at_a_time(wrap):
    model, network = torch.nn.Linear(3, 2, bias=False), torchdec.Network("ring", agents=4)
    prox.register(model.weight, TowardsOnes())
    agents = torchdec.replicate(model, network)
    result = stepped(agents.weight, make=lambda params: wrap(SGD(params, lr=1.0), network))
    torch.testing.assert_close(result.view(4, 2, 3), ((model.weight.detach() + 1) / 2).expand(4, -1, -1))


class Outer(torch.optim.Optimizer):
    def __init__(self, inner):
        super().__init__(inner.param_groups, {})
        self.inner = inner

    def step(self):
        self.inner.step()


@pytest.mark.parametrize(
    "nest",
    [
        Outer,
        lambda local: Outer(torchdec.Gossip(local, torchdec.Network())),
        lambda local: torchdec.Gossip(torchdec.GradientTracking(local, torchdec.Network()), torchdec.Network()),
    ],
)
def test_nested_optimizers_apply_a_hook_once(nest):
    x = torch.ones(1, requires_grad=True)
    prox.register(x, prox.L1(0.25))
    assert stepped(x, make=lambda params: nest(SGD(params, lr=1.0))) == 0.75


def test_a_second_hook_and_half_a_span_are_refused():
    model = torch.nn.Linear(3, 2)
    prox.register(model.parameters(), prox.L1Ball(1.0))
    with pytest.raises(InputError, match="already has L1Ball"):
        prox.register(model.bias, prox.L1(1.0))
    with pytest.raises(InputError, match="spans 2 parameters"):
        stepped(model.weight)


class KeepsAnother(SGD):
    def __init__(self, params, lr, same):
        super().__init__(params, lr=lr)
        self.spare = SGD(params if same else [torch.zeros(1, requires_grad=True)], lr=9.0)


class CallsItsBase(SGD):
    effective_step = prox.effective_step

    def step(self):
        super().step()


def in_anothers_closure(params, lr):
    inner = SGD(params, lr=lr)
    outer = torchdec.Gossip(SGD([other := torch.zeros(1, requires_grad=True)]), torchdec.Network())
    other.grad = torch.zeros(1)
    return SimpleNamespace(step=lambda: outer.step(inner.step))


@pytest.mark.parametrize(
    "make",
    [partial(KeepsAnother, same=False), partial(KeepsAnother, same=True), CallsItsBase, in_anothers_closure],
    ids=["attribute", "attribute on the same weights", "subclass", "closure"],
)
def test_an_optimizer_beside_another_applies_a_hook_once(make):
    x = torch.tensor([1.0, 0.1], requires_grad=True)
    SGD([x])  # torch hooks a class's step when it builds the first instance
    prox.register(x, prox.L1(0.5))
    assert stepped(x, make=partial(make, lr=1.0)).tolist() == [0.5, 0]


def test_a_wrapper_that_only_accumulates_applies_no_hook():
    class Accumulates(Outer):
        def step(self):
            pass

    x = torch.ones(1, requires_grad=True)
    prox.register(x, prox.L1(0.25))
    assert stepped(x, make=lambda params: Accumulates(SGD(params, lr=1.0))) == 1


def hooks_in_the_process(rank):
    from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

    def any_left():
        return bool(_global_optimizer_pre_hooks or _global_optimizer_post_hooks)

    x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    handles, seen = [prox.register(p, prox.L1(0.25)) for p in (x, y)], []
    for handle in handles:
        handle.remove()
        seen.append((any_left(), stepped(x, y).tolist()))
    prox.register(x, prox.L1(0.25))
    return [*seen, (any_left(), stepped(x, y).tolist())]


def test_the_process_wide_hook_goes_with_the_last_handle_and_comes_back():
    assert spawn(1, hooks_in_the_process) == [[(True, [1, 0.75]), (False, [1, 0.75]), (True, [0.75, 0.75])]]


def test_a_hook_on_weights_that_were_stacked_by_hand_is_judged_by_one_agents_shape():
    x, network = torch.ones(4, 6, requires_grad=True), torchdec.Network("ring", agents=4)
    with prox.register(x, prox.GroupLasso(0.5 * 3**0.5, size=3)):
        result = stepped(x, make=lambda params: torchdec.Gossip(SGD(params, lr=1.0), network))
    torch.testing.assert_close(result, torch.full((24,), 0.5))
    prox.register(x, prox.GroupLasso(1.0, size=4))
    with pytest.raises(InputError, match=r"shape \(6,\) into groups of 4"):
        torchdec.Gossip(SGD([x]), network)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
@pytest.mark.parametrize("hook_first", [False, True])
def test_a_copy_of_a_replica_still_has_an_axis_of_agents(duplicate, hook_first):
    model = torchdec.replicate(torch.nn.Linear(3, 2), torchdec.Network(agents=4))
    model = model if hook_first else duplicate(model)
    prox.register(model.weight, prox.L2Ball(0.01))
    weight = duplicate(model.weight) if hook_first else model.weight
    torch.testing.assert_close(stepped(weight).view(4, -1).norm(dim=1), torch.full((4,), 0.01))
