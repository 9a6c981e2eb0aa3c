"""The trainer and the wrappers on a pretended GPU, and what is refused on real ones."""

import contextlib
import os
from functools import partial
from unittest import mock

import pytest
import torch
from torch.optim import SGD, Adam

import torchdec
from tests.pretend_gpu import GPU, pretending
from tests.support import spawn, train, weights
from torchdec import FlexATC, Gossip, GradientTracking, InputError, LowRank, Network
from torchdec.network.transport.members import Members
from torchdec.optim.core.base import Decentralized
from torchdec.training import _run


def test_the_stand_in_sees_mixed_devices_and_waits():
    with pretending() as gpu:
        x = torch.ones(4, 2, device="cuda")
        assert (x + 1).device == GPU
        with pytest.raises(AssertionError, match="two devices"):
            x + torch.ones(4, 2)
        with pytest.raises(TypeError, match="NumPy"):
            x.numpy()
        torchdec.prox.Box(0, 1).value(x)
    assert [wait.split()[-1] for wait in gpu.waits] == ["__float__"]


NET = "data=digits data.rows=120 model=mlp model.hidden=8 batch_size=4 agents=4 algorithm.lr=0.01"
NETS = [
    NET,
    f"{NET} l2=0.01 optimizer=adam prox=l1 topology=bernoulli",
    f"{NET} optimizer=adam prox=group_lasso algorithm=flexatc algorithm.rounds=2",
    f"{NET} prox=l1_ball algorithm=gossip algorithm.overlap=true algorithm.message_dtype=bfloat16",
    f"{NET} topology=random_directed model.dropout=0.1",
    f"{NET} algorithm=pmgt_saga data.rows=40",
    f"{NET} algorithm=pmgt_lsvrg",
    f"{NET} algorithm=low_rank algorithm.rank=1 topology=pairs optimizer=adam prox=l1",
    f"{NET} algorithm.bits=4 topology=pairs",
    f"{NET} algorithm=local_steps algorithm.period=3 algorithm.bits=4 optimizer=adam",
    f"{NET} algorithm=flexatc algorithm.bits=2",
    f"{NET} algorithm=allreduce".replace("mlp", "cnn model.channels=[2]"),
]
CONVEX = [
    "agents=4 algorithm=pmgt_saga data=synthetic_classification data.samples=80 data.density=0.5 prox=l1",
    "agents=4 algorithm=apd_sc topology=random_directed model.bias=true",
    "agents=4 algorithm=dda topology=bernoulli prox=l2_ball l2=1 tol=1",
    "agents=4 algorithm=pg_extra model=least_squares",
]


@pytest.mark.filterwarnings("ignore:GroupLasso takes one step")
@pytest.mark.parametrize("settings", NETS + CONVEX, ids=lambda settings: settings.replace(NET, "mlp"))
def test_a_run_on_the_gpu_resumes_equals_one_on_the_cpu_and_a_nets_step_never_waits(settings):
    train(settings, "cpu", steps=5)
    waits, step_after = [], Decentralized.step

    def backward_and_step(optimizer, backward):
        gpu.waits.clear()
        if not hasattr(optimizer, "estimator"):
            backward()
        step_after(optimizer)
        waits.append(list(gpu.waits))

    with pretending() as gpu:
        train(settings, steps=2, device="cuda")
        with (
            mock.patch.object(Decentralized, "step_after", backward_and_step),
            mock.patch("torchdec.optim.methods.pmgt.VarianceReduced.step_after", backward_and_step),
        ):
            train(settings, steps=5, device="cuda", resume=True)
    torch.testing.assert_close(weights(), weights("cpu"))
    if settings in NETS:
        assert waits[1:] == [[], []]


def wrapped_on_gpus(rank):
    results = []
    for wrapper in (Gossip, GradientTracking, FlexATC, partial(LowRank, rank=1), partial(Gossip, bits=4)):
        for device in ("cpu", "cuda"):
            # gloo carries the pretended tensors, by the calls that NCCL would get.
            backends = {"cpu": "gloo", "cuda": "nccl"}
            with pretending() as gpu, mock.patch.object(Members, "backend", lambda _, on: backends[on.type]):  # noqa: B023
                torch.manual_seed(rank)
                model = torch.nn.Linear(3, 2).to(device)
                torchdec.prox.register(model.weight, torchdec.prox.L1(0.1))
                with mock.patch("torch.cuda.device_count", lambda: 3):
                    optimizer = wrapper(Adam(model.parameters(), 0.01), Network("ring"))
                for _ in range(4):
                    gpu.waits.clear()
                    optimizer.zero_grad()
                    model(torch.full((3,), rank + 1.0, device=device)).square().sum().backward()
                    optimizer.step()
                assert not gpu.waits
                with optimizer.solution(average=True, model=model):
                    results.append((model.weight.tolist(), torchdec.log(optimizer)))
    return results


