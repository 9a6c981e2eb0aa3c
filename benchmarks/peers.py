"""What a step costs with peers, against a plain gloo group, when nothing fails.

    torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 -m benchmarks.peers

The two take turns in the same processes. The peers' link processes exist only during their own turns.
"""

import contextlib
import secrets
import statistics
import time

import torch
import torch.distributed as dist

import torchdec
from benchmarks._common import table
from benchmarks._survivors import mlp
from torchdec.launcher import _reserved_port

TURNS, SECONDS = 12, 0.8
MODELS = {"MLP, 200,000 parameters": (mlp, 784), "Linear, 310 parameters": (lambda: torch.nn.Linear(30, 10), 30)}


def turn(method: str, model_name: str, steps: int, warm_up: int = 5, **peers: object) -> tuple[float, torch.Tensor]:
    """Seconds a step, with its forward and backward pass, and the parameters at the end."""
    torch.manual_seed(dist.get_rank())
    make, width = MODELS[model_name]
    model, rows, labels = make(), torch.randn(64, width), torch.randint(10, (64,))
    network = torchdec.Network("pairs", **peers)
    optimizer = getattr(torchdec, method)(torch.optim.Adam(model.parameters()), network)
    for step in range(-warm_up, steps):
        if not step:
            dist.barrier()
            began = time.perf_counter()
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(rows), labels).backward()
        optimizer.step()
    dist.barrier()
    seconds = time.perf_counter() - began
    if network.session.listed_agents:
        network.session.close(has_finished=True)
    return seconds / steps, torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def row(method: str, model_name: str, peers: dict[str, object]) -> list[str]:
    steps = torch.tensor(int(SECONDS / turn(method, model_name, 20)[0]))
    dist.broadcast(steps, 0)
    times = []
    for _ in range(TURNS):
        (plain, expected), (ours, found) = (turn(method, model_name, int(steps), **each) for each in ({}, peers))
        assert torch.equal(found, expected)
        times.append((plain, ours))
    medians = (f"{1e3 * statistics.median(each):.2f}" for each in zip(*times, strict=True))
    return [model_name, method, *medians, f"{statistics.median(ours / plain for plain, ours in times):.3f}"]


def main(stack: contextlib.ExitStack) -> None:
    members = torchdec.Network().members
    addresses = members.gather(f"127.0.0.1:{_reserved_port(stack)}")
    peers = {"peers": addresses, "agent": members.rank, "secret": members.decide(secrets.token_hex)}
    mlp_name, linear_name = MODELS
    cases = [("LowRank", mlp_name), ("GradientTracking", mlp_name), ("GradientTracking", linear_name)]
    rows = [row(*case, peers) for case in cases]
    if members.rank == 0:
        table(["Model", "Wrapper", "Plain group, ms", "With peers, ms", "Ratio"], rows)


if __name__ == "__main__":
    with contextlib.ExitStack() as ports:
        main(ports)
