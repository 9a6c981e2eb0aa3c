"""How long five agents stand still after a fault, beside torchft. Needs root.

    pip install torchft==0.2.0 opentelemetry-sdk==1.39.1 opentelemetry-exporter-otlp-proto-http==1.39.1
    sudo python -m benchmarks.stalls [ours] [ours-tuned] [torchft] [torchft-tuned]

A stall lasts from the fault until the last of the others has finished a step without the lost ones. All train an MLP
of 200,000 parameters with Adam on random data: ours with GradientTracking on a ring, torchft with its manager's
all-reduce. Under its DDP wrapper, the others crashed at some faults.
"""

import itertools
import os
import signal
import socket
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta

import torch
import torch.distributed as dist

import torchdec
from benchmarks._common import table
from benchmarks._survivors import Fleet, diary, fleet, freeze_on_request, mlp, step_and_note
from torchdec.network.transport.point_to_point import _Tagged

AGENTS = 5
BETWEEN, INSIDE = signal.SIGUSR1, signal.SIGUSR2
TUNED_SILENCE = 0.5  # seconds, for our patience and for torchft's heartbeat limit
LIGHTHOUSE = "localhost:7100"
FAULTS = [
    "Agent 0 killed",
    "Another killed",
    "Frozen between steps",
    "Frozen inside an exchange",
    "A host cut off",
    "One link cut",
    "Two killed",
    "One killed and one frozen",
    "The server killed",
    "A killed one returns",
]


def backward(model: torch.nn.Module) -> None:
    torch.nn.functional.cross_entropy(model(torch.randn(32, 784)), torch.randint(10, (32,))).backward()


def our_agent(tuned: bool) -> None:
    model, note = mlp(), diary(os.environ["TORCHDEC_AGENT"])
    network = torchdec.Network("ring", **{"patience": TUNED_SILENCE} if tuned else {})
    optimizer = torchdec.GradientTracking(torch.optim.Adam(model.parameters()), network)
    freeze_on_request(torchdec.GradientTracking, "zero_grad", BETWEEN)
    freeze_on_request(_Tagged, "finish", INSIDE)
    while True:
        optimizer.zero_grad()
        backward(model)
        step_and_note(optimizer, note)


def torchft_replica(tuned: bool) -> None:
    import torchft.coordination

    agent = os.environ["TORCHDEC_AGENT"]
    if int(agent) == AGENTS:
        limits = {"heartbeat_timeout_ms": int(1000 * TUNED_SILENCE), "quorum_tick_ms": 10} if tuned else {}
        server = torchft.coordination.LighthouseServer(LIGHTHOUSE, min_replicas=3, **limits)
        return time.sleep(3600) or server.shutdown()
    model, note = mlp(), diary(agent)
    local = torch.optim.Adam(model.parameters())
    store = dist.TCPStore("localhost", 0, is_master=True, wait_for_workers=False)
    timeout = {"timeout": timedelta(seconds=1)} if tuned else {}
    manager = torchft.Manager(
        torchft.ProcessGroupGloo(**timeout),
        lambda state: (model.load_state_dict(state[0]), local.load_state_dict(state[1])),
        lambda: (model.state_dict(), local.state_dict()),
        min_replica_size=3,
        rank=0,
        world_size=1,
        store_addr="localhost",
        store_port=store.port,
        lighthouse_addr=f"http://{LIGHTHOUSE}",
        replica_id=agent,
        hostname="localhost",
        **timeout,
    )
    optimizer = torchft.Optimizer(manager, local)
    freeze_on_request(torchft.Optimizer, "zero_grad", BETWEEN)
    freeze_on_request(torchft.ProcessGroupGloo, "allreduce", INSIDE)
    while True:
        before = manager.current_step()
        optimizer.zero_grad()
        backward(model)
        for work in [manager.allreduce(p.grad) for p in model.parameters()]:
            work.wait()
        optimizer.step()
        if manager.current_step() > before:
            note(manager.current_step(), manager.num_participants())


def stall(crew: Fleet, others: list[int], fault: Callable[[], object], seconds: float = 80) -> float | str:
    time.sleep(1)
    began = time.monotonic()
    fault()
    if not crew.until_together(others, began, seconds):
        dead = any(crew.processes[agent].poll() is not None for agent in others)
        return f"the others crash after {time.monotonic() - began:.0f} s" if dead else "no further step"
    firsts = (next(s for s in crew.steps(agent) if s.time > began and s.agents == len(others)) for agent in others)
    return max(step.time for step in firsts) - began