def test_the_wrappers_between_processes_give_on_the_gpu_what_they_do_on_the_cpu():
    for results in spawn(3, wrapped_on_gpus):
        assert results[::2] == results[1::2]


def two_processes_on_one_gpu(rank, visible):
    os.environ["LOCAL_WORLD_SIZE"] = "2"
    if visible:
        os.environ["CUDA_VISIBLE_DEVICES"] = visible[rank]
    backends = {"cpu": "gloo", "cuda": "nccl"}
    with (
        pretending(),
        mock.patch.object(Members, "backend", lambda _, device: backends[device.type]),
        mock.patch("torch.cuda.device_count", lambda: 1),
    ):
        Gossip(SGD([torch.zeros(2, requires_grad=True)]), Network())  # the CPU serves any number
        messages = []
        for start in (
            lambda: Gossip(SGD([torch.zeros(2, device="cuda").requires_grad_()]), Network()),
            lambda: train("steps=1", device="cuda"),
        ):
            try:
                start()
            except InputError as error:
                messages.append(str(error))
        return messages


def test_more_processes_than_gpus_are_refused_unless_each_is_shown_its_own():
    for messages in spawn(2, two_processes_on_one_gpu, None):
        assert len(messages) == 2
        assert all("2 processes share 1 GPU" in message and "agents=2" in message for message in messages)
    assert spawn(2, two_processes_on_one_gpu, "01") == [[], []]


def test_mps_is_refused_by_name():
    with pytest.raises(InputError, match="Apple's mps"):
        train("device=mps")

    class OnMPS(torch.nn.Parameter):
        device = torch.device("mps")

    with pytest.raises(InputError, match="Apple's mps"):
        Gossip(SGD([OnMPS(torch.zeros(2))]), Network())


def test_weights_that_cudnn_has_packed_stay_in_their_storage():
    with pretending():
        packed = torch.zeros(8, device="cuda")
        params = [torch.nn.Parameter(part) for part in packed.split(4)]
        optimizer = Gossip(SGD(params, 0.5), Network())
        sum(p.sum() for p in params).backward()
        optimizer.step()
        assert packed.tolist() == [-0.5] * 8


def test_a_gpu_that_is_not_the_current_one_is_selected_where_that_matters():
    def from_dlpack(view):
        assert selected == [0], "DLPack refuses another GPU's tensor"
        return view

    @contextlib.contextmanager
    def device_of(tensor):
        selected.append(tensor.get_device())
        yield
        selected.pop()

    selected = []
    another = mock.patch.multiple(torch.cuda, device_of=device_of, current_device=lambda: 1)
    with pretending(), another, mock.patch("torch.from_dlpack", from_dlpack):
        Gossip(SGD([torch.zeros(4, device="cuda").requires_grad_()]), Network())
    two_gpus = {"is_available": lambda: True, "device_count": lambda: 2, "current_device": lambda: selected[-1]}
    with mock.patch.multiple(torch.cuda, **two_gpus, set_device=lambda device: selected.append(device.index)):
        assert (_run._device("cuda:1"), selected) == (torch.device("cuda", 1), [1])
        with pytest.raises(InputError, match="this host has 2 GPUs"):
            _run._device("cuda:2")


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
@pytest.mark.filterwarnings("error:RNN module weights")
def test_an_lstm_on_the_second_gpu_trains_as_without_a_wrapper():
    models = [torch.nn.LSTM(4, 4).to("cuda:1") for _ in range(2)]
    models[1].load_state_dict(models[0].state_dict())
    extra = torch.zeros(4, device="cuda:1", requires_grad=True)
    optimizers = Gossip(SGD([extra, *models[0].parameters()], 0.1), Network()), SGD(models[1].parameters(), 0.1)
    for model, optimizer in zip(models, optimizers, strict=True):
        for _ in range(2):
            model(torch.ones(3, 4, device="cuda:1"))[0].sum().backward()
            optimizer.step()
    torch.testing.assert_close(models[0].state_dict(), models[1].state_dict())
