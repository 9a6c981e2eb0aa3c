"""The wrappers as drop-in optimizers, in one process."""

import copy
import io
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import SGD, Adam, AdamW, RMSprop
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR, StepLR

import torchdec
from torchdec import FlexATC, Gossip, GradientTracking, InputError, LocalSteps, LowRank, Network

WRAPPERS = pytest.mark.parametrize("wrapper", [Gossip, GradientTracking, FlexATC, LowRank, LocalSteps])
LOCAL = {
    "sgd": partial(SGD, lr=0.1, weight_decay=0.01),
    "nesterov-foreach": partial(SGD, lr=0.05, momentum=0.9, nesterov=True, foreach=True),
    "momentum-fused": partial(SGD, lr=0.05, momentum=0.9, fused=True),
    "adam": partial(Adam, lr=0.01),
    "adam-fused": partial(Adam, lr=0.01, fused=True),
    "adamw-foreach": partial(AdamW, lr=0.01, foreach=True),
    "rmsprop": partial(RMSprop, lr=0.001, momentum=0.5),
}


def net():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))
    model.unused = nn.Parameter(torch.ones(3))
    return model


def loss_at(model, step, shape=()):
    x = torch.randn(*shape, 6, 4, generator=torch.Generator().manual_seed(step)).to(model.unused.dtype)
    return (model(x) - x[..., :2]).square().mean((-1, -2)).sum()


def fit(model, optimizer, steps, schedule=None, shape=()):
    for step in steps:
        optimizer.zero_grad()
        loss_at(model, step, shape).backward()
        optimizer.step()
        if schedule:
            schedule.step()
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def groups(model):
    return [{"params": [*model[0].parameters(), model.unused]}, {"params": model[2].parameters(), "lr": 0.003}]


@WRAPPERS
@pytest.mark.parametrize("local", LOCAL)
def test_with_one_agent_a_wrapper_is_the_bare_optimizer(wrapper, local):
    results = []
    for wrap in (lambda optimizer: optimizer, lambda optimizer: wrapper(optimizer, Network())):
        model = net()
        optimizer = wrap(LOCAL[local](groups(model)))
        results.append(fit(model, optimizer, range(20), LambdaLR(optimizer, lambda step: min(1, step / 5))))
    assert torch.equal(*results)


@WRAPPERS
def test_schedulers_hooks_closures_and_added_groups(wrapper):
    def drive(wrap):
        model, calls = net(), []
        local = SGD(model[0].parameters(), lr=0.1, momentum=0.9)
        optimizer = wrap(local)
        optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
        optimizer.register_step_post_hook(lambda *_: calls.append("after"))
        optimizer.register_state_dict_pre_hook(lambda *_: calls.append("saving"))
        fit(model, optimizer, range(3))
        optimizer.add_param_group({"params": model[2].parameters()})
        schedule = OneCycleLR(optimizer, 0.2, total_steps=9)

        def closure():
            optimizer.zero_grad()
            (loss := loss_at(model, 9)).backward()
            return loss

        loss = optimizer.step(closure)
        optimizer.state_dict()
        assert isinstance(optimizer, torch.optim.Optimizer)
        assert all(getattr(optimizer, name) is getattr(local, name) for name in ("param_groups", "state", "defaults"))
        return fit(model, optimizer, range(5), schedule).tolist(), loss.item(), calls

    assert drive(lambda local: wrapper(local, Network())) == drive(lambda local: local)


@WRAPPERS
def test_resuming_from_a_state_dict_with_a_scheduler(wrapper):
    def build():
        network = Network("ring", agents=4)
        model = torchdec.replicate(net(), network)
        options = {GradientTracking: {}, LowRank: {"rank": 1}, LocalSteps: {"period": 4, "bits": 4}}.get(
            wrapper, {"p": 0.5}
        )
        optimizer = wrapper(Adam(model.parameters(), lr=0.01), network, **options)
        return model, optimizer, StepLR(optimizer, 4, 0.5)

    first, second = build(), build()
    fit(*first[:2], range(7), first[2], (4,))
    torch.save([part.state_dict() for part in first], buffer := io.BytesIO())
    for part, state in zip(second, torch.load(io.BytesIO(buffer.getvalue()), weights_only=True), strict=True):
        part.load_state_dict(state)
    assert torch.equal(*(fit(*parts[:2], range(7, 20), parts[2], (4,)) for parts in (first, second)))
    assert second[1].optimizer.param_groups[0]["lr"] == 0.01 / 32
    assert second[1].network.traffic == first[1].network.traffic