def without(*lost: int) -> list[int]:
    return [agent for agent in range(AGENTS) if agent not in lost]


def restart(crew: Fleet, *agents: int) -> float:
    """The longest pause of the others while these come back."""
    began = time.monotonic()
    crew.start(*agents)
    assert crew.until_together(without(), began), crew.logs()
    times = [[step.time for step in crew.steps(agent) if step.time > began] for agent in without(*agents)]
    return max(later - earlier for each in times for earlier, later in itertools.pairwise(each))


def pause(crew: Fleet, fault: Callable[[], object]) -> float:
    """The longest one after a fault that costs no agent."""
    began = time.monotonic()
    fault()
    assert crew.until_together(without(), began + 5), crew.logs()
    times = [[began, *(step.time for step in crew.steps(agent) if step.time > began)] for agent in without()]
    return max(later - earlier for each in times for earlier, later in itertools.pairwise(each))


def ours(tuned: bool) -> Iterator[tuple[str, float | str]]:
    with fleet(AGENTS, __spec__.name, "our-agent", tuned) as crew:

        def undo(action: Callable[[], object]) -> None:
            action()
            assert crew.until_together(without(), time.monotonic()), crew.logs()

        undo(lambda: crew.start(*without()))
        for k in range(AGENTS):
            yield FAULTS[bool(k)], stall(crew, without(k), lambda k=k: crew.send(signal.SIGKILL, k))
            yield FAULTS[9], restart(crew, k)
        for k in (0, 2, 4):
            for fault, request in ((FAULTS[2], BETWEEN), (FAULTS[3], INSIDE)):
                yield fault, stall(crew, without(k), lambda k=k, request=request: crew.send(request, k))
                undo(lambda k=k: crew.send(signal.SIGCONT, k))
            yield FAULTS[4], stall(crew, without(k), lambda k=k: crew.hosts.cut(k))
            undo(lambda k=k: crew.hosts.mend(k))
        yield FAULTS[5], pause(crew, lambda: crew.hosts.part(1, 2))
        undo(lambda: crew.hosts.mend(1, 2))
        yield FAULTS[6], stall(crew, without(0, 1), lambda: crew.send(signal.SIGKILL, 0, 1))
        restart(crew, 0, 1)
        yield FAULTS[7], stall(crew, without(0, 3), lambda: (crew.send(INSIDE, 0), crew.send(signal.SIGKILL, 3)))
        yield FAULTS[8], "there is none"


def torchft(tuned: bool) -> Iterator[tuple[str, float | str]]:
    """A launch for each fault that it may not outlive. It listens everywhere, so it gets one namespace to itself."""
    launches = [
        [(FAULTS[0], signal.SIGKILL, 0), (FAULTS[1], signal.SIGKILL, 3), (FAULTS[8], signal.SIGKILL, AGENTS)],
        [(FAULTS[2], BETWEEN, 2), (FAULTS[3], INSIDE, 4)],
    ]
    for faults in launches:
        with fleet(AGENTS, __spec__.name, "torchft-replica", tuned, one_host=True) as crew:
            crew.start(AGENTS)
            time.sleep(3)
            crew.start(*without())
            assert crew.until_together(without()), crew.logs()
            lost: list[int] = []
            for fault, number, victim in faults:
                lost.append(victim)
                if victim == AGENTS:
                    crew.send(number, victim)
                    time.sleep(1)  # for the step that is under way
                    yield fault, stall(crew, without(*lost), lambda: None, seconds=20)
                else:
                    yield fault, stall(crew, without(*lost), lambda n=number, v=victim, c=crew: c.send(n, v))


def cell(values: list[float | str]) -> str:
    if not values or isinstance(values[0], str):
        return str(values[0]) if values else "not run"
    return f"{statistics.median(values):.2f} s" + (f" (at most {max(values):.2f})" if len(values) > 1 else "")


if __name__ == "__main__":
    if sys.argv[1:2] == ["our-agent"]:
        our_agent(sys.argv[2] == "True")
    elif sys.argv[1:2] == ["torchft-replica"]:
        socket.gethostname = lambda: "localhost"  # which it advertises
        torchft_replica(sys.argv[2] == "True")
    else:
        names = sys.argv[1:] or ["ours", "ours-tuned", "torchft", "torchft-tuned"]
        columns = [list({"ours": ours, "torchft": torchft}[n.removesuffix("-tuned")]("tuned" in n)) for n in names]
        rows = ([fault, *(cell([v for f, v in column if f == fault]) for column in columns)] for fault in FAULTS)
        table(["Fault", *names], rows)
