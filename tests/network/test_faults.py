"""Errors near a message keep their cause, and a process that fails does not wait for the others."""

import logging
import sys
import time
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.profiler import ProfilerActivity, profile

from tests.support import finish, spawn, start, torchrun, train
from torchdec import Gossip, Network, NetworkError

OTHER_CAUSES = [
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
    RuntimeError("found no DeviceMesh from dtensor args for c10d.send.default"),
    dist.DistBackendError("NCCL error: invalid usage. Duplicate GPU detected : rank 0 and rank 1 both on CUDA device"),
    RuntimeError("the argument timeout must be a timedelta"),
]
LOST_PEERS = {
    "NCCL error: remote process exited or there was a network error": "the connection closed",
    "Watchdog caught collective operation timeout: WorkNCCL(SeqNum=3) ran for 600000 milliseconds": "no answer",
}


def raised_by_a_step(rank):
    raised = []
    for error in [*OTHER_CAUSES, *map(dist.DistBackendError, LOST_PEERS)]:
        x = torch.zeros(2, requires_grad=True)
        optimizer, x.grad = Gossip(torch.optim.SGD([x]), Network()), torch.zeros(2)
        with mock.patch.object(dist, "isend", side_effect=error), pytest.raises(RuntimeError) as caught:
            optimizer.step()
        raised.append((type(caught.value), str(caught.value)))
    return raised


def test_only_a_lost_peer_is_called_one():
    for raised in spawn(2, raised_by_a_step):
        assert raised[:4] == [(type(error), str(error)) for error in OTHER_CAUSES]
        for (kind, message), sign in zip(raised[4:], LOST_PEERS.values(), strict=True):
            assert kind is NetworkError
            assert sign in message


SCRIPT = """
import os, pathlib, torch.distributed as dist, torchdec
torchdec.Network()
dist.destroy_process_group = lambda: pathlib.Path(f"destroyed-{os.environ['RANK']}").touch()
if os.environ["RANK"] == "1":
    raise ValueError("a fault of the user's")
"""


def test_the_process_group_is_destroyed_only_after_success():
    Path("script.py").write_text(SCRIPT)
    # The shell hides the failure from torchrun, which would otherwise stop the other process.
    finish(start([*torchrun(2, "--no-python"), "sh", "-c", f"{sys.executable} script.py; true"]))
    assert [path.name for path in Path().glob("destroyed-*")] == ["destroyed-0"]


def profiled_with_a_message_under_way(rank):
    x = torch.zeros(2, requires_grad=True)
    optimizer, x.grad = Gossip(torch.optim.SGD([x]), Network(), overlap=True), torch.zeros(2)
    with profile(activities=[ProfilerActivity.CPU]) as profiler:
        optimizer.step()
    optimizer.step()
    return [event.name for event in profiler.events()]


def test_the_profiler_sees_a_step_but_no_message_that_could_outlive_it():
    for names in spawn(2, profiled_with_a_message_under_way):
        assert "Optimizer.step#Gossip.step" in names
        assert not [name for name in names if "gloo" in name or "c10d" in name]


def test_events_go_to_logging(caplog):
    with caplog.at_level(logging.INFO, "torchdec"):
        train("steps=3")
    assert caplog.messages == [
        "run begins at step 0",
        "saved the checkpoint of step 3 in run/checkpoints",
        "run finished after 3 steps",
    ]


def drops_a_channel(rank):
    network, x = Network("complete"), torch.full((1, 4), float(rank))
    channel = network.open_channel(x)
    if rank == 0:
        channel.start(x, 0)
        del channel  # which must not wait for the other's message, as that comes only after this
        Path("dropped").touch()
    else:
        deadline = time.monotonic() + 10
        while not Path("dropped").exists():
            assert time.monotonic() < deadline, "the collector waits on the network"
            time.sleep(0.01)
        channel.start(x, 0)
        channel.finish(x, 1.0)
    return network.mix(x)[0, 0].item()


def test_a_channel_that_is_collected_waits_for_nobody_and_its_message_still_arrives():
    assert spawn(2, drops_a_channel) == [0.25, 0.25]