def test_a_state_that_belongs_elsewhere_is_refused():
    optimizer = GradientTracking(SGD(net().parameters()), Network())
    state = optimizer.state_dict()
    for other, cause in [
        (SGD(net().parameters()).state_dict(), "not saved by GradientTracking"),
        (FlexATC(SGD(net().parameters()), Network()).state_dict(), "saved by FlexATC"),
        (GradientTracking(SGD(nn.Linear(1, 1).parameters()), Network()).state_dict(), "not this model's"),
        (state | {"torchdec": state["torchdec"] | {"agents": [1, 2]}}, "one file a process"),
        (state | {"torchdec": state["torchdec"] | {"format": 3}}, "format 3"),
    ]:
        with pytest.raises(InputError, match=cause):
            optimizer.load_state_dict(other)
    with pytest.raises(InputError, match="state_dict"):
        copy.deepcopy(optimizer)


@WRAPPERS
def test_changes_to_the_model_after_wrapping_are_followed(wrapper):
    def drive(wrap):
        model = net()
        model[2].requires_grad_(False)
        optimizer = wrap(SGD(model.parameters(), lr=0.1))
        fit(model, optimizer, range(3))
        model.double()
        fit(model, optimizer, range(3))
        model.load_state_dict({name: value / 2 for name, value in model.state_dict().items()})
        model[2].requires_grad_(True)
        fit(model, optimizer, range(3))
        model[0].weight.data = model[0].weight.data.T.contiguous().T
        model[0].bias.requires_grad_(False)
        return fit(model, optimizer, range(3))

    torch.testing.assert_close(drive(lambda local: wrapper(local, Network())), drive(lambda local: local))


def test_replaced_parameters_and_edited_iterates_are_not_silent():
    model = net()
    optimizer = Gossip(SGD(model.parameters(), lr=0.1), Network())
    model.load_state_dict(net().state_dict(), assign=True)
    with pytest.warns(UserWarning, match="no parameter has a gradient"):
        fit(model, optimizer, range(1))
    optimizer = torchdec.DDA(model.parameters(), Network(), lr=0.1)
    fit(model, optimizer, range(2))
    model.load_state_dict(net().state_dict())
    with pytest.warns(UserWarning, match="changed between steps"):
        fit(model, optimizer, range(1))


@WRAPPERS
def test_autocast_and_compile(wrapper):
    def drive(wrap):
        torch.compiler.reset()
        model = net()
        torchdec.prox.register(model[0].weight, torchdec.prox.L1(0.01))
        optimizer = wrap(SGD(model.parameters(), lr=0.1))
        compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
        step = torch.compile(optimizer.step, backend="aot_eager")
        for k in range(4):
            optimizer.zero_grad()
            with torch.autocast("cpu", torch.bfloat16):
                loss = loss_at(compiled, k)
            loss.backward()
            step()
        return model[0].weight.detach()

    torch.testing.assert_close(drive(lambda local: wrapper(local, Network())), drive(lambda local: local))


@pytest.mark.parametrize("wrapper", [Gossip, FlexATC])
def test_lbfgs_gets_its_closure(wrapper):
    x = torch.zeros(2, requires_grad=True)
    optimizer = wrapper(torch.optim.LBFGS([x]), Network())

    def closure():
        optimizer.zero_grad()
        (loss := (x - 3).square().sum()).backward()
        return loss

    assert optimizer.step(closure) == 18
    torch.testing.assert_close(x.detach(), torch.full((2,), 3.0))


def test_buffers_made_in_inference_mode_serve_later_calls():
    network, model = Network(agents=3), torch.nn.Linear(2, 1).double()
    optimizer = GradientTracking(SGD(model.parameters(), lr=1.0), Network())
    before = model.float().bias.item()
    with torch.inference_mode(), optimizer.solution():
        network.mix(torch.ones(3))
    model(torch.ones(2)).backward()
    optimizer.step()
    assert model.bias.item() == pytest.approx(before - 1)
    torch.testing.assert_close(network.mix(torch.arange(3.0)), torch.ones(3))


def test_a_message_under_way_can_be_saved_in_inference_mode():
    x, _, optimizer = quadratics(Gossip, 1, overlap=True, message_dtype=torch.bfloat16)
    with torch.inference_mode():
        sent = optimizer.state_dict()["torchdec"]["extra"]["sent"]
    optimizer.step()
    assert torch.equal(sent, x.bfloat16().double())


