"""What encrypted links cost, beside plain gloo in the same processes, and how they outlive a kill. Needs root.

    sudo python -m benchmarks.sites [step] [rate] [kills] [size]

step   A LowRank step of 2 and 4 agents at 100 Mbit/s and 40 ms: plain, direct, and with one site taking calls.
rate   What two sites exchange on links of 1 Gbit/s: plain, on a direct link, and through a third site.
kills  The stall when each member of a ring of 6 is killed, at 40 ms, with only the ring's links open.
size   The threads and memory of one of 16 agents.
"""

import os
import signal
import sys
import time
from collections.abc import Callable

import numpy as np
import torch
import torch.distributed as dist

import torchdec
from benchmarks import peers
from benchmarks._common import table
from benchmarks._namespaces import PORT, namespaces
from benchmarks._survivors import diary, fleet, mlp, resources, step_and_note
from benchmarks.stalls import backward, stall
from torchdec.network.transport.point_to_point import open_transport

TURNS, MESSAGE_BYTES = 5, 2**26
STEPS, WARM_UP = 70, 30  # each turn has new links, whose TCP takes some 20 steps to find its rate

KILLED = [("LowRank", 16), ("GradientTracking", 16), ("LowRank", 256), ("GradientTracking", 256)]  # by the MLP's width


def ways(hub: int) -> dict[str, dict[str, object]]:
    """The arguments of `Network` for each kind of connection."""
    members = torchdec.Network().members
    addresses = [f"10.77.0.{k + 1}:{PORT}" for k in range(members.size)]
    own = {"agent": members.rank, "secret": members.decide(os.urandom(16).hex)}
    through = [address if k == hub else "-" for k, address in enumerate(addresses)]
    return {"Plain gloo": {}, "Direct links": own | {"peers": addresses}, "Relayed": own | {"peers": through}}


def by_turns(measure: Callable[..., float], hub: int) -> dict[str, np.ndarray]:
    options = dict(list(ways(hub).items())[: dist.get_world_size()])  # two have nobody to relay
    turns = []
    for _ in range(TURNS):
        turns.append([measure(**each) for each in options.values()])
        if dist.get_rank() == 0:
            print(*(f"{figure:.4g}" for figure in turns[-1]), file=sys.stderr, flush=True)
    return dict(zip(options, np.array(turns).T, strict=True))


def step_worker() -> None:
    times = by_turns(lambda **way: peers.turn("LowRank", next(iter(peers.MODELS)), STEPS, WARM_UP, **way)[0], hub=0)
    if dist.get_rank() == 0:
        plain = times["Plain gloo"]
        rows = ([way, f"{1e3 * np.median(own):.1f}", f"{np.median(own / plain):.3f}"] for way, own in times.items())
        table([f"{dist.get_world_size()} agents", "A step, ms", "Ratio"], rows)


def exchange(**way: object) -> float:
    """The Mbit/s that ranks 0 and 1 send each other at once."""
    network = torchdec.Network("complete", **way)
    members, message = network.members, torch.zeros(1, MESSAGE_BYTES, dtype=torch.uint8)
    transport, other = open_transport(members, MESSAGE_BYTES, torch.uint8, message.device), 1 - members.rank
    for k in range(4 if other >= 0 else 0):
        if k == 1:
            began = time.perf_counter()
        transport.start({other: message}, {other: 1})
        transport.release(transport.finish().values())
    rate = 3 * 8e-6 * MESSAGE_BYTES / (time.perf_counter() - began) if other >= 0 else 0.0
    dist.barrier()
    if way:
        network.session.close(has_finished=True)
    return rate


def rate_worker() -> None:
    rates = by_turns(exchange, hub=2)
    if dist.get_rank() == 0:
        table(["Two sites", "Mbit/s each way"], ([way, f"{np.median(each):.0f}"] for way, each in rates.items()))


def on_hosts(count: int, worker: str, link: str, round_trip_ms: float = 0) -> None:
    with namespaces(count) as hosts:
        hosts.limit(link)
        if round_trip_ms:
            hosts.delay(round_trip_ms)
        assert not any(each.wait() for each in hosts.ranks([sys.executable, "-m", __spec__.name, worker]))


def agent(method: str, width: int) -> None:
    torch.manual_seed(int(os.environ["TORCHDEC_AGENT"]))
    model, note = mlp(width), diary(os.environ["TORCHDEC_AGENT"])
    optimizer = getattr(torchdec, method)(torch.optim.Adam(model.parameters()), torchdec.Network("ring"))
    while True:
        optimizer.zero_grad()
        backward(model)
        step_and_note(optimizer, note)


def kill_each(method: str, width: int) -> list[str]:
    everyone, stalls = range(6), []
    with fleet(6, __spec__.name, "agent", method, width) as crew:
        crew.hosts.ring(6)
        crew.hosts.delay(40)
        crew.start(*everyone)
        for victim in everyone:
            assert crew.until_together(everyone, time.monotonic()), crew.logs()
            others = [each for each in everyone if each != victim]
            stalls.append(stall(crew, others, lambda victim=victim: crew.send(signal.SIGKILL, victim)))
            print(method, victim, stalls[-1], file=sys.stderr, flush=True)
            crew.start(victim)
        usual = np.median(np.diff([step.time for step in crew.steps(0)]))
    return [method, f"{795 * width + 10:,}", f"{usual:.2f}", f"{np.median(stalls):.2f}", f"{max(stalls):.2f}"]


def kills() -> None:
    header = ["Method", "Parameters", "A usual step, s", "Median stall, s", "Longest, s"]
    table(header, (kill_each(*case) for case in KILLED))


def size() -> None:
    with fleet(16, __spec__.name, "agent", "LowRank", 256) as crew:
        crew.start(*range(16))
        assert crew.until_together(range(16), seconds=300), crew.logs()
        time.sleep(20)
        rows = zip(("The agent", "Its link process"), resources(crew.processes[0].pid), strict=True)
        table(["Of 16", "Threads", "Sockets", "MB"], ([name, *map(round, figures)] for name, figures in rows))


PARTS = {
    "step": lambda: [on_hosts(agents, "step-worker", "100mbit", 40) for agents in (2, 4)],
    "rate": lambda: on_hosts(3, "rate-worker", "1gbit"),
    "kills": kills,
    "size": size,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["agent"]:
        agent(sys.argv[2], int(sys.argv[3]))
    else:
        for name in sys.argv[1:] or PARTS:
            (PARTS | {"step-worker": step_worker, "rate-worker": rate_worker})[name]()