def quadratics(wrapper, steps, dtype=torch.float64, graph="ring", rates=None, local=SGD, **options):
    """Eight agents that pull towards different points. Returns their x and the optimum."""
    centres = torch.randn(8, 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64).to(dtype) + 2
    x, y = (torch.zeros(8, 10, dtype=dtype, requires_grad=True) for _ in range(2))
    optimizer = wrapper(
        local([{"params": [x]}, {"params": [y], "lr": 0.05}], lr=0.1), Network(graph, agents=8), **options
    )
    schedule = LambdaLR(optimizer, rates or (lambda step: 1.0))
    for _ in range(steps):
        x.grad, y.grad = (torch.cat([x, y], 1).detach() - centres).chunk(2, dim=1)
        optimizer.step()
        schedule.step()
    return torch.cat([x, y], 1).detach(), centres.mean(0), optimizer


@pytest.mark.parametrize("wrapper", [GradientTracking, FlexATC])
def test_group_rates_warm_up_and_restarts_keep_the_optimum(wrapper):
    def rates(step):
        return min(1, step / 20) if step < 100 else 1e-9 if step < 150 else 1.0

    x, optimum, _ = quadratics(wrapper, 700, torch.float32, rates=rates, local=partial(SGD, momentum=0.5))
    assert (x - optimum).abs().max() < 5e-3


@pytest.mark.parametrize("message_dtype", [None, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("graph", ["ring", "one_peer_exponential", "bernoulli"])
@pytest.mark.parametrize("options", [{}, {"overlap": True}, {"overlap": True, "p": 0.3}], ids=str)
def test_overlap_and_rounded_messages_keep_the_average(options, graph, message_dtype):
    x, optimum, _ = quadratics(Gossip, 30, graph=graph, message_dtype=message_dtype, **options)
    central = optimum * (1 - torch.tensor([0.9] * 10 + [0.95] * 10, dtype=torch.float64) ** 30)
    torch.testing.assert_close(x.mean(0), central, rtol=0, atol=1e-13)
    assert (x - central).std() < 0.7 * (quadratics(Gossip, 30, p=1e-9)[0] - central).std()


def test_overlap_is_combine_then_adapt():
    x, _, optimizer = quadratics(Gossip, 9, overlap=True)
    first, _, _ = quadratics(Gossip, 1, p=1e-9)
    w, rates = (
        torch.tensor(optimizer.network.topology.matrix().toarray()),
        torch.tensor([0.1] * 10 + [0.05] * 10, dtype=x.dtype),
    )
    expected = first
    for _ in range(8):
        expected = w @ expected - rates * expected + first
    torch.testing.assert_close(x, expected)


@pytest.mark.parametrize(("message_dtype", "floor"), [(torch.bfloat16, 2**-6), (torch.float16, 2**-9)])
@pytest.mark.parametrize("wrapper", [GradientTracking, FlexATC])
def test_rounded_messages_keep_the_invariant_and_have_a_floor(wrapper, message_dtype, floor):
    x, optimum, optimizer = quadratics(wrapper, 600, message_dtype=message_dtype)
    assert optimizer.v.correction.sum(0).abs().max() < 1e-11
    assert (x.mean(0) - optimum).abs().max() < 1e-10
    assert (x - optimum).abs().max() < floor * optimum.abs().max()
    assert optimizer.network.traffic.bytes_sent == optimizer.network.traffic.rounds * 16 * 20 * 2


def test_float16_messages_do_not_overflow():
    x = torch.tensor([1e6, 0.0, 0.0], requires_grad=True)
    optimizer = Gossip(SGD([x]), Network("ring", agents=3), message_dtype=torch.float16, broadcast=False)
    x.grad = torch.zeros(3)
    optimizer.step()
    assert x.sum().item() == pytest.approx(1e6)


def test_solution_shows_the_average_and_restores():
    x, _, optimizer = quadratics(Gossip, 5, overlap=True)
    first = optimizer.param_groups[0]["params"][0]
    with pytest.raises(InputError, match="inside solution"), optimizer.solution(average=True):
        torch.testing.assert_close(first.detach(), x.mean(0)[:10].expand(8, -1))
        optimizer.step()
    assert torch.equal(first, x[:, :10])


def test_log_writes_to_a_summary_writer():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from torch.utils.tensorboard import SummaryWriter

    x, _, optimizer = quadratics(Gossip, 5)
    with SummaryWriter("board") as writer:
        torchdec.log(optimizer, writer)
    events = EventAccumulator("board").Reload()
    (point,) = events.Scalars("torchdec/consensus_error")
    assert (point.step, point.value) == (5, pytest.approx(float((x - x.mean(0)).square().sum(1).mean().sqrt())))
    assert events.Scalars("torchdec/bytes_sent")[0].value == 5 * 16 * 20 * 8


def with_hook(x):
    torchdec.prox.register(x, torchdec.prox.L1(1.0))
    return [x]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda x, network: Gossip([x], network), "optimizer instance"),
        (lambda x, network: Gossip(SGD([x]), "ring"), "torchdec.Network"),
        (lambda x, network: Gossip(SGD([x]), network, p=0), "p must be.*got 0"),
        (lambda x, network: Gossip(SGD([x]), network, overlap=True, rounds=2), "one plain round"),
        (lambda x, network: Gossip(SGD([x]), network, overlap="no"), "overlap must be true or false"),
        (lambda x, network: Gossip(SGD([x]), network, periodic="no"), "periodic must be true or false"),
        (lambda x, network: Gossip(SGD([x]), network, broadcast="no"), "broadcast must be true or false"),
        (lambda x, network: FlexATC(SGD([x]), network, force="no"), "force must be true or false"),
        (lambda x, network: torchdec.DDA([x], network, lr=1, averaged="no"), "averaged must be true or false"),
        (lambda x, network: torchdec.Sampler([0] * 8, network, shuffle="no"), "shuffle must be true or false"),
        (lambda x, network: torchdec.topology.from_file("x", directed="no"), "directed must be true or false"),
        (lambda x, network: torchdec.models.logistic([2], 2, bias="no"), "bias must be true or false"),
        (lambda x, network: Gossip(SGD([x]), network, message_dtype=torch.int8), "message_dtype"),
        (lambda x, network: Gossip(SGD([x]), Network(agents=3)), "replicate"),
        (lambda x, network: Gossip(torch.optim.Adafactor([x]), network), "one agent a process"),
        (lambda x, network: Gossip(SGD(with_hook(x)), network), "prox on weights that are not doubly"),
        (lambda x, network: GradientTracking(torch.optim.SparseAdam([x]), network), "SparseAdam"),
        (lambda x, network: FlexATC(SGD([x]), network), "directed graph. These do: .*APD.*GradientTracking"),
        (lambda x, network: FlexATC(SGD([x]), network, variant="x"), "ed, gt"),
        (lambda x, network: torchdec.Mudag(with_hook(x), Network(agents=8), lr=1, mu=1), "a prox.*ProxMudag"),
        (lambda x, network: torchdec.Mudag([x], Network(agents=8), lr=1, mu=0), "mu must be"),
        (lambda x, network: torchdec.APD(SGD([x]), network, lr=1), "own update rule"),
        (lambda x, network: torchdec.DDA([x], Network(agents=8), lr=1, mu=2), "lr · mu < 1"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(InputError, match=cause):
        make(torch.zeros(8, 2, requires_grad=True), Network("random_directed", agents=8))


class OnPaper(torchdec.optim.Method):
    vectors = {"total": "zeros"}
    writes = True

    def update(self, x, g):
        self.vector.total = self.vector.total + g
        if self.writes:
            x.copy_(x - self.lr * self.vector.total)


def test_a_users_method_may_assign_its_vectors_but_must_move_x():
    x = torch.zeros(1, requires_grad=True)
    optimizer, x.grad = OnPaper([x], Network(), lr=0.5), torch.ones(1)
    optimizer.step()
    optimizer.step()
    assert (x.item(), optimizer.state_dict()["torchdec"]["vectors"]["total"][0].item()) == (-1.5, 2)
    optimizer.writes = False
    with pytest.raises(InputError, match="in place"):
        optimizer.step()


def test_a_users_method_may_have_attributes_with_the_names_that_it_is_offered():
    class Own(torchdec.optim.Method):
        vectors = {"m": "zeros"}

        def __init__(self, params, network):
            self.weights = self.scalars = self.vector = self.difference = 0.5
            super().__init__(params, network, lr=1.0)

        def update(self, x, g):
            x.sub_(self.v.m.add_(g), alpha=self.weights * self.scalars * self.vector * self.difference)

    x = torch.zeros(1, requires_grad=True)
    optimizer, x.grad = Own([x], Network()), torch.ones(1)
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.step()
    assert x.item() == -1 / 16
